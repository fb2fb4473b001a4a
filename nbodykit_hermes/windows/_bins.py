"""All the bins of one two-point measurement, and their integrals over a function xi(rp, pi).

Values have two axes. For a radial window these are its bins, and the columns: the mean over
directions or else the wedges, and then the multipoles. For an axial window they are rp and pi.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy
from numpy.polynomial.legendre import legvander
from scipy.special import roots_legendre

from ._axial import AxialWindow
from ._base import Array, Window
from ._table import RadialFunction, separations


@dataclass(frozen=True, eq=False)
class PairFunction:
    """xi(rp, pi) for signed pi, with the step and the Legendre degree that resolve it."""

    at: Callable[[Array, Array], Array]
    step: float
    degree: int = 0

    @classmethod
    def isotropic(cls, xi: Callable[[Array], Array], step: float) -> PairFunction:
        return cls(lambda rp, pi: xi(numpy.hypot(rp, pi)), step)


def require_window(window: Any) -> None:
    """Refuse anything but a window."""
    if not isinstance(window, Window | AxialWindow):
        raise TypeError(
            f"window must be a window such as Shell(inner, outer), not {window!r}; "
            "for edges e write Shell(e[:-1], e[1:]), and TopHat or Gaussian goes in filter="
        )


@dataclass(frozen=True, eq=False)
class Bins:
    """A window; for a radial one, also `Nmu` wedges in |mu| and the multipoles `ells`."""

    window: Any
    Nmu: int = 1
    ells: tuple[int, ...] = ()

    @property
    def axial(self) -> bool:
        return isinstance(self.window, AxialWindow)

    @property
    def isotropic(self) -> bool:
        """Whether the line of sight plays no part."""
        return not self.axial and self.Nmu == 1 and not self.ells

    @property
    def reach(self) -> float:
        return float(self.window.reach.max())

    @property
    def higher_poles(self) -> tuple[int, ...]:
        """The multipoles that continue `ells` to twice the last, which an edge correction needs."""
        if not self.ells:
            return ()
        step = self.ells[1] - self.ells[0]
        return tuple(range(self.ells[-1] + step, 2 * self.ells[-1] + 1, step))

    @property
    def limits(self) -> tuple[Array, Array]:
        """The shortest and the longest separation, or rp, of each row of the values."""
        if self.axial:
            return self.window._intervals[0][:, 0], self.window._intervals[0][:, 1]
        return self.window._slices()[0][:, 0], self.window.reach

    @property
    def unit(self) -> Array:
        """The values for xi = 1."""
        if self.axial:
            return numpy.ones_like(self.window.reach)
        columns = [1.0] * self.Nmu + [float(ell == 0) for ell in self.ells]
        return numpy.outer(self.window.fourier(0.0), columns)

    @property
    def volumes(self) -> Array | None:
        """The volumes of sharp bins or wedges, in the shape [bin, column]; None for other bins."""
        if self.axial:
            rp, pi = self.window._intervals
            volumes = 2 * math.pi * numpy.diff(rp**2) * numpy.diff(pi).T
            return volumes if volumes.any() else None
        if self.window._bounds is None:
            return None
        inner, outer = self.window._bounds
        return numpy.outer(4 * math.pi / 3 * (outer**3 - inner**3), [1 / self.Nmu] * self.Nmu)

    def columns_in(self, wider: Bins) -> list[int]:
        """The index of each column of these bins among those of `wider`, with more multipoles."""
        plain = self.unit.shape[1] - len(self.ells)
        return [*range(plain), *(plain + wider.ells.index(ell) for ell in self.ells)]

    def integrate(self, xi: PairFunction, below: float = math.inf) -> Array:
        """The integrals of xi over the bins, or over their part within `below`.

        That part is a sphere for a radial window, and all with rp below it for an axial one.
        """
        s = separations(xi.step, self.reach)
        if self.axial:
            rp, pi = (s[: numpy.searchsorted(s, x.max()) + 4] for x in self.window._intervals)
            table = (xi.at(rp[:, None], pi) + xi.at(rp[:, None], -pi)) / 2
            across, along = self.window._intervals
            by_rp = _clipped(RadialFunction(rp, table), across, below, 2)[:, 0]
            return _clipped(RadialFunction(pi, by_rp.T), along, math.inf, 1)[:, 0].T
        theta, weights = self._directions(xi.degree)
        table = xi.at(s[:, None] * numpy.sin(theta), s[:, None] * numpy.cos(theta)) @ weights
        edges, shares = self.window._slices()
        means = _clipped(RadialFunction(s, table), edges, below, 3)
        return numpy.einsum("bs,bsc->bc", shares, means)

    def beyond(self, xi: PairFunction, start: float, below: float = math.inf) -> Array:
        """The integrals of xi over the part of each bin between `start` and `below`."""
        return self.integrate(xi, below) - (self.integrate(xi, start) if start else 0)

    def _directions(self, degree: int) -> tuple[Array, Array]:
        """Angles to the line of sight, and each one's weight in each column."""
        degree += max(self.ells, default=0)
        bounds = numpy.arccos(numpy.linspace(0, 1, self.Nmu + 1))
        angles, rows = [], []
        for wedge in range(self.Nmu):
            half = (bounds[wedge] - bounds[wedge + 1]) / 2
            nodes, weights = roots_legendre(math.ceil(0.7 * degree * half) + 5)
            theta = bounds[wedge + 1] + half * (1 + nodes)
            weights = weights * numpy.sin(theta) / (2 * weights @ numpy.sin(theta))
            theta, weights = numpy.append(theta, math.pi - theta), numpy.tile(weights, 2)
            ells = numpy.array(self.ells, int)
            poles = legvander(numpy.cos(theta), ells.max(initial=0))[:, ells] * (2 * ells + 1)
            wedges = numpy.tile(numpy.arange(self.Nmu) == wedge, (len(theta), 1))
            angles.append(theta)
            rows.append(weights[:, None] * numpy.hstack([wedges, poles / self.Nmu]))
        return numpy.concatenate(angles), numpy.concatenate(rows)


def _clipped(function: RadialFunction, edges: Array, below: float, dimension: int) -> Array:
    """The mean in each shell of a function that is cut off at `below`."""
    inside = numpy.minimum(edges, below)
    whole, part = numpy.diff(edges**dimension), numpy.diff(inside**dimension)
    share = numpy.where(whole > 0, part / numpy.where(whole > 0, whole, 1), edges[..., 1:] < below)
    return share[..., None] * function.in_shells(inside, dimension)
