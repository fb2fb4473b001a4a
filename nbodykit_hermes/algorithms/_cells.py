"""Counts in cells."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic
from numpy.typing import ArrayLike

from .. import _checks
from .._parallel import serial_blas
from .._plots import _cells as _cells_plots
from .._tables import table_like
from ..catalog._tracer import Tracer
from ..cells import _checks as checks
from ..cells._fields import CellFields
from ..cells._sums import CellSums, Nodes, count
from ..errors._cells import Recount, check_mesh
from ..estimators._moments import distinct_shares
from ..harmonics._primaries import Group, ObjectPrimaries, Primaries
from ..plan._cells import plan_cells
from ..plan._inputs import Inputs
from ..plan._plan import Plan
from ..theory._cells import cell_cumulants
from ..theory._sampling import PowerFunction
from ..theory._three_point import checked_bias
from ..windows._base import describe, rebuild
from ..windows._filters import Filter, as_filter
from ._cell_tables import make_tables, measured_columns, reduced
from ._result import Result


class CountsInCells(Result):
    """The distribution of the density 1 + delta in cells, in a box or a survey.

    The constructor measures it, collectively on the source's ``comm``.

    Parameters
    ----------
    source : CatalogSource, FKPCatalog or DaubechiesMesh
        An ``FKPCatalog`` stands for data, `randoms` and ``periodic=False``.
    filter : TopHat or Gaussian
        The cell.
    Nmesh, BoxSize : number or three numbers
        By default, those in the source's ``attrs``. With no `Nmesh` there, one is chosen to resolve
        the cell. A survey's box is found, and `Nmesh` counts cells along its longest side.
    edges : array_like
        The bins of the PDF, in 1 + delta. By default, 20 a decade from 0.01 to 100.
    centers : str
        ``"volume"`` puts cells everywhere. ``"objects"`` puts one on each object, with that
        object's weight, and does not count the object itself.
    randoms : CatalogSource or DaubechiesMesh
        They give each cell's expected count.
    periodic : bool
        False for a survey, which needs randoms.
    seed : int
        Fixes the result, for any number of ranks and threads and any order of rows.
    separation : float
        Also measure pairs of cells whose centers are this far apart. They must not overlap.
    completeness : float
        With randoms, the least share of a cell that must be in the survey; by default 0.9.
    show_progress : bool
        Draw progress bars on rank 0.
    **mesh_options
        The keyword arguments of `DaubechiesMesh`.

    Attributes
    ----------
    pdf : BinnedStatistic
        Over ``density``: ``density``, ``pdf``, and ``cdf`` at each bin's upper edge. They are of
        the mesh's smoothed counts, shot noise included.
    moments : BinnedStatistic
        Over ``order``, 1 to 4: ``order``; ``moment`` and ``cumulant`` of 1 + delta without shot
        noise; ``raw_moment`` and ``raw_cumulant`` with it; and ``S``, which is ``cumulant`` over
        the variance to the power ``order`` - 1.
    joint : BinnedStatistic or None
        Over ``density1`` and ``density2``: those, and ``pdf``.
    correlators : BinnedStatistic or None
        Over ``pair``: the orders ``p`` and ``q``, ``cumulant``, ``raw_cumulant``, and ``C``, which
        is ``cumulant`` over that of (1, 1) and over the variance to the power p + q - 2.

    Notes
    -----
    Each measured column has a companion, such as ``cumulant_mesh_error``. It estimates how far the
    value is from that of exact counts, by counting a sample of the cells again, object by object.

    Warns
    -----
    ResolutionWarning
        If the mesh's error of a cumulant, of one cell or of two, exceeds both its Poisson noise
        and 1% of its value.
    UserWarning
        If a cell holds too few objects or randoms for the PDF to be that of literal counts.
    """

    logger = logging.getLogger("CountsInCells")
    pdf: BinnedStatistic
    moments: BinnedStatistic
    joint: BinnedStatistic | None
    correlators: BinnedStatistic | None
    _tables = _main_tables = ("moments", "pdf", "joint", "correlators")
    _shapes = ("filter",)
    _statistic = ("filter", "centers", "separation", "edges")
    _numerics = (*Result._numerics, "periodic", "randoms", "completeness")

    def __init__(
        self,
        source: Any,
        filter: Any,
        Nmesh: ArrayLike | None = None,
        BoxSize: ArrayLike | None = None,
        *,
        edges: ArrayLike | None = None,
        centers: str = "volume",
        randoms: Any = None,
        periodic: bool = True,
        seed: int = 0,
        separation: float | None = None,
        completeness: float | None = None,
        show_progress: bool = False,
        **mesh_options: Any,
    ) -> None:
        filter = as_filter(filter)
        _checks.choice("centers", centers, ["volume", "objects"])
        separation = checks.checked_separation(separation, filter)
        sources = {"source": source}, {"randoms": randoms}
        inputs = Inputs(*sources, Nmesh, BoxSize, periodic, mesh_options)
        self.attrs = {
            "filter": describe(filter),
            "edges": checks.checked_edges(edges, joint=separation is not None),
            "centers": centers,
            "separation": separation,
            "completeness": checks.checked_completeness(
                completeness, inputs.sources.get("randoms")
            ),
            "seed": _checks.integer("seed", seed, 0),
        }
        inputs.require_objects("the cell as filter=")
        plan = plan_cells(inputs, filter, centers, separation)

        self.comm = inputs.comm
        _checks.same_on_ranks(self.comm, self.attrs)
        with serial_blas():
            self._run(inputs, plan, filter, show_progress)

    def _run(self, inputs: Inputs, plan: Plan, filter: Filter, show: bool) -> None:
        prepared, attrs = inputs.prepare(plan, None, show), self.attrs
        (tracer,), domain, separation, seed = *prepared[:2], attrs["separation"], attrs["seed"]
        attrs.update(prepared.attrs, periodic=inputs.periodic)
        checks.require_objects(tracer)
        shares = distinct_shares(tracer.data.totals)

        # The filtered density and its powers, summed over cells on a lattice or on the objects.
        primaries: Primaries
        if attrs["centers"] == "objects":
            primaries = ObjectPrimaries(domain, [Group.streamed(tracer.data, domain)], None, seed)
            shares = shares[1:]  # the primary is one more distinct object
        else:
            primaries = Nodes(domain, filter._radius, seed)
        settings = primaries.kind, primaries.reach + (separation or 0), attrs["completeness"], seed
        fields = CellFields(tracer, prepared.fields, filter, *settings)
        sums = count(fields, primaries, attrs["edges"], separation, show)
        self._summarize(tracer, filter, domain.volume, sums[0], sums[1:])

        # The PDF and the cumulants, with their errors from exact counts in a sample of the cells.
        columns = partial(measured_columns, edges=attrs["edges"], shares=shares)
        recount = Recount(fields, primaries, sums, separation)
        tables = make_tables(columns(sums), recount.errors(columns), attrs)
        self.pdf, self.moments, *pairs = tables
        self.joint, self.correlators = pairs or (None, None)
        noise = recount.poisson_noise(tracer.mean**2 / tracer.data.totals.m2)
        check_mesh(filter, domain, tables[1::2], noise)
        if self.comm.rank == 0:
            self.logger.info("counted in %d cells of %s", attrs["cells"], filter)

    @property
    def filter(self) -> Filter:
        """The filter that is the shape of a cell."""
        return as_filter(rebuild(self.attrs["filter"]))

    @property
    def variance(self) -> float:
        """The variance of delta, without shot noise."""
        return float(self.moments["cumulant"][1])

    @property
    def S3(self) -> float:
        """The third cumulant over the square of the variance, without shot noise."""
        return float(self.moments["S"][2])

    @property
    def S4(self) -> float:
        """The fourth cumulant over the cube of the variance, without shot noise."""
        return float(self.moments["S"][3])

    def predict(
        self,
        power: PowerFunction,
        b1: float = 1,
        b2: float = 0,
        bs2: float = 0,
        *,
        table: str = "moments",
    ) -> BinnedStatistic:
        """The variance and the tree-level S3, as ``cumulant`` and ``S`` over the orders 1 to 4.

        The bias is that of `theory.three_point`. Order 4 is not predicted, and is NaN.
        """
        if table != "moments":
            raise ValueError(f"only table='moments' is predicted, not {table!r}")
        if self.attrs["centers"] != "volume":
            raise ValueError(
                "only centers='volume' is predicted; the mean density about objects is "
                "1 + b1**2 * theory.correlation(power, ThinShell(0), (None, filter))"
            )
        bias = checked_bias(b1, b2, bs2)
        kappa = numpy.array([1, *cell_cumulants(power, self.filter, bias), math.nan])
        columns = {"order": self.moments["order"], "cumulant": kappa, "S": reduced(kappa)}
        return table_like(self.moments, columns, {**self.attrs, **bias})

    def plot(
        self, ax: Any = None, theory: Any = None, *, table: str | None = None, **options: Any
    ) -> Any:
        """Draw the PDF, or another `table`, and return the matplotlib axes.

        With a `theory` of the moments, such as a P(k), those are drawn by default. The arguments
        are otherwise those of `FilteredCorrelation.plot`.
        """
        models = theory.values() if isinstance(theory, Mapping) else [theory]
        moments = any(callable(each) or getattr(each, "dims", 0) == ["order"] for each in models)
        return super().plot(ax, theory, table=table or ("moments" if moments else "pdf"), **options)

    def _draw(self, table: BinnedStatistic, *arguments: Any) -> Any:
        return _cells_plots.draw(table, *arguments)

    def _main_column(self, table: BinnedStatistic) -> str:
        return _cells_plots.main_column(table)

    def _summarize(
        self, tracer: Tracer, filter: Filter, volume: float, single: CellSums, pairs: list[CellSums]
    ) -> None:
        """Record the number of cells and their mean count, and warn if the PDF suffers from it."""
        for name, sums in zip(("cell", "pair of cells"), (single, *pairs), strict=False):
            if not (sums.products[2] > 0).all():
                raise ValueError(
                    f"no {name} of {filter} is complete and holds enough randoms; use more "
                    "randoms, or a smaller filter, separation or completeness"
                )
        weight, volume = single.histogram.sum(), volume / single.expected
        objects = checks.objects_in_cell(filter, tracer.data, volume)
        randoms = checks.objects_in_cell(filter, tracer.randoms, volume) if tracer.randoms else None
        below, above = single.histogram[[0, -1]] / weight
        self.attrs.update(cells=int(single.counts[0]), mean_count=objects)
        self.attrs.update(below=float(below), above=float(above))
        checks.check_pdf(filter, objects, randoms, single.counts[1] / weight)
