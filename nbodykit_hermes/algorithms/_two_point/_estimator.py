"""The estimator (D - R)^2 / R^2, for the whole sample and for each jackknife region left out.

In a periodic box without randoms, R is the uniform density and R^2 is 1.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy
from numpy.polynomial.legendre import legvander

from ..._checks import warn
from ...mesh._domain import Domain
from ...mesh._projection import Projection
from ...windows._base import Array
from ...windows._bins import Bins
from ...windows._triangle import legendre_rule
from .._ends import End, distinct_share
from .._pairs import NO_RANDOM_PAIRS
from .._regions import Regions
from ._exact_sums import exact_sums
from ._mesh_sums import MeshSums


def with_coupled_poles(bins: Bins, cross: bool, local: bool) -> Bins:
    """The bins with all the multipoles that the edges of a survey mix into the wanted ones."""
    if not bins.ells:
        return bins
    lmax = 4 if local else max(bins.ells) + 4
    odd = not local and (cross or any(ell % 2 for ell in bins.ells))
    return dataclasses.replace(bins, ells=tuple(range(0, lmax + 1, 1 if odd else 2)))


def estimate(ends: tuple[End, End], sums: MeshSums, regions: Regions | None, bar: Any) -> Array:
    """xi in the bins of `sums`: first for the whole sample, and then without each region."""
    first, second = ends
    objects = first.objects if first.objects is second.objects else None
    shared = first.randoms if first.randoms is second.randoms else None
    # Each catalog that is at both ends has self-pairs, with this weight in (D - R)^2.
    selves = [(objects, 1.0), (shared, first.mean * second.mean)]
    N = _correlate(first.contrast, second.contrast, selves, sums, regions, bar)
    if first.randoms and second.randoms:
        fields = first.randoms.field, second.randoms.field
        R = _correlate(*fields, [(shared, 1.0)], sums, regions, bar, keep_mean=True)
    else:
        R = numpy.append(1, regions.volumes if regions else [])[:, None, None]
    if sums.below:
        close = exact_sums(ends, sums.domain, sums.bins, sums.los, sums.below, regions)
        close = numpy.concatenate([close.sum(axis=1, keepdims=True), close], axis=1)[:, : len(N)]
        N, R = N + close[0], R + close[1] if first.randoms else R
    N[1:], R[1:] = N[0] - N[1:], R[0] - R[1:]
    if regions:
        N[1:] /= (regions.density_without(first) * regions.density_without(second))[:, None, None]

    ratio = _edge_corrected(N, R, sums.bins) if first.randoms else N / R
    # Each set of pairs is divided by its own distinct weight, which adds terms of order 1 / N.
    constant, share = 0.0, 1.0
    if shared:
        ratio *= distinct_share(shared.totals, 2)
        constant += first.mean * second.mean * shared.totals.w2
    if objects:
        constant += objects.totals.m2
        share = distinct_share(objects.totals, 2)
    return (ratio + constant * sums.bins.unit) / share


def _correlate(
    a: Array,
    b: Array,
    selves: list[tuple[Projection | None, float]],
    sums: MeshSums,
    regions: Regions | None,
    bar: Any,
    keep_mean: bool = False,
) -> Array:
    """The bins over the pairs of two fields: in all, and then for each region."""
    present = [(each, factor) for each, factor in selves if each is not None]
    self_pairs = numpy.sum([factor * each.self_pairs for each, factor in present], axis=0)
    total = sums.total(a, b, self_pairs if present else None, keep_mean)
    bar.update(min(1, bar.total - bar.n))
    if regions is None:
        return total[None]
    if not keep_mean and sums.corner is None:  # a survey's D - R has no mean, and stays 0 outside
        centered = _less_mean(a, sums.domain)
        a, b = centered, centered if b is a else _less_mean(b, sums.domain)
    parts = sums.by_region(a, b, regions, bar)
    for each, factor in present:
        shares = regions.tally(each).squares[:, None, None] / (each.totals.m2 or 1)
        parts -= factor * shares * sums.of_self_pairs(each.self_pairs)
    return numpy.concatenate([total[None], parts])


def _less_mean(field: Array, domain: Domain) -> Array:
    return field - float(domain.comm.allreduce(field.sum(dtype="f8")) / domain.Nmesh.prod())


def _edge_corrected(N: Array, R: Array, bins: Bins) -> Array:
    """N / R in each bin. For multipoles, the xi(mu) whose product with R(mu) has those of N."""
    plain = N.shape[-1] - len(bins.ells)
    empty = R[..., :plain] < NO_RANDOM_PAIRS * max(R[0, :, :plain].max(), 1)
    if empty[0].any():
        warn(
            f"{empty[0].sum()} bin(s) hold no pairs of randoms, and are NaN; "
            "use more randoms, or wider or shorter bins"
        )
    ratio = N[..., :plain] / numpy.where(empty, numpy.nan, R[..., :plain])
    if not bins.ells:
        return ratio
    ells, void = list(bins.ells), numpy.all(empty, axis=-1, keepdims=True)
    mu, to_poles = legendre_rule(2 * max(ells) + 1, max(ells))
    legendre = legvander(mu, max(ells))[:, ells]
    window = numpy.where(void, 1, R[..., plain:] @ legendre.T)
    coupling = numpy.einsum("...m,ml,mk->...lk", window, to_poles[:, ells], legendre)
    poles = numpy.linalg.solve(coupling, N[..., plain:, None])[..., 0]
    return numpy.concatenate([ratio, numpy.where(void, numpy.nan, poles)], axis=-1)
