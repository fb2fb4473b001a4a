"""Which bins of a drop-in pair counter come from the mesh, and their counts."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy

from .._memory import room
from .._parallel import collectively, serial_blas, summed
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
CELLS_PER_BIN = 1.25  # which keeps a bin within about 0.6 Poisson sigma of its count


class _Plan(NamedTuple):
    """The bins from `split` on come from this mesh."""

    split: int
    Nmesh: Ints
    BoxSize: Array


class OuterCounts:
    """The counts of the outer bins for all the pairs of catalogs of one measurement.

    They share one mesh, so that its errors cancel between data and randoms. The data come first in
    `pairs`, and the randoms last; `R1R2` is the user's own count of those.
    """

    def __init__(
        self,
        pairs: list[tuple[Any, Any]],
        counted: Iterable[Counted],
        R1R2: Any,
        attrs: dict[str, Any],
        logger: logging.Logger,
    ) -> None:
        self._pairs, self._attrs, self._logger = pairs, attrs, logger
        self._R1R2 = R1R2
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
        elif (plan := self._cheapest()) is None:
            reason = "counting all pairs exactly, which is cheaper than a mesh"
        elif len(self._pairs) > 1 and not self._resolves_randoms(plan):
            plan, reason = None, "counting all pairs exactly: a mesh would blur this survey's shape"
        else:
            split = self._attrs["edges"][plan.split]
            reason = f"counting exactly below {split:g}, and using Nmesh={plan.Nmesh} beyond"
        if self.comm.rank == 0:
            self._logger.info(reason)
        return plan

    def _cheapest(self) -> _Plan | None:
        edges, basis = self._attrs["edges"].astype("f8"), basis_of("db2")
        sizes = [first.csize * second.csize for first, second in self._pairs]
        # Each catalog has a field, or two if it is weighted; and each end of a pair its modes.
        most = min(MOST_CELLS, room(self.comm) * self.comm.size / (4 * (2 * len(self.counted) + 4)))
        bins, extent = self._bins(edges), self.BoxSize
        if not self._periodic:
            extent = numpy.ptp(hull([each.intake.bounds for each in self.counted.values()]), axis=0)
        volumes = bins.volumes
        assert volumes is not None
        shares = volumes.sum(axis=1) / numpy.maximum(extent, bins.reach).prod()
        counting = PAIR * sum(sizes) * numpy.append(0, shares.cumsum())

        best, lowest = None, counting[-1]
        for split in range(len(edges) - 1):
            # The mesh's error in xi is about (cell / r)^4 / 2. The wedge along the line of sight
            # must also be two cells across, to hold the fingers of God.
            cells = 0.75 * (sizes[0] * shares[split] / 2) ** (1 / 8)
            cells = max(cells, 3.5, math.sqrt(2 * bins.Nmu))
            cell = min(edges[split] / cells, numpy.diff(edges[split:]).min() / CELLS_PER_BIN)
            cell = min(cell, max(extent.max(), bins.reach) / 32)
            if (numpy.maximum(extent, bins.reach) / cell).prod() > most:
                continue
            Nmesh, box = cells_for(extent, cell), extent
            if not self._periodic:
                longest = cells_for(SLACK * extent + bins.reach + guard_cells(basis) * cell, cell)
                Nmesh, box = enclosure(extent, bins.reach, longest.max(), basis)
            fine = (4 * bins.reach / cell) ** 3
            cost = counting[split] + len(sizes) * (CELL * Nmesh.prod() + FINE_POINT * fine + 1e8)
            if cost < lowest and Nmesh.prod() <= most:
                best, lowest = _Plan(split, Nmesh, box), cost
        return best

    def _resolves_randoms(self, plan: _Plan) -> bool:
        """Whether RR is smooth from bin to bin, as it is not where a survey's pairs run out."""
        _, number, weight = (x.sum(axis=1) for x in self.counts(*self._pairs[-1], plan))
        edges = self._attrs["edges"][plan.split :].astype("f8")
        density = number / numpy.diff(edges ** (3 if self._attrs["pimax"] is None else 2))
        middles, steps = (edges[1:] + edges[:-1]) / 2, numpy.diff(edges)
        bend = numpy.diff(numpy.diff(density) / numpy.diff(middles)) * steps[1:-1]
        if density.min() <= 0.01 * density.max() or (abs(bend) > 0.2 * density[1:-1]).any():
            return False
        if not self._R1R2:
            return True
        # The mesh's errors in DD and DR do not cancel against an exact RR, so they must be small.
        given = self._R1R2.pairs["wnpairs"].reshape(len(self._attrs["edges"]) - 1, -1).sum(axis=1)
        data, randoms = (a.csize * b.csize for a, b in (self._pairs[0], self._pairs[-1]))
        noise = numpy.sqrt(2 / (number * min(data / randoms, 1)))
        return bool((abs(given[plan.split :] / weight - 1) < noise).all())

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
        weight, moment = self._sums(*weighted, plan)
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

    def _sums(self, a: Projection, b: Projection, plan: _Plan) -> Array:
        """The sums over pairs of their weight, and of that times their separation."""
        bins = self._bins(self._attrs["edges"][plan.split :])
        sums = MeshSums(a.domain, a.basis, bins, los=numpy.eye(3)[self.los])
        with serial_blas():
            lags = sums.lags(a.field, b.field, a.self_pairs if a is b else None, keep_mean=False)
            with collectively(self.comm):
                xi, mean = sums.function(lags), float(self.comm.rank == 0)

                def density(rp: Array, pi: Array) -> Array:
                    return xi.at(rp, pi) + mean

                def moment(rp: Array, pi: Array) -> Array:
                    return density(rp, pi) * (rp if bins.axial else numpy.hypot(rp, pi))

                both = [
                    bins.integrate(PairFunction(f, xi.step, xi.degree)) for f in (density, moment)
                ]
        scale = a.totals.W * b.totals.W / a.domain.volume
        return summed(self.comm, numpy.array(both)) * bins.volumes * scale
