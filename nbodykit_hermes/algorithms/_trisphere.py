"""The three-point correlation function."""

from __future__ import annotations

import logging
from typing import Any, NamedTuple

import numpy
from nbodykit.binned_statistic import BinnedStatistic
from numpy.polynomial.legendre import legval, legvander
from numpy.typing import ArrayLike

from .. import _checks
from .._parallel import serial_blas
from .._tables import table_like, table_over
from ..mesh._fourier import Spectrum
from ..mesh._projection import Projection
from ..mesh._radial import stencil_of
from ..theory._sampling import PowerFunction
from ..theory._three_point import checked_bias, multipoles
from ..theory._tree import TreeLevel
from ..windows._base import Array, describe, rebuild
from ..windows._filters import Filter
from ..windows._triangle import Triangle, legendre_rule
from . import _quadrature, _rotations
from ._centers import Centers, choose_centers
from ._inputs import Inputs
from ._result import Result
from ._spheres import Spheres
from ._triangle import MeshTriangle
from ._triplets import PairTerms

ROTATIONS = 2000  # as in Yue et al. 2024


class _Zeta(NamedTuple):
    """zeta at the angles and then its multipoles, along the last axis of each array."""

    mean: Array
    deviations: Array  # rows whose outer products sum to the sampling covariance
    by_rotation: Array | None = None


class TriSphere3PCF(Result):
    """The three-point function of a periodic box, with a filter at each vertex of the triangle.

    zeta is the mean of delta_1 delta_2 delta_3 over positions and orientations, for three distinct
    objects, and Q = zeta / (xi_12 xi_13 + xi_12 xi_23 + xi_13 xi_23). The constructor measures
    them, collectively on the source's ``comm``.

    Parameters
    ----------
    source : CatalogSource or DaubechiesMesh
    r12, r13 : float
        The sides that meet at the first vertex.
    theta : int or array_like
        The angles between them in radians, or a count of angles from 0 to pi inclusive.
    filter : TopHat, Gaussian, or a sequence with one for each sphere
    spheres : int
        3 filters every vertex. 2 puts the first vertex, unfiltered, on the objects.
    Nmesh, BoxSize : number or three numbers
        By default, those in the source's ``attrs``. With no `Nmesh` there, one is chosen to resolve
        the filters.
    method : str
        ``"mesh"`` reads the field on two spheres around each center, for all angles at once.
        ``"montecarlo"`` turns each triangle at random, as Yue et al. 2024 do; it is far slower.
    sampling : float
        Scales the work. The sampling error falls as its square root.
    Nrot : int
        The number of rotations of ``"montecarlo"``; by default 2000 times `sampling`.
    lmax : int
        The highest multipole. By default it resolves the filters.
    seed : int
        Fixes the result, for any number of ranks and threads and any order of rows.
    show_progress : bool
        Draw progress bars on rank 0.
    **mesh_options
        The keyword arguments of `DaubechiesMesh`.

    Attributes
    ----------
    corr : BinnedStatistic
        Over ``theta``: ``theta``, ``r23``, ``zeta``, ``zeta_H``, ``Q``, ``zeta_sampling_error`` and
        ``Q_sampling_error``. The errors are the scatter over seeds, not cosmic variance.
    poles : BinnedStatistic
        Over ``ell``: ``ell``, ``zeta`` and ``zeta_sampling_error``, where zeta(theta) is the sum of
        zeta_ell P_ell(cos theta).
    convergence : BinnedStatistic or None
        For ``"montecarlo"``, over ``Nrot`` and ``theta``: ``Q`` from the first ``Nrot`` rotations.

    Warns
    -----
    ResolutionWarning
        If the mesh does not resolve a filter or a side, or `lmax` does not resolve the filters.
    """

    logger = logging.getLogger("TriSphere3PCF")
    corr: BinnedStatistic
    poles: BinnedStatistic
    convergence: BinnedStatistic | None
    _tables = ("corr", "poles", "convergence")
    _statistic = ("r12", "r13", "theta", "filter", "spheres")
    _numerics = (*Result._numerics, "method", "lmax", "sampling", "Nrot")

    def __init__(
        self,
        source: Any,
        r12: float,
        r13: float,
        theta: int | ArrayLike = 20,
        *,
        filter: Any,
        spheres: int = 3,
        Nmesh: ArrayLike | None = None,
        BoxSize: ArrayLike | None = None,
        method: str = "mesh",
        sampling: float = 1.0,
        Nrot: int | None = None,
        lmax: int | None = None,
        seed: int = 0,
        show_progress: bool = False,
        **mesh_options: Any,
    ) -> None:
        inputs = Inputs({"source": source}, {"randoms": None}, Nmesh, BoxSize, True, mesh_options)
        inputs.require_objects("the filters of the spheres as filter=")
        triangle = MeshTriangle.from_arguments(r12, r13, theta, filter, spheres)
        triangle.require_filters(spheres)
        triangle.require_fit(inputs.BoxSize)
        effort = _effort(method, sampling, Nrot, seed)
        cells = inputs.settle(0.8 * triangle.longest_cell())
        lmax = triangle.choose_lmax(lmax, (inputs.BoxSize / cells).min(), method == "mesh")
        triangle.check_mesh(inputs.BoxSize, cells)

        (end,), _, mesh_attrs = inputs.project(show_progress)
        self.comm = inputs.comm
        self.attrs = {
            "r12": triangle.r12,
            "r13": triangle.r13,
            "theta": triangle.theta,
            "filter": [each and describe(each) for each in triangle.filters],
            "spheres": int(spheres),
            "lmax": lmax,
            **effort,
            **mesh_attrs,
        }
        with serial_blas():
            self._run(end.data, triangle, show_progress)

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
        *,
        table: str = "corr",
    ) -> BinnedStatistic:
        """Tree-level theory for these triangles and filters, shaped like ``corr`` or ``poles``.

        The arguments are those of `theory.three_point`. Where the measured zeta ends at ``lmax``,
        so does the predicted one. Its sampling errors are zero.
        """
        measured = self._main_table(table)
        bias, attrs = checked_bias(b1, b2, bs2), self.attrs
        triangle = Triangle(attrs["r12"], attrs["r13"], attrs["theta"], *self.filters)
        tree, mu = TreeLevel(power, triangle, **bias), numpy.cos(triangle.theta)
        if table == "poles":
            columns = {"ell": self.poles["ell"], "zeta": multipoles(tree, attrs["lmax"])}
        else:
            truncated = attrs["method"] == "mesh"
            zeta = legval(mu, multipoles(tree, attrs["lmax"])) if truncated else tree.zeta(mu)
            columns = triangle.columns(zeta, tree.hierarchical(mu))
        columns = {key: columns.get(key, numpy.zeros(measured.shape)) for key in measured.variables}
        return table_like(measured, columns, {**attrs, **bias})

    def _run(self, projection: Projection, triangle: MeshTriangle, show_progress: bool) -> None:
        domain = projection.domain

        # The first vertex goes on the objects, or on a lattice weighted by delta_1.
        centers = choose_centers(projection, triangle.first, self.attrs["seed"])
        self.attrs["centers"] = centers.kind
        read = triangle.filters[1:] if centers.kind == "objects" else triangle.filters

        # One FFT gives the two-point functions, and the filtered field of each sphere.
        spectrum = Spectrum(projection.field, domain)
        stencils = {f: stencil_of(f, domain, projection.basis) for f in dict.fromkeys(read) if f}
        pairs = PairTerms(projection, spectrum, stencils, triangle, centers)
        reach = max(triangle.r12, triangle.r13) + centers.reach
        spheres = Spheres(domain, projection.basis, reach)
        for filter, stencil in stencils.items():
            spheres.add(filter, spectrum.convolved([stencil]))
        del spectrum

        # Average delta_2 delta_3 over centers and orientations, and take away what is not zeta.
        average = self._by_quadrature if self.attrs["method"] == "mesh" else self._by_rotations
        zeta = average(centers, spheres, triangle, pairs, show_progress)
        self._tabulate(triangle, zeta, pairs.hierarchical(numpy.cos(triangle.theta)))
        if self.comm.rank == 0:
            self.logger.info("measured zeta around %d centers (%s)", centers.count, centers.kind)

    def _by_quadrature(
        self,
        centers: Centers,
        spheres: Spheres,
        triangle: MeshTriangle,
        pairs: PairTerms,
        show: bool,
    ) -> _Zeta:
        lmax, sampling = self.attrs["lmax"], self.attrs["sampling"]
        poles, deviations = _quadrature.multipoles(centers, spheres, triangle, lmax, sampling, show)
        nodes, to_poles = legendre_rule(lmax + pairs.degree, lmax)
        poles -= pairs.background(nodes) @ to_poles
        at_angles = legvander(numpy.cos(triangle.theta), lmax).T
        outputs = numpy.hstack([at_angles, numpy.eye(lmax + 1)]) / pairs.share
        return _Zeta(poles @ outputs, deviations @ outputs)

    def _by_rotations(
        self,
        centers: Centers,
        spheres: Spheres,
        triangle: MeshTriangle,
        pairs: PairTerms,
        show: bool,
    ) -> _Zeta:
        lmax, Nrot, angles = self.attrs["lmax"], self.attrs["Nrot"], len(triangle.theta)
        # The multipoles need angles of their own, enough for all the structure that zeta has.
        degree = triangle.needed_lmax(centers.domain.cell.min())
        nodes, to_poles = legendre_rule((lmax + max(lmax, degree)) // 2 + 2, lmax)
        mu = numpy.append(numpy.cos(triangle.theta), nodes)
        products = _rotations.rotated_products(centers, spheres, triangle, mu, Nrot, show)
        zeta = (products - pairs.background(mu)) / pairs.share
        samples = numpy.hstack([zeta[:, :angles], zeta[:, angles:] @ to_poles])
        return _Zeta(samples.mean(axis=0), _rotations.deviations(samples), samples)

    def _tabulate(self, triangle: MeshTriangle, zeta: _Zeta, zeta_H: Array) -> None:
        theta, ell = triangle.theta, numpy.arange(self.attrs["lmax"] + 1)
        angles, poles = slice(len(theta)), slice(len(theta), None)
        error = numpy.linalg.norm(zeta.deviations, axis=0)
        columns = triangle.columns(zeta.mean[angles], zeta_H)
        columns["zeta_sampling_error"] = error[angles]
        columns["Q_sampling_error"] = error[angles] / abs(zeta_H)
        self.corr = table_over({"theta": theta}, columns, self.attrs)
        columns = {"ell": ell, "zeta": zeta.mean[poles], "zeta_sampling_error": error[poles]}
        self.poles = table_over({"ell": ell}, columns, self.attrs)
        self.convergence = None
        if zeta.by_rotation is not None:
            Nrot = numpy.arange(1, len(zeta.by_rotation) + 1)
            running = zeta.by_rotation[:, angles].cumsum(axis=0) / Nrot[:, None] / zeta_H
            grid = numpy.meshgrid(Nrot, theta, indexing="ij")
            columns = {"Nrot": grid[0], "theta": grid[1], "Q": running}
            self.convergence = table_over({"Nrot": Nrot, "theta": theta}, columns, self.attrs)


def _effort(method: Any, sampling: Any, Nrot: Any, seed: Any) -> dict[str, Any]:
    """The checked settings of the average over orientations."""
    _checks.choice("method", method, ["mesh", "montecarlo"])
    sampling = _checks.positive("sampling", sampling)
    if Nrot is not None:
        if method != "montecarlo":
            raise ValueError("Nrot belongs to method='montecarlo'; for method='mesh' use sampling")
        if sampling != 1:
            raise ValueError("Nrot and sampling both set the number of rotations; give only one")
        Nrot = _checks.integer("Nrot", Nrot, 2)
    elif method == "montecarlo":
        Nrot = max(2, round(ROTATIONS * sampling))
    seed = _checks.integer("seed", seed, 0)
    return {"method": method, "sampling": sampling, "Nrot": Nrot, "seed": seed}
