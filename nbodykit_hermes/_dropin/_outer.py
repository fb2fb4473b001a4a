"""Which bins of a drop-in pair counter come from the mesh, and their counts.

The first mesh that is tried would do for weakly clustered objects. Its error is then measured. If
that is too large, it tells which finer mesh or later split would do, and that is tried in turn.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy

from .._memory import room
from .._parallel import collectively, serial_blas, summed
from ..algorithms._ends import End
from ..algorithms._two_point._estimator import Estimate
from ..algorithms._two_point._mesh_error import MeshError, mesh_error
from ..algorithms._two_point._mesh_sums import MeshSums
from ..mesh._basis import basis_of
from ..mesh._census import hull
from ..mesh._daubechies import mesh_of
from ..mesh._domain import Ints
from ..mesh._enclosure import SLACK, cells_for, enclosure, guard_cells
from ..mesh._intake import Intake
from ..mesh._projection import Projection
from ..windows._axial import Annuli
from ..windows._base import Array
from ..windows._bins import Bins, PairFunction
from ..windows._radial import Shell
from ._catalogs import Counted

# Rough costs in nanoseconds: of a counted pair, a mesh cell, and a point of the fine lattice.
PAIR, CELL, FINE_POINT = 7, 20, 8
MOST_CELLS = 2**28
CELLS_PER_BIN = 1.25  # which keeps a bin of unclustered objects within half a Poisson sigma
# In Poisson sigma: what the rms error over all bins must stay within, and the error of any one bin.
RMS_ERROR, BIN_ERROR = 0.7, 1.0
REFINEMENTS = (1, 1.15, 1.35, 1.6, 2, 2.5, 3.2, 4, 6)  # of a mesh that has been tried
ATTEMPTS = 3


class _Plan(NamedTuple):
    """The bins from `split` on come from this mesh."""

    split: int
    Nmesh: Ints
    BoxSize: Array

    @property
    def cell(self) -> Array:
        return self.BoxSize / self.Nmesh


class OuterCounts:
    """The counts of the outer bins for all the pairs of catalogs of one measurement.

    They share one mesh, so that its errors cancel between data and randoms. The data come first in
    `pairs`, and the randoms last.
    """

    def __init__(
        self,
        pairs: list[tuple[Any, Any]],
        counted: Iterable[Counted],
        attrs: dict[str, Any],
        logger: logging.Logger,
    ) -> None:
        self._pairs, self._attrs, self._logger = pairs, attrs, logger
        self._errors: list[tuple[MeshError, Array]] = []
        self._counts: dict[tuple[int, int], tuple[Array, Array, Array]] = {}
        self.comm = pairs[0][0].comm
        self._periodic = attrs.get("periodic", False)
        #: By the id of each catalog in `pairs`.
        self.counted = {id(each.catalog): each for each in counted}
        self._projections: dict[tuple[int, str], Projection] = {}
        #: The line of sight and the box, as the first counter has worked them out.
        self.los = 2
        self.BoxSize: Array = numpy.ones(3)

    def _bins(self, edges: Array) -> Bins:
        pimax = self._attrs["pimax"]
        if pimax is None:
            return Bins(Shell(edges[:-1], edges[1:]), self._attrs["Nmu"] or 1)
        return Bins(Annuli(edges, numpy.linspace(0, pimax, int(pimax + 1))))

    @cached_property
    def plan(self) -> _Plan | None:
        """The cheapest split that stays within Poisson noise; None to count everything."""
        mode, plan = self._attrs["mode"], None
        if mode == "angular" or (mode != "1d" and "position" not in self._attrs):
            reason = f"the mesh does not serve mode {mode!r} here; using nbodykit's own counter"
        elif (plan := self._verified()) is None:
            reason = "counting all pairs exactly, which is cheaper than a mesh that is fine enough"
        else:
            split = self._attrs["edges"][plan.split]
            reason = f"counting exactly below {split:g}, and using Nmesh={plan.Nmesh} beyond"
        if self.comm.rank == 0:
            self._logger.info(reason)
        return plan

    def _verified(self) -> _Plan | None:
        """The first plan whose measured error is small enough, with its counts made."""
        plan = self._cheapest(self._first_cells())
        for _ in range(ATTEMPTS):
            if plan is None:
                break
            for pair in self._pairs:
                self.counts(*pair, plan)
            if self._suffices(self._in_sigma(plan.cell)):
                return plan
            plan = self._cheapest(self._finer_cells(plan))
            self._counts, self._projections, self._errors = {}, {}, []
        return None

    def _first_cells(self) -> Iterator[tuple[int, float]]:
        """For each split, the longest cell that is worth a try."""
        edges, (first, second) = self._attrs["edges"].astype("f8"), self._pairs[0]
        bins = self._bins(edges)
        for split, share in enumerate(self._shares):
            # For halos, the mesh's error in xi is about (cell / r)^4 / 2. The wedge along the line
            # of sight must also be two cells across, to hold the fingers of God.
            cells = 0.75 * (first.csize * second.csize * share / 2) ** (1 / 8)
            cells = max(cells, 3.5, math.sqrt(2 * bins.Nmu))
            width = min(numpy.diff(edges[split:]).min(), 1 if bins.axial else math.inf)
            cell = min(edges[split] / cells, width / CELLS_PER_BIN)
            yield split, min(cell, max(self._extent.max(), bins.reach) / 32)

    def _finer_cells(self, tried: _Plan) -> Iterator[tuple[int, float]]:
        """The splits and cells that would do, by the measured error of a plan that did not."""
        for factor in REFINEMENTS:
            errors = 1.05 * self._in_sigma(tried.cell / factor)
            skipped = next(n for n in range(len(errors) + 1) if self._suffices(errors[n:]))
            if skipped < len(errors):
                yield tried.split + skipped, tried.cell.max() / factor

    def _in_sigma(self, cell: Array) -> Array:
        """The error of xi in the outer bins with these cells, over its Poisson noise."""
        first, pairs = self._errors[0]
        noise = numpy.sqrt(first.model.poisson_variance(first.cell) * pairs)
        errors = numpy.array([error.with_cells(cell) for error, _ in self._errors])
        # The estimator takes the pairs of data and randoms twice, which are then a single count.
        errors[1:-1] *= 2 if len(self._pairs) == 3 else 1
        return numpy.linalg.norm(errors, axis=0) / noise.clip(1e-150)

    def _suffices(self, errors: Array) -> bool:
        """Whether outer bins with these errors, in Poisson sigma, meet the accuracy we promise."""
        if not errors.size:
            return True
        rms = math.sqrt((errors**2).mean(axis=1).sum() / (len(self._attrs["edges"]) - 1))
        # The rms that one catalog shows scatters about its mean, the more so for few bins.
        scatter = 1 + 2 / math.sqrt(2 * len(errors))
        return bool(rms * scatter <= RMS_ERROR and errors.max() <= BIN_ERROR)

    @cached_property
    def _extent(self) -> Array:
        if self._periodic:
            return self.BoxSize
        return numpy.ptp(hull([each.intake.bounds for each in self.counted.values()]), axis=0)

    @cached_property
    def _shares(self) -> Array:
        """The share of all pairs that each bin would hold, were the objects uniform."""
        bins = self._bins(self._attrs["edges"].astype("f8"))
        assert bins.volumes is not None
        return bins.volumes.sum(axis=1) / numpy.maximum(self._extent, bins.reach).prod()

    def _cheapest(self, choices: Iterable[tuple[int, float]]) -> _Plan | None:
        """The cheapest of some splits and their cells; None if counting all pairs is cheaper."""
        basis, extent = basis_of("db2"), self._extent
        reach = self._bins(self._attrs["edges"].astype("f8")).reach
        sizes = [first.csize * second.csize for first, second in self._pairs]
        # Each catalog has a field, or two if it is weighted; and each end of a pair its modes.
        most = min(MOST_CELLS, room(self.comm) * self.comm.size / (4 * (2 * len(self.counted) + 4)))
        counting = PAIR * sum(sizes) * numpy.append(0, self._shares.cumsum())

        best, lowest = None, counting[-1]
        for split, cell in choices:
            if not cell or (numpy.maximum(extent, reach) / cell).prod() > most:
                continue
            Nmesh, box = cells_for(extent, cell), extent
            if not self._periodic:
                longest = cells_for(SLACK * extent + reach + guard_cells(basis) * cell, cell)
                Nmesh, box = enclosure(extent, reach, longest.max(), basis)
            fine = (4 * reach / cell) ** 3
            cost = counting[split] + len(sizes) * (CELL * Nmesh.prod() + FINE_POINT * fine + 1e8)
            if cost < lowest and Nmesh.prod() <= most:
                best, lowest = _Plan(split, Nmesh, box), cost
        return best

    def _project(self, source: Any, weight: str, plan: _Plan) -> Projection:
        key = id(source), weight
        if key not in self._projections:
            catalog = self.counted[id(source)].cartesian
            intake = Intake(catalog, {"position": "Position", "weight": weight})
            settings = {
                "Nmesh": plan.Nmesh,
                "BoxSize": plan.BoxSize,
                "wavelet": "db2",
                "dtype": "f4",
            }
            self._projections[key] = mesh_of(catalog, intake, settings)._projection
        return self._projections[key]

    def counts(self, first: Any, second: Any, plan: _Plan) -> tuple[Array, Array, Array]:
        """The mean separation, the number and the weight of the ordered pairs in each outer bin."""
        key = id(first), id(second)
        if key not in self._counts:
            self._counts[key] = self._measure(first, second, plan)
        return self._counts[key]

    def _measure(self, first: Any, second: Any, plan: _Plan) -> tuple[Array, Array, Array]:
        weighted = self._project(first, "Weight", plan), self._project(second, "Weight", plan)
        weight, moment = self._sums(*weighted, plan, judge=True)
        if all(each.totals.equal_mass is not None for each in weighted):
            factor = math.prod(each.totals.N / each.totals.W for each in weighted)
            number, moment = factor * weight, factor * moment
        else:
            plain = self._project(first, "Value", plan), self._project(second, "Value", plan)
            number, moment = self._sums(*plain, plan)
        some = number >= 0.5
        return (
            moment / numpy.where(some, number, numpy.inf),
            numpy.rint(number) * some,
            weight * some,
        )

    def _sums(self, a: Projection, b: Projection, plan: _Plan, judge: bool = False) -> Array:
        """The sums over pairs of their weight, and of that times their separation.

        With `judge`, the error of the first is measured too, and kept.
        """
        bins = self._bins(self._attrs["edges"][plan.split :])
        sums = MeshSums(a.domain, a.basis, bins, los=numpy.eye(3)[self.los])
        with serial_blas():
            lags = sums.lags(a.field, b.field, a.self_pairs if a is b else None, keep_mean=False)
            with collectively(self.comm):
                xi, mean = sums.function(lags)(()), float(self.comm.rank == 0)

                def density(rp: Array, pi: Array) -> Array:
                    return xi.at(rp, pi) + mean

                def moment(rp: Array, pi: Array) -> Array:
                    return density(rp, pi) * (rp if bins.axial else numpy.hypot(rp, pi))

                both = [
                    bins.integrate(PairFunction(f, xi.step, xi.degree)) for f in (density, moment)
                ]
            means = summed(self.comm, numpy.array(both))
            if judge:
                first = End(a.field, 1.0, a, None)
                ends = first, first if b is a else End(b.field, 1.0, b, None)
                estimate, pairs = Estimate(means[:1] - 1, sums.checked(lags)), means[0].clip(0)
                # Where objects fill only part of the box, all variances grow with their pairs.
                gain = pairs if len(self._pairs) > 1 else None
                self._errors.append((mesh_error(ends, sums, estimate, gain), pairs))
        return means * bins.volumes * a.totals.W * b.totals.W / a.domain.volume
