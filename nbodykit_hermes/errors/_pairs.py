"""How far each two-point value from a mesh is from the exact sum over the same objects.

The error has a random part and a systematic one, which are added in quadrature.

- The random part comes from the modes that the mesh loses. Its variance follows from the measured
  power on scales finer than a cell (`ErrorModel.variance`).
- The systematic part is the mesh's blurring of a steep xi. It is estimated from the mesh's own
  correlation (`Loss`), from the Bragg peaks of a lattice (`ErrorModel.lattice_error`), and in the
  first cells, where the mesh cannot see what it has lost, from exact counts of a sample.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy

from ..catalog._tracer import Tracer
from ..estimators._two_point import BinnedXi
from ..pairs._counter import PairCounter
from ..pairs._counts import MeshSums
from ..pairs._exact_bins import sampled_sums
from ..pairs._histograms import Histogram, countable, counted_radius
from ..pairs._integrals import BinIntegrals
from ..pairs._loss import Loss
from ..windows._axial import Annuli
from ..windows._base import Array
from ..windows._bins import Bins
from ._cusp import cusp_correction
from ._error_model import ErrorModel
from ._fine_power import FinePower, fine_power

NEAR = 4  # cells within which a sample is counted, if some bin starts within half that
CUSP = 1.2  # the radius, in cells, of the cusp that halos make at zero separation
SAMPLE, SAMPLED_PAIRS = 30_000, 200_000  # the most objects of that sample, and its pairs
SIGNIFICANT = 3  # standard deviations, within which an estimate of a systematic error is noise


def near_limit(bins: Bins, filtered: bool, cell: Array, box: Array, below: float) -> float:
    """The separation, or rp, within which the mesh is checked against counts; 0 for no check."""
    inner, outer = bins.limits
    near = min(NEAR * cell.max(), outer.max())
    needed = not filtered and max(inner.min(), below) < min(near, NEAR / 2 * cell.max())
    if bins.isotropic and bins.window._bounds and not below:
        # The fitted cusp tells where the closest pairs belong, unless an edge cuts through it.
        edges = numpy.append(inner, outer)
        needed &= bool((edges[edges > 0] < CUSP * cell.max()).any())
    fits = counted_radius(bins, near) <= box.min() / 2
    return near if needed and fits and countable(bins, near) else 0.0


@dataclass(frozen=True, eq=False)
class MeshError:
    """The parts of the error of xi, each with the shape of the bins' values."""

    model: ErrorModel
    cell: Array
    #: The variance of xi over that of the model, which a survey's shape changes.
    gain: Array
    #: The pairs over those of unclustered objects: 1 + xi, or 1 where xi is negative.
    clustering: Array
    #: The signed systematic error, apart from that of a lattice.
    bias: Array
    #: The most that counts allow a lattice's error to be; infinite where nothing was counted.
    bound: Array | float = math.inf

    @cached_property
    def total(self) -> Array:
        """The whole error of xi on the mesh that was used."""
        return self.with_cells(self.cell)

    @cached_property
    def poisson(self) -> Array:
        """The Poisson noise of xi."""
        return numpy.sqrt(self.gain * self.clustering * self.model.poisson_variance(self.cell))

    def with_cells(self, cell: Array) -> Array:
        """The error, as it is or as it would be with smaller cells.

        The systematic part is taken to fall as the square of the cell, which is slower than it does
        for a bin that is smooth or several cells from the origin.
        """
        bias = self.bias * (cell.max() / self.cell.max()) ** 2
        bias = numpy.maximum(abs(bias), abs(self.model.lattice_error(cell)).clip(max=self.bound))
        from_mesh = self.model.bins.limits[1][:, None] > self.model.below
        return numpy.sqrt(self.gain * self.model.variance(cell) + bias**2) * from_mesh

    def projected(self) -> MeshError:
        """The error of xi averaged over all bins of pi, for a window of `Annuli`."""
        window = self.model.bins.window
        whole = Bins(Annuli(window.rp, window.pi[[0, -1]]))
        weights = numpy.diff(window.pi)[:, None] / (window.pi[-1] - window.pi[0])
        model = self.model.over_pi(whole, weights)
        means = (each @ weights for each in (self.gain, self.clustering, self.bias))
        return MeshError(model, self.cell, *means)


def mesh_error(
    tracers: tuple[Tracer, Tracer],
    integrals: BinIntegrals,
    checks: MeshSums,
    xi: BinnedXi,
    gain: Array | None = None,
) -> MeshError:
    """The error of `xi` between two tracers, whose mesh has given these `checks`. Collective.

    The `gain` of `MeshError` is by default that of the edge correction.
    """
    domain, edges = integrals.domain, xi.edges
    power = fine_power(tracers, domain)
    model = ErrorModel(
        power, integrals.bins, integrals.filters, integrals.basis, domain.volume, integrals.below
    )

    clustering = clustering_of(tracers, integrals.bins, xi)
    if gain is None:
        gain = edges.gain if edges else numpy.ones_like(clustering)

    def of_xi(change: Array) -> Array:
        return edges(change) if edges else change

    loss, height = checks.loss, checks.cusp[0, 0]
    if height:
        correction = cusp_correction(power, integrals.basis, domain.cell, height)
        loss = loss + integrals.bins.beyond(correction, integrals.below)
    bias = of_xi(loss) + xi.loss_of_randoms
    variance = gain * model.variance(domain.cell, lambda T: T * Loss.gain(T) ** 2)
    bias = beyond_noise(bias, variance)
    if not integrals.near:
        return MeshError(model, domain.cell, gain, clustering, bias)

    limits, most = (integrals.below, integrals.near), _sample_size(tracers, integrals, power)
    counter = PairCounter.of(domain, integrals.los, integrals.corner)
    counted, noise = sampled_sums(*tracers, counter, Histogram(integrals.bins, *limits), most)
    found = of_xi(counted - checks.near)
    noise = numpy.sqrt((noise * gain) ** 2 + gain * model.variance(domain.cell))
    # The counts decide for the bins that start near the origin, as far as their noise allows.
    inner, outer = (each[:, None] for each in integrals.bins.limits)
    slack = numpy.where(inner < integrals.near / 2, SIGNIFICANT * noise, math.inf)
    bound = numpy.where(outer <= integrals.near, abs(found) + noise, math.inf)
    bias = bias.clip(found - slack, found + slack)
    return MeshError(model, domain.cell, gain, clustering, bias, bound)


def clustering_of(tracers: tuple[Tracer, Tracer], bins: Bins, xi: BinnedXi) -> Array:
    """The factor 1 + xi by which pairs, and so the variances, grow; 1 where xi is negative."""
    # For marks, xi is in the units of their squares.
    marks = math.prod(tracer.data.totals.m2 / tracer.data.totals.w2 for tracer in tracers)
    plain = xi.values[0][:, : xi.values.shape[-1] - len(bins.ells)]
    clustering = 1 + numpy.nan_to_num(plain).clip(0) / (math.sqrt(marks) or 1)
    mean = numpy.repeat(clustering.mean(axis=1, keepdims=True), len(bins.ells), axis=1)
    return numpy.hstack([clustering, mean])


def beyond_noise(value: Array, variance: Array) -> Array:
    """A value, shrunk to zero where it is not significant."""
    return numpy.sign(value) * numpy.sqrt((value**2 - SIGNIFICANT**2 * variance).clip(0))


def _sample_size(
    tracers: tuple[Tracer, Tracer], integrals: BinIntegrals, power: FinePower
) -> float:
    """How many objects of each catalog to sample, for at most SAMPLED_PAIRS close pairs."""
    height = (
        integrals.bins.window._intervals[1].max()
        if integrals.bins.axial
        else 2 / 3 * integrals.near
    )
    volume = 2 * math.pi * integrals.near**2 * height
    # The excess of the power over the shot noise is the volume that clustering adds.
    volume += max(math.sqrt(power.squared[0] / 2) - math.sqrt(power.poisson / 2), 0)
    pairs = volume / integrals.domain.volume * (16 if tracers[0].subtracted else 1)
    return min(SAMPLE, math.sqrt(SAMPLED_PAIRS / pairs))
