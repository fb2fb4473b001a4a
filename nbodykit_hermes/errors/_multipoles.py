"""How far the multipoles from the mesh are from the exact sums over the same objects.

Where the exact sums are quick, they are simply done. Otherwise both engines run around one small
sample of the primaries. The scatter of their difference, scaled to all the primaries, is the noise
that the mesh adds; and its mean, where that stands out of the scatter, is the mesh's bias.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy

from ..estimators._multipoles import MultipoleEstimator
from ..multipoles._counts import BinnedTriplets, MultipoleCounts
from ..multipoles._primaries import PrimarySet
from ..plan._multipoles import BinnedPlan, bin_widths
from ..plan._resolution import finer_mesh, warn_unresolved
from ..windows._base import Array

QUICK = 1.0  # core-seconds; exact sums that take less, or half of the mesh's time, are done whole
EFFORT = 0.05  # otherwise the share of the mesh's time that goes to each set of the sample
FEWEST, MOST = 500, 20_000  # primaries in such a set
SIGNIFICANT = 3.0  # standard deviations, beyond which the sample's mean is taken for a bias
TOLERATED = 0.02  # of zeta: a smaller error draws no warning


def check_primaries(triplets: BinnedTriplets, plan: BinnedPlan) -> list[PrimarySet]:
    """The sample around which the mesh is to be checked, if one is needed. Collective."""
    thin = not bin_widths(triplets.shells.window).all()
    if plan.method == "direct" or thin or plan.exact_seconds <= max(QUICK, plan.seconds / 2):
        return []
    primaries = sum(each.totals.N * share for each, share in plan.keep.items())
    count = EFFORT * plan.seconds / plan.exact_seconds * primaries
    return triplets.check_primaries(float(numpy.clip(count, FEWEST, MOST)))


def mesh_error(
    triplets: BinnedTriplets,
    estimator: MultipoleEstimator,
    counts: MultipoleCounts,
    sample: Sequence[PrimarySet],
    sums: Sequence[Array],
) -> Array:
    """The error of zeta, as [bin, bin, pole]. `sums` are the mesh's around the `sample`."""
    whole, shells = counts.samples[0], triplets.shells

    def of_pairs(error: Array) -> Array:
        return estimator.changes(whole, numpy.array([[error, 0 * error]]))[0]

    if not shells.on_mesh.any():
        return abs(of_pairs(counts.pair_error)) if counts.pair_error.any() else numpy.zeros(())
    if not bin_widths(shells.window).all() or not all(each.sizes.any() for each in sample):
        return numpy.full((), numpy.nan)
    if not sample:
        exact = triplets.all_exact()
        primaries = exact.primaries()
        truth = exact.counts(primaries, exact.sums(primaries, False)).samples[:1]
        return abs(estimator(whole[None]) - estimator(truth))[0]

    differences = [a - b for a, b in zip(sums, triplets.exact_sums(sample), strict=True)]
    check = triplets.of_sets(sample, differences)
    mean, squares = (
        estimator.changes(whole, check.samples)[0],
        estimator.changes(whole, check.deviations) ** 2,
    )
    keep = check.keep.clip(max=0.5)
    noise = numpy.tensordot(keep / (1 - keep), squares, 1)
    bias = mean * (mean**2 > SIGNIFICANT**2 * squares.sum(axis=0))
    return numpy.sqrt(noise + bias**2 + of_pairs(counts.pair_error) ** 2)


def unresolved(zeta: Array, error: Array, noise: Array) -> Array:
    """For each pole, its rms error over what is tolerated: the Poisson noise, or 2% of zeta."""
    known = numpy.isfinite(zeta + error + noise)

    def rms(values: Array) -> Array:
        return numpy.sqrt(
            (numpy.where(known, values, 0) ** 2).sum((0, 1)) / known.sum((0, 1)).clip(1)
        )

    with numpy.errstate(divide="ignore", invalid="ignore"):
        return numpy.nan_to_num(rms(error / numpy.maximum(noise, TOLERATED * abs(zeta))))


def warn_if_unresolved(
    excess: Array, poles: Sequence[object], triplets: BinnedTriplets, attrs: dict[str, Any]
) -> None:
    """Warn of the `poles` whose error is beyond what is tolerated, by the factors `excess`."""
    if excess.max() <= 1:
        return
    what = (
        f"the poles {[pole for pole, x in zip(poles, excess, strict=True) if x > 1]}, whose "
        f"zeta_mesh_error is up to {excess.max():.2g} times the larger of the Poisson noise and "
        f"{TOLERATED:.0%} of zeta"
    )
    if triplets.shells.on_mesh.any():
        cell = attrs["BoxSize"] / attrs["Nmesh"]
        shorter = cell.max() / max(excess.max(), 1.5)
        finer = finer_mesh(attrs["BoxSize"], shorter, attrs["periodic"])
        warn_unresolved(cell, what, ["method='direct'", finer])
    elif split := triplets.split:
        sampling = math.ceil(max(attrs["sampling"], 1) * split.shortfall)
        warn_unresolved(split.cells[-1:], what, [f"sampling={sampling} to count all the pairs"])
