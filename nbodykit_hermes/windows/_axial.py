"""Windows about a line of sight, on a grid of distances rp across it by distances pi along it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy
from numpy.typing import ArrayLike
from scipy.special import j0 as J0
from scipy.special import j1 as J1

from .. import _checks
from ._base import Array, Lengths, Shape
from ._special import j0, spike


@dataclass(frozen=True, eq=False)
class AxialWindow(Shape, ABC):
    """Bins that are uniform over an interval of rp and one of |pi|. Either may have no width."""

    rp: Lengths
    pi: Lengths

    def __post_init__(self) -> None:
        for name in ("rp", "pi"):
            values = _checks.lengths(f"{name} of {type(self).__name__}", getattr(self, name))
            self._set(name, values)

    @property
    @abstractmethod
    def _intervals(self) -> tuple[Array, Array]:
        """The ends of the intervals of rp, and of pi, each as an array [bin, 2]."""

    @property
    def _coordinates(self) -> tuple[Array, Array]:
        """The rp and the pi by which the bins are known."""
        return self.rp, self.pi

    @property
    def _mean_rp(self) -> Array:
        """The mean of rp over the area of each interval of rp."""
        a, b = self._intervals[0].T
        return 2 / 3 * (a**2 + a * b + b**2) / numpy.where(b > 0, a + b, 1)

    @property
    def reach(self) -> Array:
        """For each bin, the largest separation in it."""
        rp, pi = self._intervals
        return numpy.hypot(rp[:, 1:], pi[:, 1])

    @property
    def _radius(self) -> Array:
        return numpy.hypot(self._mean_rp[:, None], self._intervals[1].mean(axis=1))

    @property
    def _blur(self) -> Array:
        return numpy.zeros_like(self.reach)

    def profile(self, rp: ArrayLike, pi: ArrayLike) -> Array:
        """W at these separations, with the grid of bins along two new first axes."""
        across, along = self._densities(*numpy.broadcast_arrays(rp, numpy.abs(pi)))
        with numpy.errstate(invalid="ignore"):
            return numpy.nan_to_num(across[:, None] * along, posinf=numpy.inf)

    def fourier(self, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        """The Fourier transform, with the grid of bins along two new first axes."""
        k, q = numpy.broadcast_arrays(k_perp, k_par)
        (a, b), (c, d) = (each.T.reshape(2, -1, *[1] * k.ndim) for each in self._intervals)

        def disk(radius: Array) -> Array:
            x = numpy.maximum(abs(k * radius), 1e-20)
            return 2 * radius**2 * J1(x) / x

        annulus = (disk(b) - disk(a)) / numpy.where(b > a, b**2 - a**2, 1)
        across = numpy.where(b > a, annulus, J0(k * b))
        return across[:, None] * (numpy.cos(q * (c + d) / 2) * j0(q * (d - c) / 2))

    def _densities(self, rp: Array, pi: Array) -> tuple[Array, Array]:
        """The two factors of the profile, each with its bins along a new first axis."""

        def density(x: Array, intervals: Array, dimension: int, unit: float) -> Array:
            low, high = intervals.T.reshape(2, -1, *[1] * x.ndim)
            size = numpy.where(high > low, unit * (high**dimension - low**dimension), 1)
            return numpy.where(high > low, ((low <= x) & (x < high)) / size, spike(x, high))

        across, along = self._intervals
        return density(rp, across, 2, math.pi), density(pi, along, 1, 2)


def _at(x: Array) -> Array:
    return numpy.column_stack([x, x])


def _within(x: Array) -> Array:
    return numpy.column_stack([0 * x, x])


class Ring(AxialWindow):
    """xi at exactly (`rp`, `pi`), on the grid of all their values."""

    @property
    def _intervals(self) -> tuple[Array, Array]:
        return _at(self.rp), _at(self.pi)


class Disk(AxialWindow):
    """xi at exactly `pi`, averaged over the disk within `rp`."""

    @property
    def _intervals(self) -> tuple[Array, Array]:
        return _within(self.rp), _at(self.pi)


class CylinderShell(AxialWindow):
    """xi at exactly `rp`, averaged over the line within `pi`. That is wp / 2 pi, for pimax = pi."""

    @property
    def _intervals(self) -> tuple[Array, Array]:
        return _at(self.rp), _within(self.pi)


class Cylinder(AxialWindow):
    """xi averaged over the cylinder within `rp` and `pi`."""

    @property
    def _intervals(self) -> tuple[Array, Array]:
        return _within(self.rp), _within(self.pi)


class Annuli(AxialWindow):
    """The usual bins of the mode "projected": `rp` and `pi` are their edges."""

    @property
    def _intervals(self) -> tuple[Array, Array]:
        rp, pi = (numpy.column_stack([x[:-1], x[1:]]) for x in (self.rp, self.pi))
        return rp, pi

    @property
    def _coordinates(self) -> tuple[Array, Array]:
        return self._mean_rp, (self.pi[1:] + self.pi[:-1]) / 2
