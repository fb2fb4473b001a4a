"""The estimator xi = (DD - DR - RD + RR) / RR of Landy and Szalay 1993 (ApJ 412, 64).

In a periodic box without randoms, R is the uniform density and RR is 1. A *sample* is the whole
catalog, or what is left without one of the jackknife's regions.

The numerator is summed at once as (D - R)^2, as in equation 37 of Yue et al. 2024. After a
reconstruction its R are the shifted randoms S, so that xi = (DD - DS - SD + SS) / RR.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy

from ..catalog._regions import Regions
from ..catalog._tracer import Tracer, mean_product, normalization, shot_noise
from ..pairs._counts import Filters, PairCounts, RadialCounts
from ..windows._base import Array
from ..windows._bins import Bins
from ._edges import NO_RANDOM_PAIRS, EdgeCorrection


def densities(tracer: Tracer, regions: Regions | None) -> Array:
    """The mean density of a tracer in each sample, over that of the whole."""
    return numpy.append(1, regions.density_without(tracer) if regions else [])


def volumes(tracer: Tracer, regions: Regions | None) -> Array:
    """The share of the box in each sample. With randoms it is 1, since their sums stand for it."""
    return 1 - numpy.append(0, regions.volumes if regions else []) * (tracer.randoms is None)


class LandySzalay(NamedTuple):
    """xi = `scale` (D - R)^2 / R^2 + `constant`, with one scale for each sample.

    Each of DD, DR and RR is to be divided by the weight of its own distinct pairs. A mesh gives
    them all mixed, and the scale and the constant then mend that, up to terms of order xi_DR / N.
    """

    scale: Array
    constant: float

    @classmethod
    def of(cls, a: Tracer, b: Tracer, regions: Regions | None, by_term: bool) -> LandySzalay:
        """The factors for two tracers. `by_term` is as in `RadialCounts`."""
        scale = 1 / (densities(a, regions) * densities(b, regions) * volumes(a, regions))
        if by_term:
            return cls(scale, a.mean * b.mean - mean_product(a, b))
        share = normalization([a.data, b.data])
        return cls(scale * normalization([a.randoms, b.randoms]) / share, shot_noise(a, b) / share)

    def __call__(self, ratio: Array, unit: Array | float = 1.0) -> Array:
        """xi from the ratio [sample, ...], in bins that have the values `unit` for xi = 1."""
        return self.scale.reshape(-1, *[1] * (ratio.ndim - 1)) * ratio + self.constant * unit


class BinnedXi(NamedTuple):
    """xi in bins, and what its mesh error needs of the estimator."""

    #: xi, as [sample, bin, column].
    values: Array
    #: With randoms, the edge correction for the whole catalog.
    edges: EdgeCorrection | None = None
    #: The change of xi, were the randoms' sums mended by the estimate of their loss.
    loss_of_randoms: Array | float = 0.0


def landy_szalay(
    counts: PairCounts, first: Tracer, second: Tracer, bins: Bins, regions: Regions | None
) -> BinnedXi:
    """xi in each sample, with the edge correction if there are randoms."""
    estimator, N = LandySzalay.of(first, second, regions, False), _samples(counts.excess)
    if counts.expected is None:
        return BinnedXi(estimator(N, bins.unit))
    R, loss = _samples(counts.expected), counts.expected_loss
    blurred = (abs(loss) > R[0] / 2)[:, : N.shape[-1] - len(bins.ells)]
    edges, mended = (EdgeCorrection(each, bins, blurred) for each in (R[0], R[0] + loss))
    ratio = EdgeCorrection(R, bins, blurred)(N)
    return BinnedXi(estimator(ratio, bins.unit), edges, numpy.nan_to_num(mended(N[0]) - ratio[0]))


def _samples(parts: Array) -> Array:
    """Turn sums [whole, then each region] into sums [whole, then all but each region]."""
    return numpy.concatenate([parts[:1], parts[0] - parts[1:]])


@dataclass(frozen=True, eq=False)
class RadialXi:
    """xi as a function of the separation of a pair and of the filters at its two vertices."""

    counts: RadialCounts
    estimator: LandySzalay

    @classmethod
    def of(cls, counts: RadialCounts, a: Tracer, b: Tracer, regions: Regions | None) -> RadialXi:
        return cls(counts, LandySzalay.of(a, b, regions, counts.by_term))

    def __call__(self, filters: Filters, r: Array) -> Array:
        """The values as [sample, r]; NaN where there are no pairs of randoms."""
        ratio = self.counts.excess(filters, r)
        if self.counts.expected:
            R = self.counts.expected(filters, r)
            ratio = ratio / numpy.where(NO_RANDOM_PAIRS * max(R.max(), 1) < R, R, numpy.nan)
        return self.estimator(ratio)
