"""The radial weights U_l(d) with which neighbors count in a bin, or in a filtered sphere."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy
from scipy.special import ive

from ..kernels._expand import BALL, SHARP, TABLE, RadialWeights
from ..windows._filters import TopHat
from ..windows._triangle import Side

# A Gaussian's U_l is tabulated as polynomials of this degree on so many intervals, to 1e-12.
DEGREE, INTERVALS = 7, 48


def sharp_shells(bounds: Sequence[tuple[float, float]]) -> RadialWeights:
    """Bins between an inner and an outer radius, in which each neighbor counts once."""
    kinds, (inner, outer) = numpy.full(len(bounds), SHARP), numpy.array(bounds, "f8").T.copy()
    return RadialWeights(kinds, inner, outer, numpy.ones(len(kinds)), numpy.empty((0, 0, 0, 0)))


def filtered_shells(sides: Sequence[Side], lmax: int, scale: float) -> RadialWeights:
    """The radial weights of spheres of radius r that are smoothed by a filter W.

        U_l(d) = scale / 2 times the integral over mu of W(sqrt(d^2 + r^2 - 2 d r mu)) P_l(mu)

    For a Gaussian of width R, that is scale W(d - r) exp(-x) i_l(x), with x = r d / R^2 and i_l the
    modified spherical Bessel function.
    """
    r = numpy.array([side.r for side in sides])
    reach = numpy.array([side.filter.reach for side in sides])
    height = scale * numpy.array([side.filter.profile(0.0) for side in sides])
    kinds = numpy.array([BALL if isinstance(side.filter, TopHat) else TABLE for side in sides])
    tables = numpy.zeros((len(sides), INTERVALS, DEGREE + 1, lmax + 1))
    t = numpy.cos((numpy.arange(DEGREE + 1) + 0.5) * math.pi / (DEGREE + 1))
    for n in numpy.flatnonzero(kinds == TABLE).tolist():
        edges = numpy.linspace(max(r[n] - reach[n], 0), r[n] + reach[n], INTERVALS + 1)
        d = (edges[:-1, None] + (edges[1] - edges[0]) * (t + 1) / 2)[..., None]
        x = r[n] * d / sides[n].filter.r ** 2
        bessel = ive(numpy.arange(lmax + 1) + 0.5, x) * numpy.sqrt(math.pi / (2 * x))
        U = scale * sides[n].filter.profile(d - r[n]) * bessel
        tables[n] = numpy.linalg.solve(numpy.vander(t), U)
    return RadialWeights(kinds, r - reach, r + reach, height, tables)
