"""A power spectrum on a logarithmic grid, and its Hankel transforms by mcfit."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from functools import cache
from typing import Any

import mcfit
import numpy
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d
from scipy.special import ndtr

from .._checks import ResolutionWarning, warn
from ..windows._base import Array
from ..windows._filters import Filter, joint_fourier
from ..windows._table import RadialFunction
from ._sampling import PowerFunction, sample

# Wavenumbers, in units of one over the largest separation, so that any unit of length will do.
GRID = numpy.geomspace(1e-5, 1e6, 8192)
# This factor takes P(k) smoothly to zero at the grid's ends, where a step would make xi ring.
ENDS = ndtr(numpy.log(GRID / 5e-5) / 0.2) * ndtr(numpy.log(2e5 / GRID) / 0.2)
# The grid follows a top-hat's oscillations up to about this kR, where they are 3e-5 of its peak.
FILTER_CUTOFF = 300
# xi(r) needs P(k) up to at least this many times 1 / r.
KNOWN_BEYOND = 5
TRIM = 1.5  # the slope of P(k) at either end of its range is measured over this factor in k


@cache
def _forward(ell: int, n: int) -> Any:
    return mcfit.P2xi(GRID, l=ell, n=n, q=1.5 - n, lowring=False)


@cache
def _backward() -> Any:
    return mcfit.xi2P(_forward(0, 0).y, lowring=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Power:
    """A power spectrum as a table of `values` at the wavenumbers k = GRID / scale."""

    scale: float
    values: Array
    #: The text of the warning that `tabulate` gave, if P(k) was known over too short a range.
    warning: str | None = None

    @staticmethod
    def sampled_range(scale: float) -> tuple[float, float]:
        """The lowest and the highest k at which `tabulate` asks for P(k), for this `scale`."""
        return 100 * (GRID[0] / scale), GRID[-1] / scale

    @classmethod
    def tabulate(cls, power: PowerFunction, shortest: float, longest: float) -> Power:
        """Tabulate `power` for use at separations from `shortest` to `longest`.

        Power laws continue P(k) beyond the range over which it is known. A `ResolutionWarning`
        says if xi at these separations depends on that continuation.
        """
        scale = longest or 1.0
        k = GRID / scale
        known, P = sample(power, *cls.sampled_range(scale))
        spline = CubicSpline(numpy.log(known), P)

        def continued(low: float, high: float) -> Power:
            def slope(end: float, inward: float) -> float:
                a, b = spline(numpy.log([end, end * inward]))
                return math.log(b / a) / math.log(inward) if a * b > 0 else 0.0

            inside = k.clip(low, high)
            slopes = max(slope(low, TRIM), -2.5), min(slope(high, 1 / TRIM), 0)
            tails = (k / inside) ** numpy.where(k < inside, *slopes)
            return cls(scale, spline(numpy.log(inside)) * tails * ENDS)

        # The continuation matters if xi changes when it starts a little farther inside the range.
        table, variance = continued(known[0], known[-1]), abs(known**3 * P) / (2 * math.pi**2)
        xi, sooner = table.transform(), continued(known[0] * TRIM, known[-1] / TRIM).transform()
        size = maximum_filter1d(abs(xi.values), 256) + 1e-7 * variance.max()
        used = (xi.s >= max(shortest, 1e-4 * scale) / 1.01) & (xi.s <= longest * 1.01)
        doubtful = xi.s[used & (abs(sooner.values - xi.values) > 0.01 * size)]
        if known[-1] * shortest < KNOWN_BEYOND and variance[-1] > 1e-4 * variance.max():
            doubtful = numpy.array([shortest])
        if len(doubtful):
            message = (
                f"separations of {doubtful[0]:.3g} depend on P(k) outside k = {known[0]:.3g} to "
                f"{known[-1]:.3g}, where it is only a guess. Leave them out, use a filter, or give "
                "P(k) over a wider range; pass a spline as it is, not inside a function."
            )
            warn(message, ResolutionWarning)
            return dataclasses.replace(table, warning=message)
        return table

    @property
    def k(self) -> Array:
        return GRID / self.scale

    def times(self, factor: Array | float) -> Power:
        return Power(self.scale, self.values * factor)

    def below(self, kmax: float) -> Power:
        """The spectrum, brought smoothly to zero around `kmax`."""
        return self.times(numpy.exp(-((self.k / kmax) ** 4)))

    def filtered(self, filters: Iterable[Filter | None]) -> Power:
        """The spectrum times the Fourier transform of each filter that is not None."""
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
        """The power spectrum of the correlation function `xi`, given on the grid of `transform`."""
        return Power(self.scale, _backward()(xi)[1] * self.scale**3)
