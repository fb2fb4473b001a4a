"""The counts of a survey's drop-in pair counter, about the midpoint line of sight."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy

from .. import _checks
from .._parallel import serial_blas
from ..catalog._census import hull
from ..catalog._decomposition import Decomposition
from ..catalog._tracer import Tracer
from ..errors._survey import SurveyErrors
from ..kernels._pair_bins import TALLIES
from ..mesh._basis import basis_of
from ..pairs._counter import PairCounter
from ..pairs._histograms import SHARES, Cells, Histogram
from ..pairs._survey import SurveyPairs
from ..plan._plan import Memory, Plan
from ..plan._survey import SurveyCosts
from ..plan._triplets import AMONG_RANKS
from ..windows._base import Array
from ..windows._bins import PairFunction
from ._outer import OuterCounts

EXACT = 12  # the bins within the last edge over this, and the first two, hold every pair of randoms


@dataclass(frozen=True, eq=False)
class _Tallies(Histogram):
    """A histogram of three sums: of the weights, of 1, and of the separation s or rp."""

    @property
    def shape(self) -> tuple[int, ...]:
        return 3, *super().shape

    @property
    def key(self) -> tuple[Any, ...]:
        return *super().key, "tallies"

    @property
    def cells(self) -> Cells:
        return super().cells._replace(sums=TALLIES)

    def values(self, sums: Array) -> Array:
        return numpy.array([Histogram.values(self, sums[..., n : n + 1]) for n in range(3)])

    def integrals(self, xi: PairFunction) -> Array:
        """For a density of pairs that is taken as their weight, and as their number too."""

        def moment(rp: Array, pi: Array) -> Array:
            return xi.at(rp, pi) * (rp if self.bins.axial else numpy.hypot(rp, pi))

        plain = super().integrals(xi)
        return numpy.array([plain, plain, super().integrals(dataclasses.replace(xi, at=moment))])


class SurveyCounts(OuterCounts):
    """The counts of all the bins from `SurveyPairs`, unless a mesh or Corrfunc is to give them."""

    @cached_property
    def plan(self) -> Plan | None:
        mode, config = self._attrs["mode"], self._attrs["config"]
        # Options other than the threads are Corrfunc's own.
        if mode == "angular" or config.keys() - {"nthreads"}:
            return super().plan
        if mode == "1d" and (plan := self._on_mesh()):
            return self._logged(plan)
        if self.comm.rank == 0:
            self._logger.info("counting %s", self._engine.shells or "all pairs exactly")
        domain = self._engine.counter.domain
        return Plan(domain.Nmesh, domain.BoxSize, Memory(0), method="direct")

    def counts(self, first: Any, second: Any) -> tuple[Array, Array, Array]:
        if self.plan is None or self.plan.method == "mesh":
            return super().counts(first, second)
        a, b, engine = self.counted[id(first)], self.counted[id(second)], self._engine
        histogram = _Tallies(self._bins())
        with serial_blas():
            sums = engine.counted(a.objects, b.objects, histogram)[0]
            smooth = engine.smooth(a.objects, b.objects, histogram)[0]
            numbers = smooth
            if not all(each.objects.totals.common_weight for each in (a, b)):
                numbers = engine.smooth(a.unweighted, b.unweighted, histogram)[0]
        one, two, volumes = a.objects.totals, b.objects.totals, histogram.bins.volumes
        assert volumes is not None
        scale = volumes / engine.counter.domain.volume
        number, moment = (sums[1:] + one.N * two.N * numbers[1:]) * scale
        weight, some = one.W * two.W * (sums[0] + smooth[0]) * scale, number >= 0.5
        return (
            moment / numpy.where(some, number, numpy.inf),
            numpy.rint(number) * some,
            weight * some,
        )

    @cached_property
    def _engine(self) -> SurveyPairs:
        bins, basis, edges = self._bins(), basis_of("db2"), self._attrs["edges"]
        bounds = hull([each.objects.bounds for each in self.counted.values()])
        # The sides are rounded up, so that the mocks of one survey share a box.
        box = 2 ** numpy.ceil(numpy.log2(numpy.ptp(bounds, axis=0) + 1.1 * bins.reach))
        domain = Decomposition.even(self.comm, box, numpy.full(3, AMONG_RANKS))
        threads = self._attrs["config"].get("nthreads", domain.threads)
        domain.threads = _checks.integer("nthreads", threads, 1)
        counter = PairCounter(domain, "midpoint", bounds.mean(axis=0) - box / 2)
        data, randoms = ([self.counted[id(x)] for x in self._pairs[n]] for n in (0, -1))
        catalogs = frozenset(x for each in data for x in (each.objects, each.unweighted))
        engine = SurveyPairs(counter, None, basis, "f4", catalogs)
        if len(self._pairs) == 1:  # nothing tells randoms from data
            return engine

        index = max(numpy.searchsorted(edges, edges[-1] / EXACT, "right") - 1, 2)
        below = float(edges[index]) if index < len(edges) else math.inf
        one, two = (Tracer(D.objects, R.objects) for D, R in zip(data, randoms, strict=True))
        two, histogram = one if data[0] is data[1] else two, Histogram(bins)
        size, share = one.data.totals.N, SHARES["midpoint"]
        costs = SurveyCosts(histogram, size, randoms[0].objects, share, basis, below=below)
        errors = SurveyErrors((one, two), domain, histogram, basis, below)
        with serial_blas():
            return costs.choose(dataclasses.replace(engine, below=below), errors.suffices)
