"""How far the four-point multipoles from the mesh are from the exact sums over the same objects.

As for three points, the exact sums are done whole if they are quick. Otherwise both engines run
around a small share of the primaries, and their difference gives the mesh's noise and its bias.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy

from ..catalog._tracer import shot_noise
from ..estimators._four_point import FourPointEstimator
from ..multipoles._primaries import PrimarySet
from ..plan._multipoles import BinnedPlan, bin_widths
from ..plan._resolution import finer_mesh, warn_unresolved
from ..quadruplets._counts import BinnedQuadruplets
from ..windows._base import Array
from ..windows._isotropic import NORM
from ..windows._nodes import Nodes
from ._multipoles import EFFORT, FEWEST, MOST, QUICK, SHARE_OF_MESH, SIGNIFICANT, TOLERATED

OUTSTANDING = 5.0  # standard deviations, which chance gives to none of thousands of values


def check_primaries(
    quadruplets: BinnedQuadruplets, plan: BinnedPlan, sets: Sequence[PrimarySet]
) -> list[PrimarySet]:
    """The share of each set around which the mesh is to be checked, if needed. Collective."""
    window = quadruplets.shells.window
    quick = plan.exact_seconds <= max(QUICK, SHARE_OF_MESH * plan.seconds)
    if not quadruplets.shells.on_mesh.any() or quick or not bin_widths(window).all():
        return []
    primaries = plan.lattice + sum(each.totals.N * share for each, share in plan.keep.items())
    count = float(numpy.clip(EFFORT * plan.seconds / plan.exact_seconds * primaries, FEWEST, MOST))
    drawing = dataclasses.replace(quadruplets.drawing, reach=window.reach.max())
    return [drawing.some_of(each, count) for each in sets]


def mesh_error(
    quadruplets: BinnedQuadruplets,
    estimator: FourPointEstimator,
    counts: Array,
    primaries: Sequence[PrimarySet],
    sample: Sequence[PrimarySet],
    sums: Sequence[Array],
) -> Array:
    """The error of the connected zeta, as [triple, pole]. `sums` are around the `sample`."""
    shells = quadruplets.shells
    if not shells.on_mesh.any():
        return numpy.zeros(())
    if not bin_widths(shells.window).all() or not all(each.sizes.any() for each in sample):
        return numpy.full((), numpy.nan)
    if not sample:
        truth = quadruplets.whole(primaries, quadruplets.all_exact().sums(primaries))
        return abs(estimator(counts) - estimator(truth))[0]

    exact = quadruplets.all_exact().sums(sample)
    differences = [a - b for a, b in zip(sums, exact, strict=True)]
    (mean,) = estimator.changes(counts, [quadruplets.whole(sample, differences)])
    noise, rows = numpy.zeros(()), []
    for each, difference in zip(sample, differences, strict=True):
        rows.append(estimator.changes(counts, quadruplets.deviations(each, difference)))
        noise = noise + (rows[-1] ** 2).sum(axis=0) * each.keep / (1 - each.keep)
    return numpy.sqrt(noise + _bias(estimator(counts)[0], mean, numpy.concatenate(rows)) ** 2)


def _bias(zeta: Array, mean: Array, deviations: Array) -> Array:
    """The mesh's bias, from the `mean` difference around the sample and its `deviations`.

    It is that mean where it stands far out of its scatter. Elsewhere it is taken to be a multiple
    of zeta, which one fit over all bins and poles finds in a small sample.
    """
    variance = (deviations**2).sum(axis=0)
    used = numpy.isfinite(zeta) & (variance > 0)
    weights = zeta[used] / variance[used]
    factor, scatter = mean[used] @ weights, numpy.linalg.norm(deviations[:, used] @ weights)
    factor = factor / (zeta[used] @ weights) if abs(factor) > SIGNIFICANT * scatter else 0
    return numpy.where(mean**2 > OUTSTANDING**2 * variance, mean, factor * zeta)


def poisson_noise(quadruplets: BinnedQuadruplets, volume: float) -> Array:
    """The scatter of any pole for unclustered objects that fill a box, as [triple, 1].

    Its square is (4 pi)^3 / (N n^3 V_12 V_13 V_14), for N objects and bins of the volumes V.
    """
    window, tracer = quadruplets.shells.window, quadruplets.tracer
    nodes = Nodes(window.reach.max())
    squares = volume * (nodes.of_window(window) ** 2 / nodes.volumes).sum(axis=1)
    products = squares[quadruplets.poles.triples].prod(axis=1, keepdims=True)
    return NORM * shot_noise(tracer, tracer) ** 2 * numpy.sqrt(products)


def warn_if_unresolved(excess: Array, plan: BinnedPlan, periodic: bool) -> None:
    """Warn of the poles whose error is beyond what is tolerated, by the factors `excess`."""
    if excess.max() > 1:
        cell, factor = plan.BoxSize / plan.Nmesh, max(excess.max() ** 2, 1.5)
        finer = finer_mesh(plan.BoxSize, cell.max() / factor, periodic)
        what = (
            f"{(excess > 1).sum()} of the poles, whose zeta_mesh_error is up to {excess.max():.2g} "
            f"times the larger of the Poisson noise and {TOLERATED:.0%} of zeta"
        )
        warn_unresolved(cell, what, ["method='direct'", *[finer] * bool(factor < 8)])
