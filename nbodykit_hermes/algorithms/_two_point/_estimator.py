"""The estimator (D - R)^2 / R^2, for the whole sample and for each jackknife region left out.

In a periodic box without randoms, R is the uniform density and R^2 is 1.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy

from ...mesh._domain import Domain
from ...mesh._projection import Projection
from ...windows._base import Array
from ...windows._bins import Bins
from .._ends import End, distinct_share
from .._regions import Regions
from ._edges import EdgeCorrection, higher_poles
from ._exact_sums import exact_sums
from ._mesh_sums import MeshSums, Sums

# About the local line of sight, the multipoles 6 and 8 of R^2 cost twice the FFTs of the lower
# ones. They are measured if the second or the fourth reaches this share of the monopole.
ANISOTROPIC = 0.3


class Estimate(NamedTuple):
    """xi, and what its mesh error needs of the sums from which it came."""

    #: [sample, bin, column]: first for the whole catalog, and then without each jackknife region.
    xi: Array
    #: The mesh's part of (D - R)^2.
    excess: Sums
    #: With randoms, the correction for the whole catalog.
    edges: EdgeCorrection | None = None
    #: The change of xi, were the randoms' sums mended by the estimate of their loss.
    loss_of_randoms: Array | float = 0.0


def estimate(ends: tuple[End, End], sums: MeshSums, regions: Regions | None, bar: Any) -> Estimate:
    """xi in the bins of `sums`."""
    first, second = ends
    objects = first.objects if first.objects is second.objects else None
    shared = first.randoms if first.randoms is second.randoms else None
    # Each catalog that is at both ends has self-pairs, with this weight in (D - R)^2.
    selves = [(objects, 1.0), (shared, first.mean * second.mean)]
    N, excess = _correlate(first.contrast, second.contrast, selves, sums, regions, bar)
    if first.randoms:
        R, loss, bins = _random_pairs(ends, sums, regions, bar)
    else:
        R, bins = numpy.append(1, regions.volumes if regions else [])[:, None, None], sums.bins
    if sums.below:
        close = exact_sums(ends, sums.domain, bins, sums.los, sums.below, regions)
        close = numpy.concatenate([close.sum(axis=1, keepdims=True), close], axis=1)[:, : len(N)]
        N, R = N + close[0, ..., : N.shape[-1]], R + close[1] if first.randoms else R
    N[1:], R[1:] = N[0] - N[1:], R[0] - R[1:]
    if regions:
        N[1:] /= (regions.density_without(first) * regions.density_without(second))[:, None, None]

    if first.randoms:
        blurred = (abs(loss) > R[0] / 2)[:, : N.shape[-1] - len(sums.bins.ells)]
        edges, mended = (EdgeCorrection(each, sums.bins, blurred) for each in (R[0], R[0] + loss))
        ratio = EdgeCorrection(R, sums.bins, blurred)(N)
        checks = edges, numpy.nan_to_num(mended(N[0]) - ratio[0])
    else:
        ratio, checks = N / R, (None, 0.0)
    # Each set of pairs is divided by its own distinct weight, which adds terms of order 1 / N.
    constant, share = 0.0, 1.0
    if shared:
        ratio *= distinct_share(shared.totals, 2)
        constant += first.mean * second.mean * shared.totals.w2
    if objects:
        constant += objects.totals.m2
        share = distinct_share(objects.totals, 2)
    return Estimate((ratio + constant * sums.bins.unit) / share, excess, *checks)


def _random_pairs(
    ends: tuple[End, End], sums: MeshSums, regions: Regions | None, bar: Any
) -> tuple[Array, Array, Bins]:
    """The mesh's R^2, the estimate of its loss, and its bins, which may have higher multipoles."""
    a, b = (end.randoms for end in ends)
    assert a and b
    bins, higher = sums.bins, higher_poles(sums.bins)
    wider = dataclasses.replace(bins, ells=bins.ells + higher)

    def measure(bins: Bins) -> tuple[Array, Array]:
        these, selves = (
            dataclasses.replace(sums, bins=bins, near=0.0),
            [(a if a is b else None, 1.0)],
        )
        R, checks = _correlate(a.field, b.field, selves, these, regions, bar, keep_mean=True)
        return R, checks.loss

    if sums.los is not None or not higher:
        return *measure(wider), wider
    R, loss = measure(bins)
    # Within two cells, the mesh's own errors would pass for anisotropy.
    resolved = R[0, bins.window.reach > max(2 * sums.domain.cell.max(), sums.below)]
    counted = sums.below >= bins.reach
    if not counted and (abs(resolved[:, 2:]) <= ANISOTROPIC * resolved[:, :1]).all():
        return R, loss, bins
    more = measure(dataclasses.replace(bins, ells=higher))
    R, loss = (numpy.concatenate([x, y[..., 1:]], -1) for x, y in zip((R, loss), more, strict=True))
    return R, loss, wider


def _correlate(
    a: Array,
    b: Array,
    selves: list[tuple[Projection | None, float]],
    sums: MeshSums,
    regions: Regions | None,
    bar: Any,
    keep_mean: bool = False,
) -> tuple[Array, Sums]:
    """The bins over the pairs of two fields, in all and then for each region; and their checks."""
    present = [(each, factor) for each, factor in selves if each is not None]
    self_pairs = numpy.sum([factor * each.self_pairs for each, factor in present], axis=0)
    total = sums.total(a, b, self_pairs if present else None, keep_mean)
    bar.update(min(1, bar.total - bar.n))
    if regions is None:
        return total.values[None].copy(), total
    if not keep_mean and sums.corner is None:  # a survey's D - R has no mean, and stays 0 outside
        centered = _less_mean(a, sums.domain)
        a, b = centered, centered if b is a else _less_mean(b, sums.domain)
    parts = sums.by_region(a, b, regions, bar)
    for each, factor in present:
        shares = regions.tally(each).squares[:, None, None] / (each.totals.m2 or 1)
        parts -= factor * shares * sums.of_self_pairs(each.self_pairs)
    return numpy.concatenate([total.values[None], parts]), total


def _less_mean(field: Array, domain: Domain) -> Array:
    return field - float(domain.comm.allreduce(field.sum(dtype="f8")) / domain.Nmesh.prod())
