"""The four-point function in radial bins, as isotropic multipoles of either parity."""

from __future__ import annotations

import itertools
import logging
import math
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic
from numpy.typing import ArrayLike

from .. import _checks
from .._parallel import serial_blas
from .._plots._four_point import draw_four_point
from .._tables import Columns, table_like, table_over
from ..errors import _quadruplets as errors
from ..errors._multipoles import unresolved
from ..estimators._four_point import FourPointEstimator, measured_poles
from ..harmonics._isotropic import IsotropicPoles
from ..harmonics._poles import Poles
from ..multipoles._expansion import HELD_BYTES
from ..plan._inputs import Inputs
from ..plan._multipoles import BinnedPlan
from ..plan._quadruplets import plan_quadruplets, require_disjoint
from ..quadruplets._counts import BinnedQuadruplets, IsotropicShells
from ..theory._disconnected import disconnected_poles
from ..windows._base import Array, Window, describe
from ..windows._isotropic import checked_isotropic_poles, poles_to
from ..windows._poles import Pole
from ._binned_result import BinnedResult
from ._radial_bins import checked_effort, radial_window, require_fit
from ._samples import with_samples

LARGEST_L = 10  # the work grows as the fifth power of it


class Multipole4PCF(BinnedResult):
    """The four-point function in radial bins, as isotropic multipoles of even and odd parity.

    The first vertex is on the objects, and the other three lie in three different bins. Averaged
    over rotations, zeta(r12, r13, r14) is the sum of zeta_{l1 l2 l3} P_{l1 l2 l3}, in the basis of
    Cahn and Slepian 2023 and of the code encore. A pole with an odd l1 + l2 + l3 changes sign in a
    mirror. Its coefficient is imaginary, and the imaginary part is stored. zeta is over four
    distinct objects, and averaged over the volume of each bin. The constructor measures it,
    collectively on the source's ``comm``.

    Parameters
    ----------
    source : CatalogSource, FKPCatalog or DaubechiesMesh
        An ``FKPCatalog`` stands for data, `randoms` and ``periodic=False``.
    edges : array_like
        The edges of three or more bins.
    lmax : int
        Short for all the poles with an even sum and no degree above `lmax`, in lexical order.
    poles : list of (l1, l2, l3)
        The multipoles, of either parity, in place of `lmax`.
    odd : bool
        Whether `lmax` stands for the odd poles too.
    window : Window
        Any radial window whose bins do not overlap, in place of `edges`.
    randoms : CatalogSource or DaubechiesMesh
        Randoms for the estimator of Szapudi and Szalay, and for the edge correction.
    shifted : CatalogSource or DaubechiesMesh
        The displaced randoms S of a reconstruction, for (D - S)^4 / R^4.
    periodic : bool
        False for a survey, which needs randoms.
    los : "fixed" or "local"
        Whether the xi of the disconnected part depends on direction alike everywhere, about any
        axis, or alike about each primary's direction from the origin. The default is ``"fixed"``
        in a box and ``"local"`` in a survey.
    method : str
        ``"direct"`` sums over the neighbors of each primary, ``"mesh"`` convolves the projected
        catalog with each bin, and ``"auto"`` chooses, all as in `Multipole3PCF`.
    Nmesh, BoxSize : number or three numbers
        As in `Multipole3PCF`, but by default a mesh has 3 cells across a bin.
    sampling : float
        Scales the number of primaries, up to all the objects. In a box without randoms it also
        scales a lattice of primaries, which by default adds about a tenth to the variance of zeta.
    seed : int
        Fixes the lattice and the draw of any primaries, for any number of ranks and threads.
    jackknife : int
        The number of regions from which to estimate the covariance.
    show_progress : bool
        Draw progress bars on rank 0.
    **mesh_options
        The keyword arguments of `DaubechiesMesh`. Its `dtype` is that of the exact sums too.

    Attributes
    ----------
    poles : BinnedStatistic
        Over ``bins``, which counts the triples of bins i < j < k in lexical order, and ``pole``.
        ``zeta`` is the connected part, and ``zeta_disconnected`` the three products of xi; their
        sum is the whole. ``r12``, ``r13``, ``r14``, ``l1``, ``l2`` and ``l3`` name each value.
        ``zeta_sampling_error`` is the scatter over seeds, and ``zeta_mesh_error`` estimates the
        distance from the exact sum over the same primaries. Neither is cosmic variance. A
        jackknife adds ``zeta_error`` and ``zeta_disconnected_error``, which are.
    jackknife_poles : BinnedStatistic or None
        Both parts without each ``region`` in turn.

    Warns
    -----
    ResolutionWarning
        If the mesh's error exceeds both the Poisson noise and 2% of zeta, in rms over the bins.
    """

    logger = logging.getLogger("Multipole4PCF")

    def __init__(
        self,
        source: Any,
        edges: ArrayLike | None = None,
        lmax: int | None = None,
        *,
        poles: Any = None,
        odd: bool = False,
        window: Window | None = None,
        randoms: Any = None,
        shifted: Any = None,
        periodic: bool = True,
        los: str | None = None,
        method: str = "auto",
        Nmesh: ArrayLike | None = None,
        BoxSize: ArrayLike | None = None,
        sampling: float = 1.0,
        seed: int = 0,
        jackknife: int | None = None,
        show_progress: bool = False,
        **mesh_options: Any,
    ) -> None:
        window, wanted = radial_window(edges, window), _wanted_poles(lmax, poles, odd)
        require_disjoint(window)
        effort = checked_effort(method, sampling, seed, jackknife, {"Nmesh": Nmesh, **mesh_options})
        given = {"source": source}, {"randoms": randoms}
        inputs = Inputs(*given, Nmesh, BoxSize, periodic, mesh_options, {"shifted": shifted})
        inputs.require_objects("give a smooth window= in place of a filter")
        if inputs.periodic:
            require_fit(window, inputs.BoxSize)

        self.comm = inputs.comm
        self.attrs = {
            "edges": None if edges is None else _checks.edges(edges),
            "window": describe(window),
            "lmax": lmax if lmax is None else int(lmax),
            "odd": any(sum(pole) % 2 for pole in wanted) or bool(odd),
            "poles": [list(pole) for pole in wanted],
            "los": _checked_los(los, inputs.periodic),
            "periodic": inputs.periodic,
            **effort,
        }
        _checks.same_on_ranks(self.comm, self.attrs)
        measured = IsotropicPoles(measured_poles(wanted, inputs.masked), len(window))
        plan = plan_quadruplets(inputs, window, measured, effort, HELD_BYTES)
        with serial_blas():
            self._run(inputs, plan, measured, wanted, show_progress)

    def _run(
        self, inputs: Inputs, plan: BinnedPlan, poles: IsotropicPoles, wanted: Any, show: bool
    ) -> None:
        prepared = inputs.prepare(plan, self.attrs["jackknife"], show)
        _, domain, _, regions, attrs = prepared
        self._record(attrs, plan)
        window, on_mesh = self.window, numpy.array(list(plan.on_mesh.values()))
        degrees, corner = Poles([(poles.lmax, poles.lmax, 0)]), inputs.corner(domain)
        los = None if self.attrs["los"] == "local" else numpy.array([0.0, 0.0, 1.0])
        shells = IsotropicShells(
            [*plan.on_mesh], window, degrees, los, corner, on_mesh, inputs.precision
        )
        quadruplets = BinnedQuadruplets(prepared, plan, shells, poles, self.attrs["seed"])
        estimator = FourPointEstimator(poles, wanted, inputs.masked, quadruplets.layout)
        volumes = 1 - numpy.append(0, regions.volumes if regions else [])
        primaries, poisson = (
            quadruplets.primaries(),
            errors.poisson_noise(quadruplets, domain.volume),
        )

        def measure(counter: BinnedQuadruplets) -> Array:
            # The products of one, two and three bins' harmonics, summed over each set of primaries.
            sample = errors.check_primaries(counter, plan, primaries)
            sums = counter.sums([*primaries, *sample], show)
            sums, checks = sums[: len(primaries)], sums[len(primaries) :]

            # (D - R)^4 / R^4 less the products of xi, in all and without each jackknife region.
            zeta = numpy.array([*map(estimator, counter.samples(primaries, sums), volumes)])

            # The scatter over seeds, and the distance from the exact sum over the same primaries.
            counts = counter.whole(primaries, sums)
            steps = itertools.chain(*map(counter.deviations, primaries, sums))
            scatter = numpy.linalg.norm(estimator.changes(counts, steps), axis=0)
            error = errors.mesh_error(counter, estimator, counts, primaries, sample, checks)
            self._tabulate(zeta, scatter, error, window.r[poles.triples])
            return unresolved(zeta[:1, 0], error, poisson / estimator.expected(counts) ** 0.5)

        excess = measure(quadruplets)
        if excess.max() > 1 and self.attrs["auto"] and (exact := plan.fallback()):
            self._record({}, exact)
            excess = measure(quadruplets.all_exact())
        estimator.warn_of_gaps(self.poles["zeta"], window.r)
        errors.warn_if_unresolved(excess, plan, inputs.periodic)

    def predict(
        self, power: Any, b1: float = 1, f: float = 0, *, table: str = "poles"
    ) -> BinnedStatistic:
        """The disconnected part for a power spectrum, shaped like ``poles``. ``zeta`` is NaN.

        There is no theory of the connected part here: that needs the trispectrum. The galaxies'
        spectrum is (b1 + f mu^2)^2 times `power`, which is a P(k) or a P(k, mu). The disconnected
        part of an odd pole is zero, and so are the columns of errors.
        """
        measured, bias = self._main_table(table), {"b1": b1, "f": f}
        bias = {name: _checks.number(name, value) for name, value in bias.items()}
        columns = self._without_errors(measured)
        poles = [(l1, l2, l3) for l1, l2, l3 in self.attrs["poles"]]
        columns["zeta"] = numpy.full(measured.shape, math.nan)
        columns["zeta_disconnected"] = disconnected_poles(power, self.window, poles, **bias)
        note = "only zeta_disconnected is predicted; there is no theory of the connected zeta"
        return table_like(measured, columns, {**self.attrs, **bias, "note": note})

    def plot(
        self, ax: Any = None, theory: Any = None, *, table: str = "poles", **options: Any
    ) -> Any:
        """Draw r12 r13 r14 zeta of some poles over the triples of bins; return the matplotlib axes.

        Parameters
        ----------
        ax : Axes
            By default, those of a new figure.
        theory : callable, table, or dict of them by label
            A P(k) to hand to `predict`, or what `predict` returned.
        pole : (l1, l2, l3)
            The pole to draw. By default, the first three are drawn.
        column : str
            ``"zeta"`` or ``"zeta_disconnected"``. The default is the first, unless a theory has no
            connected part.
        unit : str
            The unit of length, for the labels.
        **style
            Passed to ``errorbar``.
        """
        return super().plot(ax, theory, table=table, **options)

    def _draw(self, table: BinnedStatistic, *arguments: Any) -> Any:
        return draw_four_point(table, *arguments)

    def _tabulate(self, zeta: Array, scatter: Array, error: Array, radii: Array) -> None:
        """Store zeta [sample, connected or disconnected, triple, pole], and its two errors."""
        poles, whole = numpy.array(self.attrs["poles"]), zeta[0, 0]
        coords = {"bins": numpy.arange(len(radii)), "pole": numpy.arange(len(poles))}
        triple, pole = numpy.indices(whole.shape)
        samples = {"zeta": zeta[:, 0], "zeta_disconnected": zeta[:, 1]}
        columns = {name: each[0] for name, each in samples.items()}
        # Where a value is NaN, so are its errors.
        columns.update(zeta_sampling_error=scatter + 0 * whole, zeta_mesh_error=error + 0 * whole)
        columns.update(zip(("r12", "r13", "r14"), radii.T[:, triple], strict=True))
        columns.update(zip(("l1", "l2", "l3"), poles.T[:, pole], strict=True))

        def make(columns: Columns) -> BinnedStatistic:
            edges = [numpy.arange(size + 1) - 0.5 for size in whole.shape]
            return table_over(coords, columns, self.attrs, edges)

        self.jackknife_poles = None
        vars(self).update(with_samples("poles", make, columns, samples))


def _wanted_poles(lmax: Any, poles: Any, odd: Any) -> list[Pole]:
    """The checked poles, from whichever of the two arguments is given."""
    odd = _checks.flag("odd", odd)
    if (lmax is None) == (poles is None):
        raise ValueError(
            "give the multipoles in one way: as lmax=4 for all up to l = 4, or as a list such as "
            "poles=[(0, 0, 0), (1, 1, 1)]"
        )
    if lmax is not None:
        return poles_to(_checks.integer("lmax", lmax, 0, LARGEST_L), odd)
    wanted = checked_isotropic_poles(poles, LARGEST_L)
    if odd and not any(sum(pole) % 2 for pole in wanted):
        raise ValueError("odd=True adds poles only to lmax; put the odd ones into poles")
    return wanted


def _checked_los(los: Any, periodic: bool) -> str:
    """``"fixed"`` or ``"local"``."""
    if los is None:
        return "fixed" if periodic else "local"
    if not isinstance(los, str) or los not in ("fixed", "local"):
        raise ValueError(f"los must be 'fixed', which serves any axis, or 'local', not {los!r}")
    if los == "local" and periodic:
        raise ValueError("los='local' needs a survey; give randoms and periodic=False")
    return los
