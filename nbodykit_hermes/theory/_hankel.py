"""A power spectrum on a logarithmic grid, and its Hankel transforms by mcfit."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import mcfit
import numpy
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from .._checks import ResolutionWarning
from ..windows._base import Array
from ..windows._filters import Filter, joint_fourier
from ._sampling import PowerFunction, sample

# Wavenumbers, in units of one over the largest separation, so that any unit of length will do.
GRID = numpy.geomspace(1e-5, 1e6, 8192)
# Both ends are brought smoothly to zero, since a step there would put noise at all separations.
ENDS = ndtr(numpy.log(GRID / 5e-5) / 0.2) * ndtr(numpy.log(2e5 / GRID) / 0.2)
# The grid follows a top-hat's oscillations up to about this kR, where they are 3e-5 of its peak.
FILTER_CUTOFF = 300
# A P(k) that is known up to this many times 1 / r fixes xi(r), however it is continued.
KNOWN_BEYOND = 5


@cache
def _forward(ell: int, n: int) -> Any:
    return mcfit.P2xi(GRID, l=ell, n=n, q=1.5 - n, lowring=False)


@cache
def _backward() -> Any:
    return mcfit.xi2P(_forward(0, 0).y, lowring=False)


@dataclasses.dataclass(frozen=True, eq=False)
class RadialFunction:
    """Values on a logarithmic grid of separations `s`, along the first axis."""

    s: Array
    values: Array

    def spline(self) -> Callable[[Array], Array]:
        """The function at any separation; it is constant inside the first."""
        spline = CubicSpline(numpy.log(self.s), self.values)
        return lambda s: spline(numpy.log(numpy.maximum(s, self.s[0])))

    def in_shells(self, edges: Array) -> Array:
        """The mean over the volume between successive `edges`, which run along the last axis."""
        integral = CubicSpline(numpy.log(self.s), 3 * self.s**3 * self.values).antiderivative()
        within = integral(numpy.log(numpy.maximum(edges, self.s[0])))
        thin = numpy.diff(edges) <= 1e-5 * edges[..., 1:] + 100 * self.s[0]
        means = numpy.diff(within) / numpy.where(thin, 1, numpy.diff(edges**3))
        return numpy.where(thin, self.spline()((edges[..., 1:] + edges[..., :-1]) / 2), means)


@dataclasses.dataclass(frozen=True, eq=False)
class Power:
    """P at k = GRID / scale."""

    scale: float
    values: Array

    @classmethod
    def tabulate(cls, power: PowerFunction, shortest: float, longest: float) -> Power:
        """The table for separations in this range. Power laws continue P(k) at both ends."""
        scale = longest or 1.0
        k = GRID / scale
        known, P = sample(power, 100 * k[0], k[-1])
        spline = CubicSpline(numpy.log(known), P)

        def slope(end: float, inward: float) -> float:
            a, b = spline(numpy.log([end, end * inward]))
            return math.log(b / a) / math.log(inward) if a * b > 0 else 0.0

        inside = k.clip(known[0], known[-1])
        slopes = max(slope(known[0], 1.5), -2.5), min(slope(known[-1], 1 / 1.5), 0)
        values = spline(numpy.log(inside)) * (k / inside) ** numpy.where(k < inside, *slopes)

        variance = abs(known**3 * P)
        if known[-1] * shortest < KNOWN_BEYOND and variance[-1] > 1e-4 * variance.max():
            warnings.warn(
                f"separations of {shortest:.3g} depend on P(k) above k = {known[-1]:.3g}, where it "
                "is only a guess. Leave them out, use a filter, or give P(k) to higher k.",
                ResolutionWarning,
                stacklevel=4,
            )
        return cls(scale, values * ENDS)

    @property
    def k(self) -> Array:
        return GRID / self.scale

    def times(self, factor: Array | float) -> Power:
        return Power(self.scale, self.values * factor)

    def below(self, kmax: float) -> Power:
        """The spectrum, brought smoothly to zero around `kmax`."""
        return self.times(numpy.exp(-((self.k / kmax) ** 4)))

    def filtered(self, filters: Iterable[Filter | None]) -> Power:
        present = [each for each in filters if each]
        if not present:
            return self
        widest = max(each.r for each in present)
        return self.times(joint_fourier(present, self.k)).below(FILTER_CUTOFF / widest)

    def transform(self, ell: int = 0, n: int = 0) -> RadialFunction:
        """The integral of k^n P(k) j_ell(ks) k^2 dk / 2 pi^2. By default that is xi(s)."""
        s, values = _forward(ell, n)(self.values)
        return RadialFunction(s * self.scale, values / self.scale ** (3 + n))

    def of(self, xi: Array) -> Power:
        """The spectrum of a function that is given at the separations of `transform`."""
        return Power(self.scale, _backward()(xi)[1] * self.scale**3)
