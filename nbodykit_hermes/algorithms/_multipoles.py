"""The three-point function in radial bins, as multipoles about a line of sight."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic
from numpy.typing import ArrayLike

from .. import _checks
from .._parallel import serial_blas
from .._plots._poles import draw_poles
from .._tables import Columns, table_like, table_over
from ..catalog._effective import effective_attrs
from ..errors import _multipoles as errors
from ..estimators._multipoles import MultipoleEstimator, measured_poles
from ..estimators._two_point import volumes
from ..harmonics._poles import Poles
from ..multipoles._counts import BinnedTriplets
from ..multipoles._expansion import Shells
from ..multipoles._pair_split import poisson_noise
from ..multipoles._sums import memory_of
from ..plan._inputs import Inputs
from ..plan._multipoles import BinnedPlan, plan_binned
from ..plan._sources import by_vertex
from ..plan._triplets import check_vertices
from ..theory._gaussian import GaussianField
from ..theory._multipoles import window_poles
from ..theory._sampling import PowerFunction
from ..theory._three_point import checked_bias
from ..theory._triplet_covariance import triplet_covariance
from ..windows._base import Array, Window, describe
from ..windows._poles import Pole, checked_poles
from ._binned_result import BinnedResult
from ._binning import checked_los
from ._radial_bins import checked_effort, radial_window, require_fit
from ._samples import with_samples

LARGEST_L = 24  # of l1, l2 and L; with the poles that a survey adds, the transforms keep 7 digits


class Multipole3PCF(BinnedResult):
    """The three-point function in radial bins, as multipoles about a line of sight.

    The first vertex is on the objects, and the other two lie in the bins. With n the line of sight,
    zeta(r12, r13, n) is the sum of ``zeta_{l1 l2 L}(|r12|, |r13|) S_{l1 l2 L}``, in the basis of
    Sugiyama et al. 2019. S_{l l 0} is P_l of the cosine between the two sides, and S_{2 0 2} is P_2
    of the cosine between r12 and n. zeta is connected, over three distinct objects, and averaged
    over the volume of each bin. The constructor measures it, collectively on the source's ``comm``.

    Parameters
    ----------
    source : CatalogSource, FKPCatalog or DaubechiesMesh
        An ``FKPCatalog`` stands for data, `randoms` and ``periodic=False``.
    edges : array_like
        The edges of the bins of both sides.
    lmax : int
        Short for the poles (l, l, 0) with l from 0 to `lmax`.
    poles : list of (l1, l2, L)
        The multipoles, in place of `lmax`.
    window : Window
        Any radial window, such as ``GaussianShell(r, width)``, in place of `edges`.
    los : three numbers or "local"
        The line of sight: by default z in a box, and the direction of the first vertex in a survey.
    second, third : CatalogSource or DaubechiesMesh
        The catalogs at the ends of r12 and r13. Each is `source` by default.
    randoms : CatalogSource, DaubechiesMesh, or a sequence with one for each vertex
        Randoms for the estimator of Szapudi and Szalay, and for the edge correction.
    shifted : CatalogSource, DaubechiesMesh, or a sequence with one for each vertex
        The displaced randoms S of a reconstruction, for zeta = (D - S)^3 / R^3.
    periodic : bool
        False for a survey, which needs randoms.
    method : str
        ``"direct"`` sums over the neighbors of each primary, and is exact. ``"mesh"`` convolves the
        projected catalog with each bin, at a cost that does not depend on the neighbors; only bins
        within 3.5 cells of the primary are still summed exactly. ``"auto"`` gives each bin of each
        catalog the engine that should reach the default accuracy sooner, and measures again by
        exact sums if the mesh then misses it.
    Nmesh, BoxSize : number or three numbers
        By default, a mesh has 2.5 cells across a bin; but ``"mesh"`` takes any `Nmesh` in the
        source's ``attrs``. A survey's box is found; `Nmesh` counts cells along its longest side.
    sampling : float
        Scales the number of primaries, up to all of them. With the mesh, those are by default at
        most ten randoms for each object, and two million objects or one for every four cells.
        In a box, a value above 1 also counts more of the pairs that are subtracted.
    seed : int
        Fixes the draw of any primaries, for any number of ranks and threads and any order of rows.
    jackknife : int
        The number of regions from which to estimate the covariance.
    show_progress : bool
        Draw progress bars on rank 0.
    **mesh_options
        The keyword arguments of `DaubechiesMesh`. Its `dtype` is that of the exact sums too.

    Attributes
    ----------
    poles : BinnedStatistic
        Over ``r12``, ``r13`` and ``pole``, with the poles as they were given: ``zeta``, ``r12``,
        ``r13``, ``l1``, ``l2``, ``L``, and two errors. ``zeta_sampling_error`` is the scatter over
        seeds, and ``zeta_mesh_error`` estimates the distance from the exact sum over the same
        primaries. Neither is cosmic variance. A jackknife adds ``zeta_error``, which is.
    jackknife_poles : BinnedStatistic or None
        ``zeta`` without each ``region`` in turn.

    Warns
    -----
    ResolutionWarning
        If the mesh's error exceeds both the Poisson noise and 2% of zeta, in rms over the bins.
    """

    logger = logging.getLogger("Multipole3PCF")

    def __init__(
        self,
        source: Any,
        edges: ArrayLike | None = None,
        lmax: int | None = None,
        *,
        poles: Any = None,
        window: Window | None = None,
        los: Any = None,
        second: Any = None,
        third: Any = None,
        randoms: Any = None,
        shifted: Any = None,
        periodic: bool = True,
        method: str = "auto",
        Nmesh: ArrayLike | None = None,
        BoxSize: ArrayLike | None = None,
        sampling: float = 1.0,
        seed: int = 0,
        jackknife: int | None = None,
        show_progress: bool = False,
        **mesh_options: Any,
    ) -> None:
        window, wanted = radial_window(edges, window), _wanted_poles(lmax, poles)
        effort = checked_effort(method, sampling, seed, jackknife, {"Nmesh": Nmesh, **mesh_options})
        data = {"source": source, "second": second, "third": third}
        randoms, shifted = by_vertex(randoms), by_vertex(shifted, "shifted")
        inputs = Inputs(data, randoms, Nmesh, BoxSize, periodic, mesh_options, shifted)
        inputs.require_objects("give a smooth window= in place of a filter")
        direction = checked_los(los, inputs.periodic)
        if inputs.periodic:
            require_fit(window, inputs.BoxSize)

        self.comm, measured = inputs.comm, Poles(measured_poles(wanted, inputs.masked))
        self.attrs = {
            "edges": None if edges is None else _checks.edges(edges),
            "window": describe(window),
            "lmax": lmax if lmax is None else int(lmax),
            "poles": [list(pole) for pole in wanted],
            "los": "local" if direction is None else direction.tolist(),
            "periodic": inputs.periodic,
            **effort,
        }
        _checks.same_on_ranks(self.comm, self.attrs)
        columns = sum(map(len, measured.column_sets(measured.is_turned(direction))))
        memory = memory_of(inputs.catalogs_by_vertex(), window, measured, effort["jackknife"])
        default_los = los is None and any(pole[2] for pole in wanted)
        plan = plan_binned(inputs, window, measured.lmax, columns, effort, memory, default_los)
        with serial_blas():
            self._run(inputs, plan, measured, direction, show_progress)

    def _run(
        self, inputs: Inputs, plan: BinnedPlan, poles: Poles, los: Array | None, show: bool
    ) -> None:
        prepared = inputs.prepare(plan, self.attrs["jackknife"], show)
        tracers, domain, _, regions, attrs = prepared
        self._record(attrs, plan)
        check_vertices(tracers, [(1, 2)], "bins")
        wanted, on_mesh = checked_poles(self.attrs["poles"]), numpy.array([*plan.on_mesh.values()])
        settings = poles, los, inputs.corner(domain), on_mesh, inputs.precision
        shells = Shells([*plan.on_mesh], self.window, *settings)
        box = None if inputs.masked else volumes(tracers[0], regions)
        estimator = MultipoleEstimator(poles, wanted, box)
        poisson = poisson_noise(tracers, shells, domain.volume)[..., estimator.columns]

        def measure(triplets: BinnedTriplets) -> Array:
            # (D - R)^3 and R^3 over distinct triplets, in all and without each jackknife region.
            sample = errors.check_primaries(triplets, plan)
            counts, around_sample = triplets.measure(sample, show)

            # zeta = (D - R)^3 / R^3, which for the multipoles of a survey is a linear system.
            zeta, whole = estimator(counts.samples), counts.samples[0]

            # The scatter over seeds, and the distance from the exact sum over the same primaries.
            scatter = numpy.linalg.norm(estimator.changes(whole, counts.deviations), axis=0)
            error = errors.mesh_error(triplets, estimator, counts, sample, around_sample)
            filled = whole[1, ..., :1].clip(1e-30) if inputs.masked else 1
            geometry = plan.BoxSize, inputs.periodic, float(shells.window.reach.max())
            self.attrs.update(effective_attrs(tracers, *geometry, estimator.gain(whole)))
            self._tabulate(zeta, scatter, error)
            return errors.unresolved(zeta[0], error, poisson / numpy.sqrt(filled))

        triplets = BinnedTriplets(prepared, plan, shells, self.attrs["seed"])
        excess = measure(triplets)
        if excess.max() > 1 and self.attrs["auto"] and (exact := plan.fallback()):
            self._record({}, exact)
            excess = measure(triplets := triplets.all_exact())
        estimator.warn_of_gaps(self.poles["zeta"], shells.window.r)
        errors.warn_if_unresolved(excess, wanted, triplets, self.attrs)

    def predict(
        self,
        power: PowerFunction,
        b1: float = 1,
        b2: float = 0,
        bs2: float = 0,
        f: float = 0,
        *,
        table: str = "poles",
    ) -> BinnedStatistic:
        """Tree-level theory for these bins and poles, shaped like ``poles``.

        The arguments are those of `theory.three_point_poles`. The first call for a P(k) does the
        integrals, and further ones take a millisecond. The columns of errors are zero.
        """
        measured, bias = self._main_table(table), checked_bias(b1, b2, bs2, f)
        columns = self._without_errors(measured)
        columns["zeta"] = window_poles(power, self.window, self.attrs["poles"], bias)
        return table_like(measured, columns, {**self.attrs, **bias})

    def plot(
        self, ax: Any = None, theory: Any = None, *, table: str = "poles", **options: Any
    ) -> Any:
        """Draw one pole over both sides, or cuts through the poles; return the matplotlib axes.

        Parameters
        ----------
        ax : Axes
            By default, those of a new figure.
        theory : callable, table, or dict of them by label
            A P(k) to hand to `predict`, or what `predict` returned.
        pole : (l1, l2, L)
            The pole to draw. A map shows the first by default, and a cut shows all.
        r12, r13 : float
            Draw the cut through the bin nearest to this length of one side, in place of a map.
        diagonal : bool
            Draw the cut along r12 = r13.
        unit : str
            The unit of length, for the labels.
        cov : array
            The covariance, such as `gaussian_cov` gives, for the error bars of a cut.
        **style
            Passed to ``pcolormesh`` for a map, and to ``errorbar`` for a cut.
        """
        return super().plot(ax, theory, table=table, **options)

    def gaussian_cov(
        self,
        power: PowerFunction,
        b1: Any = 1,
        f: float = 0,
        *,
        table: str | None = None,
        nbar: Any = None,
        volume: float | None = None,
    ) -> Array:
        """The covariance of ``zeta`` for a Gaussian field with shot noise, in the order of `cov`.

        The arguments are those of `FilteredCorrelation.gaussian_cov`, but `power` must be a P(k),
        and `b1` and `nbar` may have three entries. Any sampling error is added to the diagonal.
        """
        sampled = self._main_table("poles" if table is None else table)["zeta_sampling_error"]
        field = GaussianField.of(self.attrs, 3, b1, f, nbar, volume)
        return triplet_covariance(power, field, self.window, self.attrs, sampled)

    def _draw(self, table: BinnedStatistic, *arguments: Any) -> Any:
        return draw_poles(table, *arguments)

    def _tabulate(self, zeta: Array, scatter: Array, error: Array) -> None:
        window, poles = self.window, numpy.array(self.attrs["poles"])
        edges = window._edges
        middle = window.r if edges is None else (edges[1:] + edges[:-1]) / 2
        coords = {"r12": middle, "r13": middle, "pole": numpy.arange(len(poles))}
        r12, r13, pole = numpy.meshgrid(window.r, window.r, coords["pole"], indexing="ij")
        # Where a value is NaN, so are its errors.
        columns = {"zeta": zeta[0], "zeta_sampling_error": scatter + 0 * zeta[0]}
        columns.update(zeta_mesh_error=error + 0 * zeta[0], r12=r12, r13=r13)
        columns.update(zip(("l1", "l2", "L"), poles.T[:, pole.astype(int)], strict=True))

        def make(columns: Columns) -> BinnedStatistic:
            known = [edges, edges, numpy.arange(len(poles) + 1) - 0.5]
            return table_over(coords, columns, self.attrs, known)

        self.jackknife_poles = None
        vars(self).update(with_samples("poles", make, columns, {"zeta": zeta}))


def _wanted_poles(lmax: Any, poles: Any) -> Sequence[Pole]:
    """The checked poles, from whichever of the two arguments is given."""
    if (lmax is None) == (poles is None):
        raise ValueError(
            "give the multipoles in one way: as lmax=4 for (l, l, 0) up to l = 4, or as a list "
            "such as poles=[(0, 0, 0), (2, 0, 2)]"
        )
    if lmax is not None:
        return [(ell, ell, 0) for ell in range(_checks.integer("lmax", lmax, 0, LARGEST_L) + 1)]
    wanted = checked_poles(poles)
    if (highest := max(map(max, wanted))) > LARGEST_L:
        raise ValueError(f"poles reach {highest}, but l1, l2 and L must be at most {LARGEST_L}")
    return wanted
