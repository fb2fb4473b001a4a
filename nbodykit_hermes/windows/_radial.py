"""The radial windows that have closed forms. Each bin has unit integral over space."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy
from scipy.special import exprel

from ._base import GAUSSIAN_REACH, Array, Lengths, Window
from ._special import ball, j0, spike


def _ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, and 0 where bottom is 0."""
    return top / numpy.where(bottom > 0, bottom, numpy.inf)


@dataclass(frozen=True, eq=False)
class ThinShell(Window):
    """xi at exactly `r`. The transform is j_0(kr) (Yue et al. 2024, equation 11)."""

    r: Lengths

    @property
    def reach(self) -> Array:
        return self.r

    def _profile(self, s: Array) -> Array:
        return spike(s, self.r)

    def _fourier(self, k: Array) -> Array:
        return j0(k * self.r)


@dataclass(frozen=True, eq=False)
class Shell(Window):
    """The usual bin: xi averaged over the volume between `inner` and `outer`.

    It is the difference of two balls, each weighted by its volume (Yue et al. 2024, equation 7).

    Its ``r`` is the mean radius of that volume.

    >>> Shell([0, 4], [4, 4]).r
    array([3., 4.])
    """

    inner: Lengths
    outer: Lengths

    def __post_init__(self) -> None:
        super().__post_init__()
        a, b = self.inner, self.outer
        if (a > b).any():
            raise ValueError("inner of Shell must not exceed outer; write Shell(inner, outer)")
        self._set("r", 0.75 * _ratio((a + b) * (a**2 + b**2), a**2 + a * b + b**2))

    @property
    def reach(self) -> Array:
        return self.outer

    @property
    def _bounds(self) -> tuple[Array, Array]:
        return self.inner, self.outer

    def _profile(self, s: Array) -> Array:
        volume = 4 * math.pi / 3 * (self.outer**3 - self.inner**3)
        inside = (self.inner <= s) & (s < self.outer)
        return numpy.where(volume > 0, inside / volume, spike(s, self.outer))

    def _fourier(self, k: Array) -> Array:
        # The difference of two balls, rearranged so that thin shells lose no digits.
        middle, half = (self.outer + self.inner) / 2, (self.outer - self.inner) / 2
        share = _ratio(half**2, 3 * middle**2 + half**2)
        thin = j0(k * middle) * j0(k * half)
        return (1 - share) * thin + share * numpy.cos(k * middle) * ball(k * half)


@dataclass(frozen=True, eq=False)
class Sphere(Window):
    """xi averaged over the volume within `r`. The transform is 3 j_1(kr) / kr.

    See Yue et al. 2024, equations 13 and 14.
    """

    r: Lengths

    @property
    def reach(self) -> Array:
        return self.r

    @property
    def _bounds(self) -> tuple[Array, Array]:
        return numpy.zeros(len(self)), self.r

    def _profile(self, s: Array) -> Array:
        return Shell(*self._bounds)._profile(s)

    def _fourier(self, k: Array) -> Array:
        return ball(k * self.r)


@dataclass(frozen=True, eq=False)
class GaussianShell(Window):
    """A Gaussian in radius about `r`, of standard deviation a = `width`.

    W(s) is proportional to exp(-(s - r)^2 / 2a^2) + exp(-(s + r)^2 / 2a^2), and its transform is
    [r^2 j_0(kr) + a^2 cos(kr)] exp(-k^2 a^2 / 2) / (r^2 + a^2). These are equations 19 and 20 of
    Yue et al. 2024.
    """

    r: Lengths
    width: Lengths

    @property
    def reach(self) -> Array:
        return self.r + GAUSSIAN_REACH * self.width

    @property
    def _blur(self) -> Array:
        return self.width

    def _profile(self, s: Array) -> Array:
        r, a = self.r, self.width
        peaks = numpy.exp(-(((s - r) / a) ** 2) / 2) + numpy.exp(-(((s + r) / a) ** 2) / 2)
        smooth = peaks / (math.sqrt(32 * math.pi**3) * a * (r**2 + a**2))
        return numpy.where(a > 0, smooth, spike(s, r))

    def _fourier(self, k: Array) -> Array:
        r, a = self.r, self.width
        share = _ratio(a**2, r**2 + a**2)
        return ((1 - share) * j0(k * r) + share * numpy.cos(k * r)) * numpy.exp(-((k * a) ** 2) / 2)


@dataclass(frozen=True, eq=False)
class SmoothedShell(Window):
    """A thin shell of radius `r` between two objects that are each smoothed by ``Gaussian(width)``.

    The transform is j_0(kr) exp(-k^2 width^2). Yue et al. 2024 call it Gauss+shell, in their
    equations 23 and 24.
    """

    r: Lengths
    width: Lengths

    @property
    def reach(self) -> Array:
        return self.r + GAUSSIAN_REACH * self._blur

    @property
    def _blur(self) -> Array:
        return math.sqrt(2) * self.width

    def _profile(self, s: Array) -> Array:
        r, a = self.r, self.width
        peak = numpy.exp(-(((s - r) / a) ** 2) / 4) * exprel(-s * r / a**2)
        return numpy.where(a > 0, peak / (8 * math.pi**1.5 * a**3), spike(s, r))

    def _fourier(self, k: Array) -> Array:
        return j0(k * self.r) * numpy.exp(-((k * self.width) ** 2))
