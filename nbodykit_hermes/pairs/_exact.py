"""Exact sums over pairs, from a search for each object's neighbors."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field

import numpy

from ..catalog._catalog import Catalog
from ..catalog._decomposition import Decomposition
from ..catalog._local import LocalObjects
from ..catalog._regions import Regions
from ..catalog._tracer import Tracer, normalization
from ..kernels._pair_poles import NodeSums
from ..mesh._fields import Fields
from ..mesh._radial import RadialSpectrum, sine_transform
from ..windows._base import Array
from ..windows._bins import Bins
from ..windows._filters import Gaussian
from ._counter import PairCounter
from ._counts import PairCounts, RadialCounts, RadialPairs
from ._distances import pair_histogram
from ._exact_bins import exact_sums
from ._histograms import Histogram
from ._regional import regional_spectrum
from ._terms import with_whole

# The nodes of the histogram of distances, which give its sums to 1e-9 in double precision. Single
# precision needs no more than 3e-7, and its nodes then fit in the fastest cache.
NODES, NODES_BY_REGION = {"f8": 1 << 15, "f4": 1 << 11}, 1 << 11


@dataclass(frozen=True, eq=False)
class ExactPairs:
    """The `PairEngine` that counts pairs. In bins it takes only those closer than `below`."""

    domain: Decomposition
    regions: Regions | None = None
    los: Array | None = None
    below: float = math.inf
    #: For a survey, the lowest corner of the positions that the box stands for.
    corner: Array | None = None
    #: The objects that `radial` counts, gathered with a margin of its reach or more.
    objects: dict[Catalog, LocalObjects] = field(default_factory=dict)
    #: A coarse mesh, which only the `radial` sums of a jackknife without randoms need.
    fields: Fields | None = None
    #: The precision of the distances in the `radial` sums.
    dtype: str = "f8"
    _counted: dict[tuple[Catalog, Catalog, float], RadialPairs] = field(default_factory=dict)

    def binned(self, first: Tracer, second: Tracer, bins: Bins) -> PairCounts:
        counter = PairCounter.of(self.domain, self.los, self.corner, self.regions)
        histogram = Histogram(bins, 0.0, self.below, fine=True)
        sums = exact_sums(first, second, counter, histogram, self.regions)
        excess, expected = (with_whole(each, bool(self.regions)) for each in sums)
        return PairCounts(excess, expected if first.randoms else None, bins)

    def radial(self, first: Tracer, second: Tracer, reach: float) -> RadialCounts:
        if first.subtracted:
            a, b = first.excess.terms, second.excess.terms
            terms = [(self._count(p, q, reach), f * g) for p, f in a for q, g in b]
            R1, R2 = first.randoms, second.randoms
            expected = self._count(R1, R2, reach) if R1 and R2 else None
            return RadialCounts(_combined(terms), expected, True)
        counted = self._count(first.data, second.data, reach)
        whole, parts = dataclasses.replace(counted.whole, constant=-first.mean * second.mean), []
        if self.regions:
            inside = self.regions.sums(first.data).marked[:, None]
            parts = [dataclasses.replace(counted.parts[0], constant=-second.mean * inside)]
            parts.append(self._around_regions(second, -first.mean, reach))
        return RadialCounts(RadialPairs(whole, parts), None, True)

    def _count(self, a: Catalog, b: Catalog, reach: float) -> RadialPairs:
        """The pairs of two catalogs, over their `normalization`."""
        if (a, b, reach) not in self._counted:
            whole, parts = pair_spectra(
                self.objects[a], self.objects[b], reach, self.regions, self.dtype
            )
            for n, key in enumerate([(a, b, reach), (b, a, reach)]):
                counted = RadialPairs(whole, parts[n : n + 1])
                self._counted[key] = _combined([(counted, 1 / normalization([a, b]))])
        return self._counted[a, b, reach]

    def _around_regions(self, tracer: Tracer, factor: float, reach: float) -> RadialSpectrum:
        """The correlation of the uniform density in each region with D - R, times `factor`.

        It is smooth, so it comes from the coarse mesh; within a cell, it is the region's excess.
        """
        regions, fields = self.regions, self.fields
        assert regions is not None and fields is not None
        excess = fields.centered(tracer.excess)
        around = regional_spectrum(
            regions, numpy.ones_like(excess), excess, [], fields.basis, reach
        )
        inside = regions.sums(tracer.data).marked - tracer.mean * regions.volumes
        core = Gaussian(self.domain.cell.max() / 2)
        missing = (inside - around.profile().values[:, 0]) / core.profile(0.0)
        power = around.power + numpy.outer(missing, core.fourier(around.k))
        return RadialSpectrum(around.k, factor * power)


def _combined(terms: list[tuple[RadialPairs, float]]) -> RadialPairs:
    """The sum of these counts times their factors."""
    factors = [factor for _, factor in terms]
    whole, *parts = (
        RadialSpectrum(alike[0].k, numpy.tensordot(factors, [each.power for each in alike], 1))
        for alike in zip(*([sums.whole, *sums.parts] for sums, _ in terms), strict=True)
    )
    return RadialPairs(whole, parts)


def pair_spectra(
    a: LocalObjects, b: LocalObjects, reach: float, regions: Regions | None, dtype: str = "f8"
) -> tuple[RadialSpectrum, list[RadialSpectrum]]:
    """V times the sum of w w' over distinct pairs, as a density in their separation. Collective.

    With regions, the list holds the same by the region of the object from `a`, and then by that of
    the one from `b`.
    """
    coarse = numpy.zeros((2, len(regions) if regions else 0, NODES_BY_REGION + 1))
    empty = NodeSums(
        numpy.zeros((NODES[dtype] + 1, 1)), reach / (NODES[dtype] - 1), numpy.zeros(3), True, coarse
    )
    counted = pair_histogram(a, b, reach, empty, regions, dtype)

    def spectrum(nodes: Array) -> RadialSpectrum:
        count = nodes.shape[-1] - 1
        phase = math.pi / count * numpy.arange(1, count)
        power = sine_transform(nodes[..., 1:-1], phase) + nodes[..., :1]
        return RadialSpectrum(phase * (count - 1) / reach, a.domain.volume * power)

    return spectrum(counted.nodes[:, 0]), [*map(spectrum, counted.coarse)] if regions else []
