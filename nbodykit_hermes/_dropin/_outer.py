"""The counts of a drop-in pair counter in the bins that come from the mesh."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy

from .._parallel import collectively, serial_blas, summed
from ..catalog._catalog import Catalog
from ..catalog._census import hull
from ..catalog._tracer import Tracer
from ..errors._pairs import MeshError, mesh_error
from ..estimators._two_point import BinnedXi
from ..mesh._basis import basis_of
from ..mesh._domain import Domain
from ..mesh._fields import Fields
from ..mesh._pmesh import particle_mesh
from ..pairs._mesh import MeshPairs
from ..plan._plan import Memory, Plan
from ..plan._split import ErrorsWithCells, Split
from ..windows._axial import Annuli
from ..windows._base import Array
from ..windows._bins import Bins, PairFunction
from ..windows._radial import Shell
from ._catalogs import Counted


class OuterCounts:
    """The counts of the outer bins for all the pairs of catalogs of one measurement.

    They share one mesh, so that its errors cancel between data and randoms. The data come first in
    `pairs`, and the randoms last. Unless the objects are known to have `filled` the box, they may
    be a survey's.
    """

    def __init__(
        self,
        pairs: list[tuple[Any, Any]],
        counted: Iterable[Counted],
        attrs: dict[str, Any],
        logger: logging.Logger,
        filled: bool = False,
    ) -> None:
        self._filled = filled
        self._pairs, self._attrs, self._logger = pairs, attrs, logger
        self.comm = pairs[0][0].comm
        #: The checked copies, by the id of each catalog in `pairs`.
        self.counted = {id(each.catalog): each for each in counted}
        #: The line of sight and the box, as the first counter has worked them out.
        self.los = 2
        self.BoxSize: Array = numpy.ones(3)
        self._counts: dict[tuple[int, int], tuple[Array, Array, Array]] = {}

    def _bins(self, split: int = 0) -> Bins:
        edges, pimax = self._attrs["edges"][split:].astype("f8"), self._attrs["pimax"]
        if pimax is None:
            return Bins(Shell(edges[:-1], edges[1:]), self._attrs["Nmu"] or 1)
        return Bins(Annuli(edges, numpy.linspace(0, pimax, int(pimax + 1))))

    @cached_property
    def plan(self) -> Plan | None:
        """The cheapest split that stays within Poisson noise; None to count everything."""
        mode = self._attrs["mode"]
        if mode == "angular" or (mode != "1d" and "position" not in self._attrs):
            if self.comm.rank == 0:
                self._logger.info("using nbodykit's own counter for the mode %r", mode)
            return None
        return self._logged(self._on_mesh())

    def _on_mesh(self) -> Plan | None:
        periodic = self._attrs.get("periodic", False)
        bounds = hull([each.objects.bounds for each in self.counted.values()])
        extent = self.BoxSize if periodic else numpy.ptp(bounds, axis=0)
        sizes = [first.csize * second.csize for first, second in self._pairs]
        # Each catalog has a field, or two if it is weighted; and a pair count two Fourier fields.
        memory = Memory(2 * len(self.counted) + 4)
        return Split(self.comm, self._bins(), extent, periodic, sizes, memory).plan(self._attempt)

    def _logged(self, plan: Plan | None) -> Plan | None:
        if self.comm.rank == 0:
            self._logger.info(
                f"counting exactly below {plan.exact_below:g}, and using Nmesh={plan.Nmesh} beyond"
                if plan
                else "counting all pairs exactly, which is cheaper than a mesh that is fine enough"
            )
        return plan

    def split(self, plan: Plan | None) -> int:
        """The number of inner bins that a plan leaves to be counted."""
        inner = self._attrs["edges"][:-1]
        return int((inner < plan.exact_below).sum()) if plan else len(inner)

    def counts(self, first: Any, second: Any) -> tuple[Array, Array, Array]:
        """The mean separation, the number and the weight of the ordered pairs in each outer bin."""
        return self._counts[id(first), id(second)]

    def _attempt(self, plan: Plan) -> ErrorsWithCells:
        """Make all the counts on a plan's mesh, and measure their error."""
        domain = Domain(particle_mesh(self.comm, plan.Nmesh, plan.BoxSize, "f4"))
        engine = MeshPairs(Fields(domain, basis_of("db2")), los=numpy.eye(3)[self.los])
        bins, errors = self._bins(self.split(plan)), []
        for first, second in self._pairs:
            a, b = self.counted[id(first)], self.counted[id(second)]
            with serial_blas():
                (weight, moment), error = self._sums(engine, a.objects, b.objects, bins, judge=True)
                if all(each.objects.totals.common_weight for each in (a, b)):
                    factor = math.prod(x.objects.totals.N / x.objects.totals.W for x in (a, b))
                    number, moment = factor * weight, factor * moment
                else:
                    (number, moment), _ = self._sums(engine, a.unweighted, b.unweighted, bins)
            some = number >= 0.5
            mean = moment / numpy.where(some, number, numpy.inf)
            self._counts[id(first), id(second)] = mean, numpy.rint(number) * some, weight * some
            errors.append(error)

        def in_sigma(cell: Array) -> Array:
            data, pairs = errors[0]
            noise = numpy.sqrt(data.model.poisson_variance(data.cell) * pairs)
            parts = numpy.array([error.with_cells(cell) for error, _ in errors])
            # The estimator takes the pairs of data and randoms twice, if they are a single count.
            parts[1:-1] *= 2 if len(parts) == 3 else 1
            return numpy.linalg.norm(parts, axis=0) / noise.clip(1e-150)

        return in_sigma

    def _sums(
        self, engine: MeshPairs, a: Catalog, b: Catalog, bins: Bins, judge: bool = False
    ) -> tuple[Array, Any]:
        """The sums over pairs of their weight, and of that times their separation.

        With `judge`, also the `MeshError` of the first, and those pairs over uniform ones.
        """
        first, fields, integrals = Tracer(a), engine.fields, engine.integrals(bins)
        second = first if b is a else Tracer(b)
        own = engine.self_pairs(first.excess, second.excess)
        lags = integrals.lags(fields.of(first.excess), fields.of(second.excess), own, False)
        with collectively(self.comm):
            xi, mean = integrals.function(lags)(()), float(self.comm.rank == 0)

            def density(rp: Array, pi: Array) -> Array:
                return xi.at(rp, pi) + mean

            def moment(rp: Array, pi: Array) -> Array:
                return density(rp, pi) * (rp if bins.axial else numpy.hypot(rp, pi))

            both = [bins.integrate(PairFunction(f, xi.step, xi.degree)) for f in (density, moment)]
        means = summed(self.comm, numpy.array(both))
        error: tuple[MeshError, Array] | None = None
        if judge:
            pairs, checks = means[0].clip(0), integrals.checked(lags)
            # Where objects fill only part of the box, all variances grow with their pairs.
            gain = None if self._filled else pairs
            error = (
                mesh_error((first, second), integrals, checks, BinnedXi(means[:1] - 1), gain),
                pairs,
            )
        return means * bins.volumes * a.totals.W * b.totals.W / fields.domain.volume, error
