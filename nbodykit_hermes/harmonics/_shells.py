"""The radial weights U_l(d) with which neighbors count in a bin, or in a filtered sphere."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy
from scipy.special import ive

from ..kernels._expand import BALL, SHARP, TABLE, Shells
from ..windows._filters import TopHat
from ..windows._triangle import Side

# A Gaussian's U_l is tabulated as polynomials of this degree on so many intervals, to 1e-12.
DEGREE, INTERVALS = 7, 48


def sharp_shells(bounds: Sequence[tuple[float, float]]) -> Shells:
    """Bins between an inner and an outer radius, in which each neighbor counts once."""
    kinds, (inner, outer) = numpy.full(len(bounds), SHARP), numpy.array(bounds, "f8").T.copy()
    return Shells(kinds, inner, outer, numpy.ones(len(kinds)), numpy.empty((0, 0, 0, 0)))


def filtered_shells(sides: Sequence[Side], lmax: int, scale: float) -> Shells:
    """U_l(d) = scale / 2 times the integral of W(|d - r|) P_l(mu) over mu."""
    r = numpy.array([side.r for side in sides])
    reach = numpy.array([side.filter.reach for side in sides])
    height = scale * numpy.array([side.filter.profile(0.0) for side in sides])
    kinds = numpy.array([BALL if isinstance(side.filter, TopHat) else TABLE for side in sides])
    tables = numpy.zeros((len(sides), INTERVALS, DEGREE + 1, lmax + 1))
    t = numpy.cos((numpy.arange(DEGREE + 1) + 0.5) * math.pi / (DEGREE + 1))
    for n in numpy.flatnonzero(kinds == TABLE).tolist():
        ends = numpy.linspace(max(r[n] - reach[n], 0), r[n] + reach[n], INTERVALS + 1)
        d = (ends[:-1, None] + (ends[1] - ends[0]) * (t + 1) / 2)[..., None]
        x = r[n] * d / sides[n].filter.r ** 2
        bessel = ive(numpy.arange(lmax + 1) + 0.5, x) * numpy.sqrt(math.pi / (2 * x))
        U = scale * sides[n].filter.profile(d - r[n]) * bessel
        tables[n] = numpy.linalg.solve(numpy.vander(t), U)
    return Shells(kinds, r - reach, r + reach, height, tables)
