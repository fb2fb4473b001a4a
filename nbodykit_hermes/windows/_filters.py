"""Filters, which smooth the density at one vertex of a pair or triangle."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .. import _checks
from ._base import GAUSSIAN_REACH, Array, Lengths, Shape
from ._special import ball


@dataclass(frozen=True, eq=False)
class Filter(Shape, ABC):
    """A spherical kernel of unit integral and size `r`.

    An array `r` gives a filter for each of the sides of a `TriSphere3PCF`. Like the bins of a
    window, they lie along a new first axis.
    """

    r: Lengths

    def __post_init__(self) -> None:
        name = f"r of {type(self).__name__}"
        single = _checks.reals(name, self.r).ndim == 0
        self._set("r", (_checks.positive if single else _checks.positives)(name, self.r))

    def __call__(self, k: Sequence[Array], v: Any) -> Any:
        """Multiply the modes `v` by the transform, so that ``mesh.apply`` accepts a filter."""
        return v * self.fourier(numpy.sqrt(sum(component**2 for component in k)))

    @abstractmethod
    def profile(self, s: ArrayLike) -> Array:
        """W(s) at distances `s`."""

    @abstractmethod
    def fourier(self, k: ArrayLike) -> Array:
        """The Fourier transform at wavenumbers `k`."""

    @property
    @abstractmethod
    def reach(self) -> float:
        """The distance beyond which the filter is negligible."""

    @property
    @abstractmethod
    def _blur(self) -> float:
        """The rms along one axis."""

    @abstractmethod
    def _sample(self, uniform: Array) -> Array:
        """Points distributed as the filter, from rows of three numbers uniform in (0, 1)."""

    @property
    def _radius(self) -> float:
        """The radius of the top-hat of the same volume, 1 / W(0)."""
        return float(numpy.cbrt(3 / (4 * math.pi * self.profile(0.0))))

    @property
    def _members(self) -> list[Filter]:
        """The filter of each radius."""
        return [type(self)(r) for r in numpy.atleast_1d(self.r)]

    def _against(self, x: ArrayLike) -> Any:
        """`r`, shaped to broadcast against `x`."""
        return numpy.reshape(self.r, numpy.shape(self.r) + (1,) * numpy.ndim(x))


class TopHat(Filter):
    """A uniform ball of radius `r`; its transform is 3 j_1(kr) / kr.

    >>> float(TopHat(5).fourier(0.0))
    1.0
    """

    def profile(self, s: ArrayLike) -> Array:
        r = self._against(s)
        return (numpy.asarray(s) <= r) * (3 / (4 * math.pi * r**3))

    def fourier(self, k: ArrayLike) -> Array:
        return ball(numpy.asarray(k, "f8") * self._against(k))

    @property
    def reach(self) -> float:
        return self.r

    @property
    def _blur(self) -> float:
        return self.r / math.sqrt(5)

    def _sample(self, uniform: Array) -> Array:
        z, angle = 2 * uniform[:, 1] - 1, 2 * math.pi * uniform[:, 2]
        ring = numpy.sqrt(1 - z * z)
        directions = numpy.stack([ring * numpy.cos(angle), ring * numpy.sin(angle), z], axis=1)
        return self.r * numpy.cbrt(uniform[:, :1]) * directions


class Gaussian(Filter):
    """A Gaussian of standard deviation `r` along each axis; its transform is exp(-k^2 r^2 / 2)."""

    def profile(self, s: ArrayLike) -> Array:
        r = self._against(s)
        return numpy.exp(-((numpy.asarray(s, "f8") / r) ** 2) / 2) / (2 * math.pi * r**2) ** 1.5

    def fourier(self, k: ArrayLike) -> Array:
        return numpy.exp(-((numpy.asarray(k, "f8") * self._against(k)) ** 2) / 2)

    @property
    def reach(self) -> float:
        return GAUSSIAN_REACH * self.r

    @property
    def _blur(self) -> float:
        return self.r

    def _sample(self, uniform: Array) -> Array:
        return (self.r * ndtri(uniform)).clip(-self.reach, self.reach)


def as_filter(value: Any, several: bool = False) -> Filter:
    """Our filter for one of ours or of ``nbodykit.filters``. With `several`, r may be an array."""
    if isinstance(value, Filter):
        if numpy.ndim(value.r) and not several:
            raise ValueError(
                f"r of {type(value).__name__} must be one number here; an array serves only the "
                "sides of a three-point function"
            )
        return value
    # By name, because this subpackage does not import nbodykit, and with it MPI.
    for kind in (TopHat, Gaussian):
        if (type(value).__module__, type(value).__name__) == ("nbodykit.filters", kind.__name__):
            return as_filter(kind(value.r), several)
    raise TypeError(f"a filter must be TopHat(r) or Gaussian(r), not {value!r}")


def as_filters(value: Any, vertices: int, several: bool = False) -> tuple[Filter | None, ...]:
    """A filter or None for each vertex, from one for all or a sequence."""
    values = value if isinstance(value, list | tuple) else [value] * vertices
    if len(values) != vertices:
        raise ValueError(
            f"filter must be one filter, or a sequence of {vertices}, not of {len(values)}"
        )
    return tuple(None if each is None else as_filter(each, several) for each in values)


def joint_fourier(filters: Iterable[Filter | None], k: Array) -> Array:
    """The transform of several filters applied in turn."""
    return math.prod((f.fourier(k) for f in filters if f), start=numpy.ones_like(k))


def joint_reach(filters: Iterable[Filter | None]) -> float:
    """The reach of several filters applied in turn."""
    return sum(f.reach for f in filters if f)


def joint_blur(filters: Iterable[Filter | None]) -> float:
    """The rms, along one axis, of several filters applied in turn."""
    return math.hypot(*(f._blur for f in filters if f))
