"""How far the two-point values of `SurveyPairs` are from the exact sums over the same objects.

The pairs of the data are counted, so the random part of the error is the noise of the randoms on
scales that the shells do not hold. The systematic part is the shells' blurring of the survey's
edges and holes. Its estimate holds some of that noise, which is taken out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy

from ..catalog._decomposition import Decomposition
from ..catalog._tracer import Tracer, shot_noise
from ..estimators._two_point import BinnedXi
from ..mesh._basis import Basis
from ..mesh._shells import taper
from ..pairs._histograms import Histogram
from ..pairs._smoothed import SmoothedHistogram
from ..pairs._survey import ShellPlan, SurveyPairs
from ..windows._base import Array
from ..windows._bins import Bins
from ..windows._filters import joint_reach
from ._error_model import ErrorModel
from ._fine_power import FinePower, fine_power
from ._pairs import MeshError, beyond_noise, clustering_of

# The most that shells may be expected to lose, in Poisson sigma of DD.
RMS_NOISE, RMS_BIAS, LARGEST_BIAS = 0.55, 0.25, 1.0
CELLS = 40  # out to the last bin, of the grid on whose scale the data's power is measured
TAPERED = 1.5  # the cell of a Cartesian mesh that holds as much, over that of the tapered series


@dataclass(frozen=True, eq=False)
class _SurveyModel(ErrorModel):
    """An `ErrorModel` whose variance has several parts, each with cells of its own."""

    #: The cell that those of the parts go with.
    cell: float = 1.0
    #: For each part: its power, the separation at which it starts, and its cell; 0 if all is lost.
    parts: tuple[tuple[FinePower, float, float], ...] = ()
    #: The same for the noise of RR from subsets, whose `amplification` in a bin is (xi - 1)^2.
    of_subsets: tuple[tuple[FinePower, float, float], ...] = ()
    amplification: Array | float = 1.0

    def over_pi(self, bins: Bins, weights: Array) -> ErrorModel:
        return replace(self, bins=bins, amplification=self.amplification @ weights)

    def variance(self, cell: Array, share: Callable[[Array], Array] = lambda T: 1 - T) -> Array:
        total = numpy.zeros(self.bins.unit.shape)
        for n, (power, start, own) in enumerate(self.parts + self.of_subsets):
            part = ErrorModel(power, self.bins, self.filters, self.basis, self.volume, start)
            sides = cell * (own / self.cell or 1)
            factor = 1 if n < len(self.parts) else self.amplification
            total += factor * part.variance(sides, share if own else numpy.ones_like)
        return total


@dataclass(frozen=True, eq=False)
class SurveyErrors:
    """The errors of a `histogram`'s sums, if all pairs within `below` are counted. Collective."""

    tracers: tuple[Tracer, Tracer]
    domain: Decomposition
    histogram: Histogram
    basis: Basis
    below: float = 0.0

    def suffices(self, engine: SurveyPairs) -> bool:
        """Whether an engine's shells lose little enough: of the randoms' noise, and of their shape.

        The second takes the shells' part of RR, which the measurement then finds ready.
        """
        shells, (first, second) = engine.shells, (each.randoms for each in self.tracers)
        assert shells is not None and first is not None and second is not None
        model = self._model(shells, smoothing=False)
        cell, (a, b) = numpy.full(3, model.cell), (Tracer(each.data) for each in self.tracers)
        of_data = shot_noise(a, a) * shot_noise(b, b) + shot_noise(a, b) ** 2
        noise = model.poisson_variance(cell) * of_data * self.domain.volume**2 / model.power.poisson
        if numpy.mean(model.variance(cell) / noise.clip(1e-300)) > RMS_NOISE**2:
            return False
        if (start := shells.all_within(self.below)) < shells.split:
            # The variance that the subsets add to xi, over that of DD, is (xi - 1)^2 / (1 + xi)
            # times this share.
            share = (shells.subsets - 1) * self._powers[2] / (of_data * self.domain.volume**2)
            if share * (engine.clustering(*self.tracers, start) - 3) > RMS_NOISE**2:
                return False
        pairs, loss = engine.blurring(first, second, self.histogram)
        plain = abs(pairs[:, : pairs.shape[1] - len(model.bins.ells)])
        density = plain if model.bins.axial else plain.mean(axis=1, keepdims=True)
        bias = abs(loss) / numpy.sqrt(noise * density.clip(density.max() / 10)).clip(1e-300)
        return bool(numpy.mean(bias**2) <= RMS_BIAS**2 and bias.max() <= LARGEST_BIAS)

    def of(self, xi: BinnedXi, shells: ShellPlan | None, loss: Array) -> MeshError:
        """The error of `xi`, whose (D - R)^2 the `shells` are estimated to have lost so much of."""
        assert xi.edges is not None
        model = self._model(shells, smoothing=True)
        cell, gain = numpy.full(3, model.cell), xi.edges.gain
        bias = beyond_noise(xi.edges(loss), gain * model.variance(cell) / 36)
        plain = gain.shape[1] - len(model.bins.ells)
        squares = (numpy.nan_to_num(xi.values[0][:, :plain]) - 1) ** 2
        of_poles = squares.mean(axis=1, keepdims=True).repeat(len(model.bins.ells), axis=1)
        model = replace(model, amplification=numpy.hstack([squares, of_poles]))
        return MeshError(model, cell, gain, clustering_of(self.tracers, model.bins, xi), bias)

    def _model(self, shells: ShellPlan | None, smoothing: bool) -> _SurveyModel:
        (whole, randoms, RR), histogram, parts = self._powers, self.histogram, []
        subsets = []
        smoothed = histogram if isinstance(histogram, SmoothedHistogram) else None
        filters = smoothed.filters if smoothed else ()
        if shells:
            split = max(shells.split - joint_reach(filters), 0.0)
            flat = 0 * whole.k + (shells.subsets - 1) * RR
            parts.append((randoms, split, TAPERED * shells.bands[0].cell))
            if (start := shells.all_within(self.below)) < shells.split:
                subsets.append((replace(whole, squared=flat), start, 0.0))
                subsets.append((replace(whole, squared=-flat), shells.split, 0.0))
        if smoothed and smoothing:
            # Each pair is moved to the center of its cell, and the series is tapered.
            x = numpy.geomspace(1e-3, math.pi, 100)
            share, k = (x**2 / 12 + (1 - taper(x / math.pi)) ** 2).clip(max=1), x / smoothed.side
            parts.append((replace(whole, k=k, squared=share * whole.at(k)), 0.0, 0.0))
        cell = parts[0][2] if shells else smoothed.side if smoothed else self.domain.cell.max()
        below = min((start for _, start, _ in parts + subsets), default=math.inf)
        settings = histogram.bins, filters, self.basis, self.domain.volume, below
        return _SurveyModel(whole, *settings, cell, tuple(parts), tuple(subsets))

    @cached_property
    def _powers(self) -> tuple[FinePower, FinePower, float]:
        """P_aa P_bb + P_ab^2 of D - R; its part that is due to the randoms; and theirs alone."""
        (a, b), box, volume = self.tracers, self.domain.BoxSize, self.domain.volume
        cells = numpy.ceil(box / self.histogram.sides[0] * CELLS).astype("i8")
        domain = Decomposition.even(self.domain.comm, box, cells)
        own = [fine_power((each := Tracer(t.data), each), domain) for t in dict.fromkeys((a, b))]
        first, second = (numpy.sqrt(each.squared / 2) for each in (own[0], own[-1]))

        def of_randoms(p: Tracer, q: Tracer) -> float:
            return volume * (shot_noise(p, q) - shot_noise(Tracer(p.data), Tracer(q.data)))

        Na, Nb, Nab, cross = of_randoms(a, a), of_randoms(b, b), of_randoms(a, b), first * (a is b)
        squared = (first + Na) * (second + Nb) + (cross + Nab) ** 2
        poisson = volume**2 * (shot_noise(a, a) * shot_noise(b, b) + shot_noise(a, b) ** 2)
        whole = FinePower(own[0].k, squared, own[0].excess, poisson, [numpy.empty((2, 0))] * 3)
        return whole, replace(whole, squared=squared - first * second - cross**2), Na * Nb + Nab**2
