"""How far the mesh's zeta and Q are from the exact sums over the same objects, and the warning.

The differences in the tiles of a sample have a mean and a scatter. The mean gives the error of the
whole, but with the sample's own noise, which is larger than that of the whole; so it counts only as
far as it stands out from that noise. The scatter gives what the tiles outside the sample add. If
the sample is the whole catalog, the result is simply the difference.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy
from numpy.polynomial.legendre import legvander
from scipy.special import chdtri, spherical_jn

from ..catalog._tracer import mean_product, normalization, shot_noise
from ..estimators._three_point import TwoPointTerms, Zeta, hierarchical, on_sides
from ..plan._resolution import TOLERATED, finer_mesh, warn_unresolved
from ..triplets._mesh import MeshTriplets
from ..windows._base import Array
from ..windows._triangle import Side, Triangle
from ._exact_sample import Differences, ExactSample

FALSE_ALARM = 0.01  # the chance that the sample's noise alone is taken for an error of the whole
# A small sample can overstate the error by a factor of two or three. So unless that exceeds what is
# tolerated by the factor CERTAIN, a larger sample must confirm it before there is a warning.
EFFORTS, CERTAIN = (1, 10), 3
SAMPLING_SIGMAS = 2  # an error within so many sampling errors is not blamed on the cells
ORDER = 1.5  # the error falls at least as this power of the cell, once the filters are resolved
LARGEST_ADVISED = 1024  # cells a side; beyond it, the exact sums are the only advice


class MeshError(NamedTuple):
    """The mesh's errors: of zeta and Q as [r12, r13, theta], and of poles as [r12, r13, ell]."""

    zeta: Array
    Q: Array
    poles: Array
    #: If they are too large, the function that warns of it. It takes the cure to end with.
    warning: Callable[[str], None] | None = None


EXACT = MeshError(numpy.zeros(()), numpy.zeros(()), numpy.zeros(()))


def mesh_error(mesh: MeshTriplets, terms: TwoPointTerms, zeta: Zeta) -> MeshError:
    """The errors of `zeta`, sampling error included. Collective."""
    for effort in EFFORTS:
        exact = ExactSample(mesh, terms.xi, effort)
        error = _estimate(mesh, exact, terms, zeta)
        noise = _poisson_noise(mesh, terms, zeta, exact.configuration.angles.lmax)
        size, value, noise, excess = _in_rms(mesh, terms, zeta, error, noise)
        if exact.complete or not 1 < excess.max() < CERTAIN:
            break
    if excess.max() > 1:
        return error._replace(warning=partial(_warn, mesh, size, value, noise, excess))
    return error


def _estimate(
    mesh: MeshTriplets, exact: ExactSample, terms: TwoPointTerms, zeta: Zeta
) -> MeshError:
    """The errors that one sample of exact sums shows."""
    angles, (first, second, third) = mesh.configuration.angles, mesh.configuration.tracers
    differences, lmax = exact.differences(), exact.configuration.angles.lmax
    to_zeta = normalization(each.randoms for each in (first, second, third)) / zeta.expected

    def at_mu(poles: Array) -> Array:
        return poles @ legvander(angles.mu, lmax).T

    total, residuals, noise = _total_and_residuals(differences)
    if not first.subtracted:  # the exact sums with the uniform density at the first vertex
        constant = second.mean * third.mean - mean_product(second, third)
        xi23 = exact.configuration.stack(
            lambda each, mu: exact.xi[2](each.filters[1:], each.sides(mu)[2]) - constant
        )
        total = total + first.mean * xi23[0]
    exact_zeta = (zeta.excess - at_mu(total - exact.background)) * to_zeta
    by_tile = (at_mu(each) * to_zeta for each in (residuals, noise, differences.scatter))
    values, sampling = zeta.values.samples[0], zeta.values.deviations
    parts = values - exact_zeta, *by_tile, sampling[:0] if exact.as_measured else sampling
    (bias, variance), poles = (
        _bias_and_variance(differences, *table)
        for table in zip(*map(angles.split, parts), strict=True)
    )
    zeta_H, exact_H = terms.zeta_H[0], hierarchical(exact.configuration, exact.xi)[0]
    Q = angles.split(values)[0] / zeta_H
    Q_error = numpy.sqrt((bias - Q * (zeta_H - exact_H)) ** 2 + variance) / abs(exact_H)
    return MeshError(numpy.sqrt(bias**2 + variance), Q_error, numpy.sqrt(poles[0] ** 2 + poles[1]))


def _total_and_residuals(differences: Differences) -> tuple[Array, Array, Array]:
    """The mesh's sum less the exact one over all primaries, estimated from a sample.

    Also returns, for each tile that was drawn by chance, the residuals of its difference and of its
    shot noise about its share of their totals.
    """
    rows, shot, _, chances, sizes = differences
    # Tiles that are sure to be drawn stand for themselves, and the others for all the rest.
    sure = chances == 1
    drawn, rest = sizes[~sure].sum(), 1 - sizes[sure].sum()
    shares = numpy.where(sure, 0, sizes / (drawn or 1))[:, None, None, None]
    total = rows[sure].sum(axis=0) + rows[~sure].sum(axis=0) * (rest / drawn if drawn else 1)
    residuals = [(a - shares * a[~sure].sum(axis=0))[~sure] for a in (rows, shot)]
    return total, residuals[0], residuals[1]


def _bias_and_variance(
    differences: Differences,
    error: Array,
    residuals: Array,
    shot: Array,
    scatter: Array,
    sampling: Array,
) -> tuple[Array, Array]:
    """The part of a measured `error` that is not the sample's noise, and the variance about it."""
    chances, checked = differences.chances, min(float(differences.chances @ differences.sizes), 1)
    # The residuals hold the share 1 - chance of the noise from the sample's own random numbers.
    own = (scatter * numpy.sqrt(chances).reshape(-1, 1, 1, 1, 1)).reshape(-1, *error.shape)
    scatter, chances = scatter[chances < 1], chances[chances < 1].reshape(-1, 1, 1, 1)
    noise = numpy.nan_to_num(numpy.concatenate([residuals * numpy.sqrt(1 - chances), own]))
    covariance = numpy.einsum("tija,tijb->ijab", noise, noise, optimize=True)
    expected = numpy.einsum("ijaa->ij", covariance)
    freedom = _ratio(expected**2, (covariance**2).sum(axis=(2, 3))).clip(1)
    found = numpy.nansum(error**2, axis=-1)
    stands_out = found > expected * chdtri(freedom, FALSE_ALARM) / freedom
    # Even if it does not, the primaries that were checked have their share in the error of the
    # whole.
    least = checked * (1 - _ratio(numpy.nansum(own**2, axis=(0, -1)), expected))
    kept = numpy.sqrt(stands_out * (1 - _ratio(expected, found)).clip(0))
    bias = error * numpy.maximum(kept, least)[..., None]

    # The mesh's sums hold shot noise, whose scatter is taken away only from the whole.
    slope = _ratio((residuals * shot).sum(axis=0), (shot**2).sum(axis=0))
    squares = (residuals - slope * shot) ** 2 - (scatter**2).sum(axis=1)
    variance = (chances * (1 - chances) * squares).sum(axis=0).clip(0)
    return bias, variance + (sampling**2).sum(axis=0)


def _ratio(a: Array, b: Array) -> Array:
    return numpy.divide(a, b, out=numpy.zeros_like(a), where=b > 0)


def _poisson_noise(mesh: MeshTriplets, terms: TwoPointTerms, zeta: Zeta, lmax: int) -> Array:
    """The scatter of zeta at the angles asked for, if each triplet were an independent count.

    Unclustered, the variance of zeta_l is (2l + 1) I_l(r12) I_l(r13) times each vertex's sum of
    squared weights, where I_l(r) is V times the integral of (W(k) j_l(kr))^2 d^3k / (2 pi)^3.
    """
    settings, ell, integrals = mesh.configuration, numpy.arange(lmax + 1), {}
    tracers, triangles = settings.tracers, settings.triangles
    squares = math.prod(shot_noise(each, each) for each in tracers)
    values = settings.angles.split(zeta.values.samples[0])[0]
    for side in {*triangles.seconds, *triangles.thirds}:
        k = numpy.linspace(0, 10 / side.filter._radius, 400)
        power = (k * side.filter.fourier(k) * spherical_jn(ell[:, None], k * side.r)) ** 2
        integrals[side] = mesh.fields.domain.volume * power.sum(axis=1) * k[1] / (2 * math.pi**2)

    def variance(each: Triangle) -> Array:
        mu = numpy.cos(each.theta)
        poles = integrals[Side(each.r12, each.second)] * integrals[Side(each.r13, each.third)]
        return legvander(mu, ell[-1]) ** 2 @ ((2 * ell + 1) * poles)

    def pairs(each: Triangle) -> Array:
        return numpy.sum(on_sides(terms.xi, each, numpy.cos(each.theta)), axis=0)[0]

    # Clustering adds triplets. With marks, xi and zeta do not tell how many.
    unmarked = all(math.isclose(tracer.mean, 1, rel_tol=1e-3) for tracer in tracers)
    crowding = numpy.maximum(1 + triangles.stack(pairs) + values, 1) if unmarked else 1
    expected = (zeta.expected + numpy.zeros(len(settings.angles.mu)))[..., : values.shape[-1]]
    return numpy.sqrt(squares * triangles.stack(variance) * crowding / expected)


def _in_rms(
    mesh: MeshTriplets, terms: TwoPointTerms, zeta: Zeta, error: MeshError, noise: Array
) -> tuple[Array, Array, Array, Array]:
    """The error, the value, the Poisson `noise`, and the error over what is tolerated.

    Each is an rms over the angles, as [zeta or Q, r12, r13].
    """
    settings = mesh.configuration
    values, zeta_H = settings.angles.split(zeta.values.samples[0])[0], abs(terms.zeta_H[0])
    sampling = numpy.linalg.norm(settings.angles.split(zeta.values.deviations)[0], axis=0)
    Q = values / zeta_H
    # Where zeta_H is lost in its noise, Q means nothing, and another warning says so.
    Q_noise = numpy.sqrt(noise**2 + Q**2 * terms.variance) / zeta_H
    Q_error = numpy.where(terms.lost, 0, error.Q)
    columns = [
        [error.zeta, values, noise, sampling],
        [Q_error, Q, Q_noise, sampling / zeta_H],
    ]
    in_rms = numpy.sqrt((numpy.nan_to_num(columns) ** 2).mean(axis=-1))
    size, value, noise, sampling = in_rms.swapaxes(0, 1)
    excess = _ratio(size, numpy.maximum(noise, TOLERATED * value))
    excess *= size > SAMPLING_SIGMAS * sampling
    return size, value, noise, excess


def _warn(
    mesh: MeshTriplets, size: Array, value: Array, noise: Array, excess: Array, cure: str
) -> None:
    """Name the worst pair of sides, and the settings that would do."""
    settings, domain = mesh.configuration, mesh.fields.domain
    worst = which, i, j = numpy.unravel_index(excess.argmax(), excess.shape)
    triangles, count = settings.triangles, (excess > 1).any(axis=0).sum()
    what = (
        f"{count} pair(s) of sides: at r12={triangles.seconds[i].r:g}, "
        f"r13={triangles.thirds[j].r:g}, {('zeta', 'Q')[which]} is off by about {size[worst]:.2g} "
        f"in rms over the angles, where its value is {value[worst]:.2g} and its Poisson noise "
        f"{noise[worst]:.2g}"
    )
    cell = min(domain.cell.max(), *(each._radius for each in triangles.filters))
    cell /= (1.3 * excess.max()) ** (1 / ORDER)
    cures = [finer_mesh(domain.BoxSize, cell, settings.effort["periodic"])]
    cures *= bool(domain.BoxSize.max() / cell <= LARGEST_ADVISED)
    warn_unresolved(domain.cell, what, [*cures, cure])
