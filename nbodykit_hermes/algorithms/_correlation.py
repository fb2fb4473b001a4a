"""The two-point correlation function."""

from __future__ import annotations

import logging
from functools import partial
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic
from numpy.typing import ArrayLike

from .. import _checks
from .._parallel import serial_blas
from ..catalog._effective import effective_attrs
from ..errors._pair_warning import judged_errors
from ..estimators._edges import with_coupled_poles
from ..estimators._jackknife import jackknife_covariance
from ..estimators._two_point import landy_szalay
from ..pairs._histograms import LineOfSight, countable
from ..plan._inputs import Inputs
from ..plan._pairs import plan_pairs
from ..plan._plan import Plan
from ..plan._survey import SurveyCosts
from ..theory._gaussian import GaussianField
from ..theory._pair_bins import predicted_values
from ..theory._pair_covariance import pair_covariance
from ..windows._axial import AxialWindow
from ..windows._base import Array, describe, rebuild
from ..windows._bins import Bins
from ..windows._filters import Filter, as_filters
from ._binning import choose_bins, choose_los, choose_window
from ._pair_sums import sums_on_mesh, sums_on_shells
from ._pair_tables import make_table, split_values
from ._result import Result
from ._samples import samples_name, with_samples
from ._storage import State

TABLES = ("corr", "poles", "wp")
DEFAULTS = {"shifted": False, "method": "mesh"}  # settings that earlier saved results lack


class FilteredCorrelation(Result):
    """The correlation function of a box or a survey, with each bin a convolution.

    xi_W is the integral of W(x) xi(x) d^3x over distinct pairs. The constructor measures it,
    collectively on the source's ``comm``. The positional arguments are those of ``FFTCorr``.

    Parameters
    ----------
    first, second : CatalogSource, FKPCatalog, DaubechiesMesh or another MeshSource
        With `second`, their cross-correlation; separations point from `first` to `second`.
        An ``FKPCatalog`` stands for data, randoms and ``periodic=False``.
    mode : str
        ``"1d"``; ``"2d"`` for `Nmu` wedges in the absolute value of mu; or ``"projected"``.
    Nmesh, BoxSize : number or three numbers
        By default, those in the source's ``attrs``. With no `Nmesh` there, one is chosen to resolve
        the bins. For a survey, the box is found, and `Nmesh` counts cells along its longest side.
    los : three numbers, "local" or "midpoint"
        The line of sight; by default the z axis of a box. In a survey it points from an observer at
        the origin to each pair's first object, which is the default, or to its midpoint.
    dr, rmin, rmax : float
        Bins as in ``FFTCorr``, with edges ``arange(rmin, rmax, dr)``. By default they are one cell
        wide and reach half the box.
    poles : sequence of int
        The multipoles to measure.
    edges : array_like
        The edges of the bins in r or in rp, in place of `dr`, `rmin` and `rmax`.
    window
        The bins as a radial or an axial window, in place of `edges`.
    filter : TopHat, Gaussian, or a pair of them
        Smooths both objects of each pair. In a pair of filters, either may be None.
    pimax : float
        How far the mode ``"projected"`` reaches along the line of sight.
    randoms1, randoms2 : CatalogSource or DaubechiesMesh
        Randoms for the Landy-Szalay estimator. By default `second` shares `randoms1`.
    shifted1, shifted2 : CatalogSource or DaubechiesMesh
        The displaced randoms S of a reconstruction, for xi = (DD - DS - SD + SS) / RR. A periodic
        box needs no other randoms. By default `second` shares `shifted1`.
    periodic : bool
        False for a survey, which needs randoms.
    exact_below : float or "auto"
        Count the pairs closer than this exactly; ``"auto"`` is four cells.
    jackknife : int
        The number of regions from which to estimate the covariance.
    show_progress : bool
        Draw progress bars on rank 0.
    **mesh_options
        The keyword arguments of `DaubechiesMesh`.

    Attributes
    ----------
    corr : BinnedStatistic
        Columns ``r`` (and ``mu``; or ``rp`` and ``pi``) and ``corr``; for sharp bins also
        ``modes``, their volume in cells.
    poles : BinnedStatistic or None
        Columns ``r``, ``corr_0``, ``corr_2``, ....
    wp : BinnedStatistic or None
        Columns ``rp`` and ``corr``, which is wp.
    jackknife, jackknife_poles, jackknife_wp : BinnedStatistic or None
        ``corr``, ``poles`` and ``wp`` without each ``region`` in turn. They then also have
        ``_error`` columns.

    Notes
    -----
    Beside each value stands a column such as ``corr_mesh_error`` or ``corr_2_mesh_error``, which
    estimates its distance from the exact sum over the same objects. It is 0 for a bin that was
    counted, and NaN for an ordinary mesh, whose objects are unknown.

    Warns
    -----
    ResolutionWarning
        If the mesh's error in some bin exceeds both the Poisson noise and 1% of the value.
    """

    logger = logging.getLogger("FilteredCorrelation")
    corr: BinnedStatistic
    poles: BinnedStatistic | None
    wp: BinnedStatistic | None
    _tables = (*TABLES, "jackknife", "jackknife_poles", "jackknife_wp")
    _shapes = ("window", "filters")
    _statistic = ("mode", "window", "filter", "mesh_filters", "Nmu", "poles", "los")
    _numerics = (
        *Result._numerics,
        "periodic",
        "cross",
        "randoms",
        "shifted",
        "exact_below",
        "jackknife",
    )

    def __init__(
        self,
        first: Any,
        mode: str = "1d",
        Nmesh: ArrayLike | None = None,
        BoxSize: ArrayLike | None = None,
        second: Any = None,
        los: ArrayLike | str | None = None,
        Nmu: int = 5,
        dr: float | None = None,
        rmin: float = 0.0,
        rmax: float | None = None,
        poles: Any = (),
        *,
        edges: ArrayLike | None = None,
        window: Any = None,
        filter: Any = None,
        pimax: float | None = None,
        randoms1: Any = None,
        randoms2: Any = None,
        shifted1: Any = None,
        shifted2: Any = None,
        periodic: bool = True,
        exact_below: float | str | None = None,
        jackknife: int | None = None,
        show_progress: bool = False,
        **mesh_options: Any,
    ) -> None:
        _checks.choice("mode", mode, ["1d", "2d", "projected"])
        mode = "projected" if mode == "1d" and isinstance(window, AxialWindow) else mode
        data = {"first": first, "second": second}
        randoms = {"randoms1": randoms1, "randoms2": randoms2}
        shifted = {"shifted1": shifted1, "shifted2": shifted2}
        inputs = Inputs(data, randoms, Nmesh, BoxSize, periodic, mesh_options, shifted)
        filters = (*as_filters(filter, 2), *inputs.filters)
        spacing: dict[str, Any] = {"dr": dr, "rmin": _checks.number("rmin", rmin), "rmax": rmax}
        bins = choose_bins(
            choose_window(inputs, mode, window, edges, pimax, spacing), mode, Nmu, poles
        )
        direction = choose_los(los, inputs.periodic)
        if inputs.masked and not numpy.allclose(bins.unit[:, 0], 1):
            raise ValueError("with randoms, each bin must have unit integral; normalize the window")
        regions = _checks.regions(jackknife)
        plan, costs = plan_pairs(
            inputs,
            bins,
            filters,
            exact_below,
            los=direction,
            default_los=los is None and (mode != "1d" or any(bins.ells)),
            jackknife=regions or 0,
            slack=(spacing["dr"] or 0) / 2 if rmax is None else 0,
        )

        self.comm = inputs.comm
        self.attrs = {
            "mode": mode,
            **spacing,
            "window": describe(bins.window),
            "filter": [each and describe(each) for each in filters[:2]],
            "los": direction if isinstance(direction, str) else direction.tolist(),
            "Nmu": bins.Nmu,
            "poles": list(bins.ells),
            "pimax": None if pimax is None else float(pimax),
            "periodic": inputs.periodic,
            "exact_below": plan.exact_below or None,
            "jackknife": regions,
        }
        _checks.same_on_ranks(self.comm, self.attrs)
        with serial_blas():
            self._run(inputs, plan, costs, direction, show_progress)

    def _run(
        self, inputs: Inputs, plan: Plan, costs: SurveyCosts | None, los: LineOfSight, show: bool
    ) -> None:
        prepared = inputs.prepare(plan, self.attrs["jackknife"], show)
        self.attrs.update(prepared.attrs)
        # The edges of a survey mix multipoles, so more are measured than were asked for.
        wanted, moving = self._bins, isinstance(los, str)
        bins = with_coupled_poles(wanted, not inputs.auto, moving) if inputs.masked else wanted
        columns = wanted.columns_in(bins)

        # (D - R)^2 and R^2, from a mesh and from counts.
        if costs:
            sums = sums_on_shells(inputs, prepared, costs, bins, los, show)
        else:
            sums = sums_on_mesh(inputs, prepared, plan, bins, self._all_filters, los, show)
        self.attrs["method"] = sums.method

        # xi = (D - R)^2 / R^2, for the whole and without each jackknife region.
        first, second = prepared.tracers
        xi = landy_szalay(sums.counts, first, second, bins, prepared.regions)
        if xi.edges:
            xi.edges.warn_of_gaps(wanted)
        gain = xi.edges.gain[:, columns] if xi.edges else None
        geometry = plan.BoxSize, inputs.periodic, wanted.reach, gain
        self.attrs.update(effective_attrs(prepared.tracers, *geometry))

        # How far xi is from the exact sum over the same objects.
        errors: Any = numpy.nan * wanted.unit, numpy.nan
        if not inputs.ordinary:
            error = sums.error(xi)
            errors = judged_errors(error, xi.values[0], columns, plan.BoxSize, inputs.periodic)
        self._tabulate(xi.values[..., columns], *errors)
        if self.comm.rank == 0:
            self.logger.info("measured xi in %d bins", self.corr.data.size)

    @property
    def window(self) -> Any:
        """The window whose bins were measured."""
        return rebuild(self.attrs["window"])

    @property
    def filters(self) -> tuple[Filter | None, ...]:
        """The filter, or None, of the first and of the second object of a pair."""
        return tuple(each and rebuild(each) for each in self.attrs["filter"])

    @property
    def _bins(self) -> Bins:
        return Bins(self.window, self.attrs["Nmu"], tuple(self.attrs["poles"]))

    @property
    def _all_filters(self) -> tuple[Filter | None, ...]:
        return (*self.filters, *map(rebuild, self.attrs["mesh_filters"]))

    def cov(self, *columns: str, table: str | None = None) -> Array:
        """The jackknife's covariance of these columns, flattened and joined; by default ``corr``.

        A column is ``"corr"``, a multipole such as ``"corr_2"``, or ``"wp"``. In their place,
        `table` names all the columns of ``"corr"``, ``"poles"`` or ``"wp"``, as in `gaussian_cov`.
        """
        if table is not None:
            if columns:
                raise ValueError("name either columns or a table, not both")
            self._main_table(table)
            ells = self.attrs["poles"]
            columns = tuple(f"corr_{ell}" for ell in ells) if table == "poles" else (table,)
        if not self.attrs["jackknife"]:
            raise ValueError("there is no covariance; measure with jackknife=n, or use an Ensemble")
        samples = {}
        for name in TABLES:
            if (rows := getattr(self, samples_name(name))) is not None:
                samples.update({"wp" if name == "wp" else c: rows[c] for c in rows.variables})
        for column in columns:
            _checks.choice("column", column, samples)
        return jackknife_covariance([samples[each] for each in columns or ["corr"]])

    def gaussian_cov(
        self,
        power: Any,
        b1: Any = 1,
        f: float = 0,
        *,
        table: str | None = None,
        nbar: Any = None,
        volume: float | None = None,
    ) -> Array:
        """The covariance of a table, for a Gaussian field with shot noise, in the order of `cov`.

        It carries this measurement's window, filters and mesh, and the edges of a survey.

        Parameters
        ----------
        power, b1, f
            As in `predict`. `power` has no shot noise in it.
        table : str
            ``"corr"``, the default; ``"wp"``; or ``"poles"``, for all the multipoles in turn.
        nbar : number, or a pair of them
            One over the shot noise; by default ``attrs["effective_nbar"]``.
        volume : float
            By default ``attrs["effective_volume"]``. The covariance is proportional to 1 / volume.
        """
        self._main_table(table := "corr" if table is None else table)
        blurred = self.attrs.get("method", "mesh") != "mesh" and not any(self._all_filters)
        if blurred and not countable(self._bins, self._bins.reach):
            raise ValueError(
                "about this line of sight, the noise of bins of no width is unknown; give them a "
                "width or a filter, or use jackknife=n"
            )
        field = GaussianField.of(self.attrs, 2, b1, f, nbar, volume)
        return pair_covariance(power, field, self._bins, self._all_filters, self.attrs, table)

    def predict(
        self,
        power: Any,
        b1: Any = 1,
        f: float = 0,
        *,
        mesh: bool = True,
        box: bool = False,
        table: str = "corr",
    ) -> BinnedStatistic:
        """The mean of this measurement for a spectrum (b1 + f mu^2)^2 P, shaped like `table`.

        `power` is a P(k) or a P(k, mu), and `b1` may be a pair for a cross-correlation. The
        prediction carries the same window and filters and, unless `mesh` is False, the mesh's
        response. With `box`, the field has only the modes of the periodic box, as in a simulation.
        """
        self._main_table(table)
        pair = b1 if isinstance(b1, list | tuple) and len(b1) == 2 else (b1, b1)
        biases = _checks.number("b1", pair[0]), _checks.number("b1", pair[1])
        f, bins, wedges = _checks.number("f", f), self._bins, self.attrs["mode"] == "2d"
        flags = {"mesh": _checks.flag("mesh", mesh), "box": _checks.flag("box", box)}
        values = predicted_values(power, biases, f, bins, self._all_filters, self.attrs, **flags)
        columns = split_values(bins, wedges, values)[table]
        errors = ["mesh_error", *["error"] * bool(self.attrs["jackknife"])]
        columns.update({f"{name}_{e}": 0 * each for e in errors for name, each in columns.items()})
        return make_table(table, bins, wedges, columns, {**self.attrs, "b1": b1, "f": f, **flags})

    def __setstate__(self, state: State) -> None:
        super().__setstate__({**state, "attrs": {**DEFAULTS, **state["attrs"]}})

    def _tabulate(self, values: Array, error: Array, wp_error: Array) -> None:
        """Make the tables from the values for the whole sample, and without each region."""
        bins, wedges = self._bins, self.attrs["mode"] == "2d"
        errors = split_values(bins, wedges, error)
        if "wp" in errors:
            errors["wp"]["corr"][:] = wp_error
        for name in self._tables:
            setattr(self, name, None)
        for name, samples in split_values(bins, wedges, values).items():
            make = partial(make_table, name, bins, wedges, attrs=self.attrs)
            whole = {key: each[0] for key, each in samples.items()}
            whole.update({f"{key}_mesh_error": each for key, each in errors[name].items()})
            vars(self).update(with_samples(name, make, whole, samples))
