"""The Gaussian covariance of xi in the bins of a measurement.

For bins with the transforms W_a and W_b, and spectra P_ij(k, mu) that include shot noise, it is

    the integral of (P_11 P_22 + P_12^2) T W_a W_b* d^3k / (2 pi)^3, over the volume

with a minus sign for odd multipoles (for an auto-correlation, see Grieb et al. 2016, MNRAS 457,
1577). T is the square of the filters' transforms, times the response of any mesh. Shot noise makes
the integral converge slowly. So the value that the integrand's first factor takes beyond the last
wavenumber is split off, and multiplies the overlap of the two bins, which is known exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy
from mpi4py import MPI
from numpy.polynomial.legendre import legint, legval, legvander
from scipy.linalg import null_space
from scipy.special import eval_legendre, roots_legendre

from .._blas import serial_blas
from .._memory import require_memory
from ..mesh._basis import basis_of
from ..plan._multipoles import bin_widths
from ..windows._axial import Annuli
from ..windows._base import Array
from ..windows._bins import Bins
from ..windows._filters import Filter, joint_fourier
from ._anisotropic import power_multipoles
from ._correlation import power_for
from ._gaussian import GaussianField, Slices, wavenumbers

RESOLVED = 12  # k times the narrowest width, at the last wavenumber
MESH_END = 2.5 * math.pi  # k times the cell, beyond which a mesh has no response
BEYOND = 1.7  # times the last wavenumber: the median of the modes that are left out
PERIOD = 2.5  # times the reach; that of the waves in the product of two bins is 2
MOST_RADIAL, MOST_AXIAL = 4096, 1024  # even steps in k
PER_WEDGE, MOST_DEGREE = 20, 400  # Legendre degrees that stand for wedges
BAND = 24  # the highest Legendre degree in mu of the integrand's first factor
AZIMUTHS = 16  # over which the response of the mesh is averaged

#: The integrand's first factor at (k, mu), for even multipoles (sign 1) or odd ones (sign -1).
Spectrum = Callable[[Array, Array, int], Array]


def pair_covariance(
    power: Any,
    field: GaussianField,
    bins: Bins,
    filters: tuple[Filter | None, ...],
    attrs: dict[str, Any],
    table: str,
) -> Array:
    """The covariance of the table "corr", "poles" or "wp" of a measurement with these `attrs`.

    It is flattened over the bins. Multipoles follow one another, each with all its bins.
    """
    cell, below = attrs["BoxSize"] / attrs["Nmesh"], attrs["exact_below"] or 0.0
    below = below if attrs.get("method", "mesh") == "mesh" else math.inf

    def tabulate(each: Any) -> Any:
        return power_for(each, bins.window, filters, cell.max(), counted=bool(below))

    poles = power_multipoles(power, tabulate, (1, 1), 0)

    def squared(P: Array | float, mu: Array, sign: int) -> Array:
        P11, P22, P12 = (
            field.kaiser(*ij, mu) * P + field.noise[ij] for ij in ((0, 0), (1, 1), (0, 1))
        )
        return P11 * P22 + sign * P12**2

    def exact(k: Array, mu: Array, sign: int) -> Array:
        terms = (numpy.interp(k, each.k, each.values) for each in poles)
        P = sum(each * eval_legendre(2 * n, mu) for n, each in enumerate(terms))
        return squared(P, mu, sign) * joint_fourier(filters, k) ** 2

    def on_mesh(k: Array, mu: Array, sign: int) -> Array:
        return exact(k, mu, sign) * _response(k, mu, cell, attrs)

    def counted(k: Array, mu: Array, sign: int) -> Array:
        return exact(k, mu, sign) * (1 - _response(k, mu, cell, attrs))

    factors = numpy.sqrt(field.edge_factors * numpy.ones(bins.unit.shape))
    sums = _Axial(bins, table, factors) if bins.axial else _Radial(bins, table, factors)
    size = sums.unit.size
    require_memory(
        MPI.COMM_SELF, 0, 32 * size**2, f"a covariance of {size} numbers", "use fewer bins"
    )
    with serial_blas():
        if below >= bins.limits[1].max():
            cov = sums(exact, math.inf, math.inf)
        else:
            # A mesh keeps the part of a bin that its basis can hold, and counts add the rest.
            cov = sums(on_mesh, math.inf, MESH_END / cell.min())
            cov += sums(counted, below, math.inf) if below > bins.limits[0].min() else 0

    # The mean density is taken from the catalog itself, so the mode k = 0 does not vary.
    mu, weights = roots_legendre(5)
    zero = squared(field.at_zero(poles[0]), mu, 1) @ weights / 2
    cov -= zero / field.own_volume * numpy.multiply.outer(sums.unit, sums.unit)
    cov = (cov.transpose(1, 0, 3, 2) if table == "poles" else cov).reshape(size, size)
    return (cov + cov.T) / (2 * field.volume)


def _response(k: Array, mu: Array, cell: Array, attrs: dict[str, Any]) -> Array:
    """The share of a mode that survives on the mesh, averaged around the line of sight."""
    basis = basis_of(attrs["wavelet"])
    if isinstance(attrs["los"], str):  # which turns against the mesh
        return basis.mean_response(k + 0 * mu, cell)
    los, total = numpy.array(attrs["los"]), 0 * k * mu
    for angle in (numpy.arange(AZIMUTHS) + 0.25) * (2 * math.pi / AZIMUTHS):
        across = null_space(los[None]) @ [math.cos(angle), math.sin(angle)]
        parts = zip(los * cell, across * cell, strict=True)
        phases = (k * (mu * a + numpy.sqrt(1 - mu**2) * b) for a, b in parts)
        total += math.prod(basis.transform(each) for each in phases) ** 2
    return total / AZIMUTHS


class _Radial:
    """The integral for the wedges or the multipoles of radial bins, as [bin, column] twice.

    `factors` [bin, column] multiplies each of all the columns of the `bins`.
    """

    def __init__(self, bins: Bins, table: str, factors: Array) -> None:
        self._window, self._Nmu = bins.window, bins.Nmu
        self._ells = numpy.array(bins.ells) if table == "poles" else None
        columns = slice(bins.Nmu, None) if table == "poles" else slice(bins.Nmu)
        self._factors, self.unit = factors[:, columns], bins.unit[:, columns]

    def __call__(self, spectrum: Spectrum, below: float, kmax: float) -> Array:
        """For the part of the bins within `below`, and a spectrum that ends by `kmax`."""
        window, slices = self._window, Slices.of(self._window)
        slices = slices.within(below) if below < math.inf else slices
        lobes = self._Nmu if self._ells is None else max(self._ells.max(), 1)
        finest = min(bin_widths(window).min(), float(numpy.median(window.reach)) / lobes)
        reach = slices.edges.max()
        kmax = min(kmax, RESOLVED / max(finest, 1e-6 * reach))
        k, dk = wavenumbers(PERIOD * reach, kmax, MOST_RADIAL)
        degrees, series, overlaps = self._columns(k[-1] * reach)
        bessel = numpy.array([slices.mean_bessel(ell, k) for ell in degrees])

        mu, weights = roots_legendre(2 * (degrees.max() // 2 + BAND // 2 + 1))
        mu, weights = mu[mu > 0], weights[mu > 0]
        legendre, modes = legvander(mu, degrees.max())[:, degrees], k**2 * dk / (2 * math.pi**2)
        cov = numpy.zeros(self.unit.shape * 2)
        for sign in {1 - 2 * (ell % 2) for ell in degrees.tolist()}:
            tail = spectrum(BEYOND * k[-1:], mu, sign) @ weights
            rest = (spectrum(k[:, None], mu, sign) - tail) * numpy.outer(modes, weights)
            alike = (-1) ** degrees == sign
            rows = []
            for n in numpy.flatnonzero(alike):
                near = alike & (abs(degrees - degrees[n]) <= BAND)
                coupling = rest @ (legendre[:, near] * legendre[:, [n]])
                coupling *= (-1.0) ** ((degrees[near] - degrees[n]) // 2)
                radial = (bessel[n] * coupling.T[:, None]) @ bessel[near].swapaxes(1, 2)
                rows.append(numpy.tensordot(radial, series[:, near], (0, 1)))
            cov += numpy.tensordot(series[:, alike], numpy.array(rows), 1).swapaxes(0, 1)
            own = series[:, alike].any(axis=1)
            cov += tail * numpy.einsum("ab,cd->acbd", slices.overlaps(), numpy.diag(overlaps * own))
        return cov * numpy.multiply.outer(self._factors, self._factors)

    def _columns(self, highest: float) -> tuple[Any, Array, Array]:
        """Legendre degrees, each column's series in them, and its mean square over mu."""
        if self._ells is not None:
            return self._ells, numpy.diag(2.0 * self._ells + 1), 2.0 * self._ells + 1
        Nmu = self._Nmu
        lmax = int(min(highest, PER_WEDGE * Nmu, MOST_DEGREE)) if Nmu > 1 else 0
        degrees = numpy.arange(0, lmax + 1, 2)
        integrals = legval(numpy.linspace(0, 1, Nmu + 1), legint(numpy.eye(lmax + 1)[:, degrees]))
        return degrees, Nmu * (2 * degrees + 1) * numpy.diff(integrals).T, numpy.full(Nmu, Nmu)


class _Axial:
    """The integral for bins of rp and pi, or for wp, as [rp, column] twice."""

    def __init__(self, bins: Bins, table: str, factors: Array) -> None:
        self._window, self._projected = bins.window, table == "wp"
        count = factors.shape[1]
        sums = 2 * numpy.diff(bins.window.pi)[None] if self._projected else numpy.eye(count)
        self.unit = bins.unit @ sums.T
        # Each bin of pi's weight in each column, as [rp, column, pi]. Empty bins stay on their own.
        self._weights = numpy.where(sums > 0, sums * factors[:, None], 0)

    def __call__(self, spectrum: Spectrum, below: float, kmax: float) -> Array:
        """For the part of the bins with rp within `below`, and a spectrum that ends by `kmax`."""
        rp, pi = self._window._intervals
        across, along = Slices(rp, numpy.ones((len(rp), 1)), 2), Slices(pi, pi[:, :1] ** 0, 1)
        across = across.within(below) if below < math.inf else across
        reach = self._window.reach.max()
        finest = min(numpy.diff(rp).min(), pi.max() if self._projected else numpy.diff(pi).min())
        kmax = min(kmax, RESOLVED / max(finest, 1e-6 * reach))
        (k, dk), (q, dq) = (
            wavenumbers(PERIOD * max(each.edges.max(), 1 / kmax), kmax, MOST_AXIAL)
            for each in (across, along)
        )
        disks = across.shares * [Annuli(each, [0, 1]).fourier(k, 0)[0, 0] for each in across.edges]
        lines = self._weights @ self._window.fourier(0, q)[0]

        mu = (numpy.arange(8) + 0.5) / 8
        tail = spectrum(numpy.array(BEYOND * min(k[-1], q[-1])), mu, 1).mean()
        length = numpy.hypot(k[:, None], q)
        rest = (spectrum(length, q / length, 1) - tail) * numpy.outer(k * dk, dq) / (2 * math.pi**2)
        weights, rows = self._weights.swapaxes(1, 2), []
        for n, shared in enumerate(across.overlaps()):
            grid = (lines[n] * ((disks[n] * disks) @ rest)[:, None]) @ lines.swapaxes(1, 2)
            white = self._weights[n] @ along.overlaps() @ weights * shared[:, None, None]
            rows.append((grid + tail * white).swapaxes(0, 1))
        return numpy.array(rows)
