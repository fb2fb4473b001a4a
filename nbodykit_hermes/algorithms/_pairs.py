"""The correlation of distinct pairs, from which both estimators start."""

from __future__ import annotations

import numpy

from ..mesh._domain import Field
from ..mesh._projection import Projection, Totals
from ..mesh._radial import RadialSpectrum, radial_spectrum


def distinct_share(totals: Totals, order: int) -> float:
    """The share of the weight of all pairs (order 2) or triplets (3) that has distinct objects."""
    share = 1 - totals.w2 if order == 2 else 1 - 3 * totals.w2 + 2 * totals.w3
    if abs(share) < 1e-12:
        raise ValueError(
            f"a {order}-point function needs at least {order} objects of non-zero weight, but the "
            f"catalog has {totals.N} selected; check its Selection and Weight columns"
        )
    return share


def without_self_pairs(lags: Field, projection: Projection, reach: float) -> RadialSpectrum:
    """The angular average of a lattice correlation, from which the self-pairs are first removed."""
    domain, support = projection.domain, projection.basis.support
    signed = numpy.arange(1 - support, support)
    local = [domain.local_index(axis, signed) for axis in range(3)]
    places = numpy.ix_(*(index[index >= 0] for index in local))
    sources = numpy.ix_(*(abs(signed[index >= 0]) for index in local))
    numpy.subtract.at(lags, places, projection.self_pairs[sources])
    return radial_spectrum(lags, domain, projection.basis, reach)


def normalized(pairs: RadialSpectrum, totals: Totals) -> RadialSpectrum:
    """xi, with the pairs divided by (sum w)^2 - sum w^2 in place of (sum w)^2."""
    share = distinct_share(totals, 2)
    return RadialSpectrum(pairs.k, pairs.power / share, totals.m2 / share)
