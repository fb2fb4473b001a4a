"""The correlation of distinct pairs, from which both estimators start."""

from __future__ import annotations

import numpy

from ..mesh._domain import Domain, Field
from ..mesh._lags import Lags
from ..mesh._projection import Projection, Totals
from ..mesh._radial import RadialSpectrum, radial_spectrum
from ..windows._base import Array
from ._ends import distinct_share


def without_self_pairs(lags: Field, projection: Projection, reach: float) -> RadialSpectrum:
    """The angular average of a lattice correlation, from which the self-pairs are first removed."""
    subtract_self_pairs(lags, projection.self_pairs, projection.domain)
    return radial_spectrum(lags, projection.domain, projection.basis, reach)


def subtract_self_pairs(lags: Field, self_pairs: Array, domain: Domain) -> None:
    """Take them from a distributed lattice correlation, in place."""
    near = Lags.of(lags, domain, numpy.array(self_pairs.shape) - 1)
    numpy.subtract.at(lags, numpy.ix_(*near.places), self_pairs[numpy.ix_(*map(abs, near.signed))])


def normalized(pairs: RadialSpectrum, totals: Totals) -> RadialSpectrum:
    """xi, with the pairs divided by (sum w)^2 - sum w^2 in place of (sum w)^2."""
    share = distinct_share(totals, 2)
    return RadialSpectrum(pairs.k, pairs.power / share, totals.m2 / share)
