"""How far the multipoles from the mesh are from the exact sums over the same objects.

Where the exact sums are quick, they are simply done. Otherwise both engines run around one small
sample of the primaries. The scatter of their difference, scaled to all the primaries, is the noise
that the mesh adds; and its mean, where that stands out of the scatter, gives the mesh's bias.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy
from scipy.special import chdtri

from ..estimators._multipoles import MultipoleEstimator
from ..multipoles._counts import BinnedTriplets, MultipoleCounts
from ..multipoles._primaries import PrimarySet
from ..plan._multipoles import BinnedPlan, bin_widths
from ..plan._resolution import finer_mesh, warn_unresolved
from ..windows._base import Array

# Exact sums are done whole if they take less than so many core-seconds, or a share of the mesh's.
QUICK, SHARE_OF_MESH = 1.0, 0.5
EFFORT = 0.03  # otherwise the share of the mesh's time that goes to each set of the sample
FEWEST, MOST = 500, 20_000  # primaries in such a set
SIGNIFICANT = 3.0  # standard deviations, beyond which the sample's mean is taken for a bias
FALSE_ALARM = 1e-3  # the chance that the sample's noise alone passes for another kind of bias
SKEWED = 2.0  # the mean square of that noise over its estimate, where a few clusters make it
TOLERATED = 0.02  # of zeta: a smaller error draws no warning


def check_primaries(triplets: BinnedTriplets, plan: BinnedPlan) -> list[PrimarySet]:
    """The sample around which the mesh is to be checked, if one is needed. Collective."""
    thin, exact = not bin_widths(triplets.shells.window).all(), not triplets.shells.on_mesh.any()
    if exact or thin or plan.exact_seconds <= max(QUICK, SHARE_OF_MESH * plan.seconds):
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
        truth = triplets.all_exact().measure()[0].samples[:1]
        return abs(estimator(whole[None]) - estimator(truth))[0]

    differences = [a - b for a, b in zip(sums, triplets.exact_sums(sample), strict=True)]
    check = triplets.of_sets(sample, differences)
    (mean,), deviations = (estimator.changes(whole, x) for x in (check.samples, check.deviations))
    keep = check.keep.clip(max=0.5)
    noise = numpy.tensordot(keep / (1 - keep), deviations**2, 1)
    bias = _bias(estimator(whole[None])[0], shells.on_mesh.any(axis=0), mean, deviations)
    return numpy.sqrt(noise + bias**2 + of_pairs(counts.pair_error) ** 2)


def _bias(zeta: Array, on_mesh: Any, mean: Array, deviations: Array) -> Array:
    """The mesh's bias, from the `mean` difference around the sample and its `deviations`.

    The mesh moves a little of each bin into the next. So its bias is mostly a multiple of the
    second differences of zeta, which one fit over all bins and poles finds in a small sample.
    Anything else, as of a near-lattice, counts if its chi-square shows it.
    """
    shape, bias = numpy.zeros((2, *zeta.shape))
    shape[1:-1] += numpy.diff(zeta, 2, axis=0) * on_mesh[1:-1, None, None]
    shape[:, 1:-1] += numpy.diff(zeta, 2, axis=1) * on_mesh[1:-1, None]
    scatter = numpy.linalg.norm(deviations, axis=0)
    if not (used := (scatter > 0) & (on_mesh[:, None] | on_mesh)[..., None]).any():
        return bias
    shape, mean, rows = (
        numpy.nan_to_num(x[..., used]) / scatter[used] for x in (shape, mean, deviations)
    )
    fitted = 0 * shape
    if abs(mean @ shape) > SIGNIFICANT * numpy.linalg.norm(rows @ shape):
        fitted = shape * (mean @ shape) / (shape @ shape)
    freedom, found = len(mean) ** 2 / ((rows @ rows.T) ** 2).sum(), ((mean - fitted) ** 2).mean()
    if found > SKEWED * chdtri(freedom, FALSE_ALARM) / freedom:
        fitted += (mean - fitted) * math.sqrt(1 - SKEWED / found)
    bias[used] = fitted * scatter[used]
    return bias


def unresolved(zeta: Array, error: Array, noise: Array) -> Array:
    """For each pole, its error over what is tolerated: the Poisson `noise`, or 2% of zeta.

    Both the error and zeta are taken in units of that noise, and in rms over the bins.
    """
    known = numpy.isfinite(zeta + error + noise) & (noise > 0)

    def rms(values: Array) -> Array:
        squares = numpy.divide(values, noise, out=numpy.zeros_like(zeta), where=known) ** 2
        return numpy.sqrt(squares.sum(axis=(0, 1)) / known.sum(axis=(0, 1)).clip(1))

    return rms(error) / numpy.maximum(1, TOLERATED * rms(zeta))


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
        factor = max(excess.max() ** 2, 1.5)  # the noise falls as the root of the cell
        finer = finer_mesh(attrs["BoxSize"], cell.max() / factor, attrs["periodic"])
        warn_unresolved(cell, what, ["method='direct'", *[finer] * bool(factor < 8)])
    elif split := triplets.split:
        sampling = math.ceil(max(attrs["sampling"], 1) * split.shortfall)
        warn_unresolved(split.cells[-1:], what, [f"sampling={sampling} to count all the pairs"])
