"""The three-point correlation function."""

from __future__ import annotations

import copy
import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic
from numpy.typing import ArrayLike

from .. import _checks
from .._parallel import serial_blas
from .._plots._maps import draw_map
from .._tables import table_at, table_like
from ..errors._triplets import EXACT, MeshError, mesh_error
from ..estimators._jackknife import jackknife_covariance
from ..estimators._three_point import TwoPointTerms, check_jackknife, szapudi_szalay
from ..harmonics._sampling import Sampled
from ..plan._inputs import Inputs
from ..plan._sources import by_vertex
from ..plan._triplets import (
    TripletPlan,
    check_catalogs,
    plan_triplets,
    require_filters,
)
from ..theory import _three_point
from ..theory._sampling import PowerFunction
from ..theory._three_point import corr_columns, triangle_table
from ..triplets._angles import Angles
from ..triplets._counts import Configuration
from ..triplets._exact import ExactTriplets
from ..triplets._mesh import MeshTriplets
from ..windows._base import Array, rebuild
from ..windows._filters import Filter
from ..windows._triangle import Triangles
from ._radial_bins import refuse_mesh
from ._result import Result
from ._samples import samples_name, with_samples
from ._storage import State

ROTATIONS = 2000  # as in Yue et al. 2024
MESH_ONLY = ("Nmesh", "wavelet", "dtype")
# Settings that the earliest saved results lack.
DEFAULTS = {"periodic": True, "cross": False, "randoms": False, "shifted": False, "jackknife": None}
# The default says that it is the wrong tool if it takes so many times as long as exact sums, and
# more than so many core-seconds.
SLOWER, NOTICED = 4, 0.8


class _Default(str):
    """A string that can be told from an equal one that the user has passed."""


DEFAULT_METHOD = _Default("mesh")


class TriSphere3PCF(Result):
    """The three-point function of a box or a survey, with a filter at each vertex.

    zeta is the mean of delta_1 delta_2 delta_3 over positions and orientations, for three distinct
    objects, and Q = zeta / (xi_12 xi_13 + xi_12 xi_23 + xi_13 xi_23). The constructor measures
    them, collectively on the source's ``comm``.

    Parameters
    ----------
    source : CatalogSource, FKPCatalog or DaubechiesMesh
        An ``FKPCatalog`` stands for data, `randoms` and ``periodic=False``.
    r12, r13 : float or increasing sequence
        The sides that meet at the first vertex. With a sequence, each r12 goes with each r13.
    theta : int or array_like
        The angles between them in radians, or a count of angles from 0 to pi inclusive.
    filter : TopHat, Gaussian, or a sequence with one for each sphere
        A filter's radius may be an array, with an entry for each of its sphere's sides. If that is
        the only filter, the first vertex gets its smallest radius.
    spheres : int
        3 filters every vertex. 2 puts the first vertex, unfiltered, on the objects.
    Nmesh, BoxSize : number or three numbers
        By default, those in the source's ``attrs``. With no `Nmesh` there, one is chosen to resolve
        the filters. A survey's box is found, and `Nmesh` counts cells along its longest side.
    second, third : CatalogSource or DaubechiesMesh
        The catalogs at the ends of `r12` and `r13`. Each is `source` by default.
    randoms : CatalogSource, DaubechiesMesh, or a sequence with one for each vertex
        Randoms for the estimator of Szapudi and Szalay.
    shifted : CatalogSource, DaubechiesMesh, or a sequence with one for each vertex
        The displaced randoms S of a reconstruction, for zeta = (D - S)^3 / R^3.
    periodic : bool
        False for a survey, which needs randoms.
    method : str
        ``"mesh"`` reads the field on two spheres around each primary, for all angles at once.
        ``"montecarlo"`` turns each triangle at random, as Yue et al. 2024 do; it is far slower.
        ``"direct"`` sums over each primary's neighbors, with no mesh.
        ``"auto"``, which most users should pass, takes whichever of ``"mesh"`` and ``"direct"``
        reaches the default accuracy sooner, and records it in ``attrs["method"]``.
    sampling : float
        Scales the work. The sampling error falls as its square root. The mesh puts its primaries on
        a random part of a dense catalog, and that error includes the effect.
    Nrot : int
        The number of rotations of ``"montecarlo"``; by default 2000 times `sampling`.
    lmax : int
        The highest multipole. By default it resolves the filters.
    seed : int
        Fixes the result, for any number of ranks and threads and any order of rows.
    jackknife : int
        The number of regions from which to estimate the covariance.
    show_progress : bool
        Draw progress bars on rank 0.
    **mesh_options
        The keyword arguments of `DaubechiesMesh`. Its `dtype` also sets the precision of exact
        sums, which is otherwise double, unless they take long.

    Attributes
    ----------
    corr : BinnedStatistic
        Over ``theta``: ``theta``, ``r23``, ``zeta``, ``zeta_H``, ``Q``, and two errors for each of
        zeta and Q. ``zeta_sampling_error`` and ``Q_sampling_error`` are the scatter over seeds.
        ``zeta_mesh_error`` and ``Q_mesh_error`` estimate the distance from the exact sum over the
        same objects, that scatter included, and are 0 for ``"direct"``. Neither is cosmic variance.
    poles : BinnedStatistic
        Over ``ell``: ``ell``, ``zeta``, ``zeta_sampling_error`` and ``zeta_mesh_error``, where
        zeta(theta) is the sum of zeta_ell P_ell(cos theta).
    convergence : BinnedStatistic or None
        For ``"montecarlo"``, over ``Nrot`` and ``theta``: ``Q`` from the first ``Nrot`` rotations.
    jackknife, jackknife_poles : BinnedStatistic or None
        ``corr`` and ``poles`` without each ``region`` in turn. They then have ``_error`` columns.

    With sequences of sides, each table is over ``r12`` and ``r13`` too.

    Warns
    -----
    ResolutionWarning
        If the mesh's error exceeds both the Poisson noise and 1% of zeta or Q, or if `lmax` does
        not resolve the filters.
    UserWarning
        If zeta_H is lost in its shot noise, so that Q means nothing; or if the default method is
        much slower than exact sums would be.
    """

    logger = logging.getLogger("TriSphere3PCF")
    corr: BinnedStatistic
    poles: BinnedStatistic
    convergence: BinnedStatistic | None
    jackknife: BinnedStatistic | None
    jackknife_poles: BinnedStatistic | None
    _tables = ("corr", "poles", "convergence", "jackknife", "jackknife_poles")
    _statistic = ("r12", "r13", "theta", "filter", "spheres")
    _numerics = (*Result._numerics, "method", "lmax", "sampling", "Nrot", *DEFAULTS)

    def __init__(
        self,
        source: Any,
        r12: ArrayLike,
        r13: ArrayLike,
        theta: int | ArrayLike = 20,
        *,
        filter: Any,
        spheres: int = 3,
        Nmesh: ArrayLike | None = None,
        BoxSize: ArrayLike | None = None,
        second: Any = None,
        third: Any = None,
        randoms: Any = None,
        shifted: Any = None,
        periodic: bool = True,
        method: str = DEFAULT_METHOD,
        sampling: float = 1.0,
        Nrot: int | None = None,
        lmax: int | None = None,
        seed: int = 0,
        jackknife: int | None = None,
        show_progress: bool = False,
        **mesh_options: Any,
    ) -> None:
        triangles = Triangles.from_arguments(r12, r13, theta, filter, spheres)
        require_filters(triangles, spheres)
        effort = _effort(method, spheres, sampling, Nrot, seed)
        effort["jackknife"] = _checks.regions(jackknife)
        if method == "direct":
            refuse_mesh({"Nmesh": Nmesh, **mesh_options})
        data = {"source": source, "second": second, "third": third}
        randoms, shifted = by_vertex(randoms), by_vertex(shifted, "shifted")
        inputs = Inputs(data, randoms, Nmesh, BoxSize, periodic, mesh_options, shifted)
        inputs.require_objects("the filters of the spheres as filter=")

        self.comm = inputs.comm
        self.attrs = {**triangles.attrs, "spheres": int(spheres), "lmax": lmax, **effort}
        _checks.same_on_ranks(self.comm, self.attrs)
        dtype = inputs.precision if "dtype" in mesh_options else None
        plan = plan_triplets(inputs, triangles, lmax, effort, dtype)
        self.attrs.update(lmax=plan.lmax, periodic=inputs.periodic, auto=method == "auto")
        self._use(plan.method, plan.reason)
        with serial_blas():
            warning = self._run(inputs, plan, triangles, show_progress)
        _advise(plan, warning, default=method is DEFAULT_METHOD)

    def _run(
        self, inputs: Inputs, plan: TripletPlan, triangles: Triangles, show: bool
    ) -> Callable[[str], None] | None:
        """Measure, and return any `MeshError.warning`."""
        prepared = inputs.prepare(plan, self.attrs["jackknife"], show)
        tracers, domain, fields, regions, attrs = prepared
        check_catalogs(triangles, tracers)
        as_multipoles = plan.method != "montecarlo"
        angles = Angles(triangles.theta, plan.lmax, plan.degree, as_multipoles, inputs.masked)
        while True:
            direct = self.attrs["method"] == "direct"
            self.attrs.update(attrs, **dict.fromkeys(MESH_ONLY if direct else ()))
            cell, dtype = 0 if direct else domain.cell.min(), plan.exact_dtype
            settings = Configuration(
                tracers, triangles, angles, regions, cell, self.attrs, show, dtype
            )

            # (D - R)^3 and R^3 over distinct triplets, and the pairs on each side.
            mesh = None if direct else MeshTriplets(settings, prepared.fields)
            counts = (mesh or ExactTriplets(settings, domain, fields)).counts()
            self.attrs["centers"] = counts.primaries

            # zeta = (D - R)^3 / R^3, and Q = zeta / (xi_12 xi_13 + xi_12 xi_23 + xi_13 xi_23).
            terms = TwoPointTerms(settings, counts.pairs, domain.volume)
            zeta = szapudi_szalay(settings, counts, terms.xi)

            # How far zeta and Q are from the exact sums over the same objects.
            error = mesh_error(mesh, terms, zeta) if mesh else EXACT
            if not (error.warning and self.attrs["auto"] and plan.can_fall_back):
                break
            self._use("direct", "the mesh's error exceeded the default accuracy")
        self._tabulate(triangles, angles, zeta.values, terms.zeta_H, error)
        check_jackknife(settings, counts, terms.xi, zeta)
        terms.warn_if_lost()
        if self.comm.rank == 0:
            self.logger.info("measured zeta of %d x %d sides", *triangles.shape)
        return error.warning

    def _use(self, method: str, reason: str) -> None:
        """Record the engine, and log the `reason` if it was chosen automatically."""
        self.attrs["method"] = str(method)
        if method == "direct" and self.attrs["spheres"] == 2:  # which is exact
            self.attrs["sampling"] = 1.0
        if self.attrs["auto"] and self.comm.rank == 0:
            self.logger.info("using method=%r: %s", method, reason)

    @property
    def filters(self) -> tuple[Filter | None, ...]:
        """The filter of each vertex; the first is None for two spheres."""
        return tuple(each and rebuild(each) for each in self.attrs["filter"])

    def predict(
        self,
        power: PowerFunction,
        b1: float = 1,
        b2: float = 0,
        bs2: float = 0,
        f: float = 0,
        *,
        table: str = "corr",
    ) -> BinnedStatistic:
        """Tree-level theory for these triangles and filters, shaped like ``corr`` or ``poles``.

        The arguments are those of `theory.three_point`: with a growth rate `f`, the prediction is
        in redshift space, averaged over orientations. Where the measured zeta ends at ``lmax``, so
        does the predicted one. The columns of errors are zero.
        """
        measured = self._main_table(table)
        bias, attrs = _three_point.checked_bias(b1, b2, bs2, f), self.attrs
        triangles = Triangles.from_attrs(attrs)
        if table == "poles":
            columns = _three_point.poles(power, triangles, bias, attrs["lmax"])
        else:
            lmax = None if attrs["method"] == "montecarlo" else attrs["lmax"]
            columns = _three_point.corr(power, triangles, bias, lmax)
        for name in measured.variables:
            known = numpy.zeros(measured.shape) if name.endswith("_error") else measured[name]
            columns[name] = columns.pop(name, known).reshape(measured.shape)
        return table_like(measured, columns, {**attrs, **bias})

    def plot(
        self, ax: Any = None, theory: Any = None, *, table: str | None = None, **options: Any
    ) -> Any:
        """Draw Q, or with ``table="poles"`` the multipoles, and return the matplotlib axes.

        For sequences of sides, draw the multipole ``ell=`` (0 by default) over r12 and r13, with
        theory as contours. The arguments are otherwise those of `FilteredCorrelation.plot`.
        """
        grid = "r12" in self.corr.dims
        if "ell" in options and not grid:
            raise ValueError("ell chooses the map of a grid of sides; for one, use table='poles'")
        return super().plot(ax, theory, table=table or ("poles" if grid else "corr"), **options)

    def _draw(self, table: BinnedStatistic, *arguments: Any) -> Any:
        return (draw_map if "r12" in table.dims else super()._draw)(table, *arguments)

    def cov(self, column: str | None = None, table: str = "corr") -> Array:
        """The jackknife's covariance of a flattened column: by default Q, or zeta of ``poles``."""
        self._main_table(table)
        samples = getattr(self, samples_name(table))
        if samples is None:
            raise ValueError("there is no covariance; measure with jackknife=n, or use an Ensemble")
        column = column or ("Q" if table == "corr" else "zeta")
        _checks.choice("column", column, samples.variables)
        return jackknife_covariance([samples[column]])

    def pick(self, r12: float, r13: float) -> TriSphere3PCF:
        """The result for one pair of the sides, as if it had been measured alone."""
        triangles, index = Triangles.from_attrs(self.attrs).pick(r12, r13)
        one = copy.copy(self)
        one.attrs, one.comm = {**self.attrs, **triangles.attrs}, self.comm
        for name in self._tables:
            if (table := getattr(self, name)) is not None:
                setattr(one, name, table_at(table, index, one.attrs))
        return one

    def _tabulate(
        self, triangles: Triangles, angles: Angles, zeta: Sampled, zeta_H: Array, error: MeshError
    ) -> None:
        at_angles, poles = angles.split(zeta.samples)
        noise = [numpy.linalg.norm(each, axis=0) for each in angles.split(zeta.deviations)]
        corr = corr_columns(triangles, at_angles[0], zeta_H[0])
        corr.update(zeta_sampling_error=noise[0], Q_sampling_error=noise[0] / abs(zeta_H[0]))
        # Where a value is NaN, so is its error.
        corr.update(
            zeta_mesh_error=error.zeta + 0 * corr["zeta"], Q_mesh_error=error.Q + 0 * corr["Q"]
        )
        multipoles = {"zeta": poles[0], "zeta_sampling_error": noise[1]}
        multipoles["zeta_mesh_error"] = error.poles + 0 * poles[0]
        theta, ell = {"theta": triangles.theta}, {"ell": angles.ell}
        tables: dict[str, Any] = {
            "corr": (theta, corr, {"zeta": at_angles, "zeta_H": zeta_H, "Q": at_angles / zeta_H}),
            "poles": (ell, multipoles, {"zeta": poles}),
        }
        self.convergence = self.jackknife = self.jackknife_poles = None
        for name, (coords, columns, samples) in tables.items():
            make = partial(triangle_table, triangles, coords, attrs=self.attrs)
            vars(self).update(with_samples(name, make, columns, samples))
        if zeta.running is not None:
            Nrot, running = numpy.arange(1, len(zeta.running) + 1), angles.split(zeta.running)[0]
            columns = {"Q": numpy.moveaxis((at_angles[0] + running) / zeta_H[0], 0, 2)}
            self.convergence = triangle_table(
                triangles, {"Nrot": Nrot, **theta}, columns, self.attrs
            )

    def __setstate__(self, state: State) -> None:
        tables = {"jackknife": None, "jackknife_poles": None, **state["tables"]}
        super().__setstate__({"attrs": {**DEFAULTS, **state["attrs"]}, "tables": tables})


def _advise(plan: TripletPlan, warning: Callable[[str], None] | None, default: bool) -> None:
    """Give one warning if the mesh was too coarse; or, if it was the `default`, much too slow."""
    if warning:
        exact = "method='direct', which needs no mesh"
        warning(f"{exact}, or method='auto', which chooses" if default else exact)
    elif default and plan.costs.mesh > max(SLOWER * plan.costs.direct, NOTICED):
        _checks.warn(
            f"for so few objects, the default method='mesh' takes about "
            f"{plan.costs.mesh / plan.costs.direct:.0f} times as long as exact sums, and is less "
            "accurate. Pass method='auto', which chooses; or method='mesh', to keep it"
        )


def _effort(method: Any, spheres: int, sampling: Any, Nrot: Any, seed: Any) -> dict[str, Any]:
    """The checked settings of the average over orientations."""
    _checks.choice("method", method, ["mesh", "montecarlo", "direct", "auto"])
    sampling = _checks.positive("sampling", sampling)
    if method == "direct" and spheres == 2 and sampling != 1:
        raise ValueError("method='direct' is exact for two spheres; leave sampling out")
    if Nrot is not None:
        if method != "montecarlo":
            raise ValueError("Nrot belongs to method='montecarlo'; the others take sampling")
        if sampling != 1:
            raise ValueError("Nrot and sampling both set the number of rotations; give only one")
        Nrot = _checks.integer("Nrot", Nrot, 2)
    elif method == "montecarlo":
        Nrot = max(2, round(ROTATIONS * sampling))
    seed = _checks.integer("seed", seed, 0)
    return {"method": str(method), "sampling": sampling, "Nrot": Nrot, "seed": seed}
