"""How far the mesh's zeta and Q are from the exact sums over the same objects, and the warning.

The differences in the tiles of a sample have a mean and a scatter. The mean gives the error of the
whole, but with the sample's own noise, which is larger than that of the whole; so it counts only as
far as it stands out from that noise. The scatter gives what the tiles outside the sample add. If
the sample is the whole catalog, the result is simply the difference.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy
from numpy.polynomial.legendre import legvander
from scipy.special import chdtri, spherical_jn

from ..._checks import ResolutionWarning, warn
from ...mesh._enclosure import cells_for
from ...windows._base import Array
from ...windows._triangle import Side, Triangle
from .._ends import joint_share
from .._sampling import Sampled
from ._exact_sample import Differences
from ._mesh_triplets import MeshTriplets

FALSE_ALARM = 0.01  # the chance that the sample's noise alone is taken for an error of the whole
TOLERATED = 0.01  # of the value
SAMPLING_SIGMAS = 2  # an error within so many sampling errors is not blamed on the cells
ORDER = 1.5  # the error falls at least as this power of the cell, once the filters are resolved
LARGEST_ADVISED = 1024  # cells a side; beyond it, the exact sums are the only advice


class MeshError(NamedTuple):
    """The estimates, as [r12, r13, theta] or [r12, r13, ell]."""

    zeta: Array
    Q: Array
    poles: Array


def mesh_error(triplets: MeshTriplets, zeta: Sampled) -> MeshError:
    """Those of an engine's `zeta`. They include its sampling error. Collective."""
    angles, (exact, differences, background) = triplets.angles, triplets.checked
    to_zeta = joint_share([end.randoms for end in triplets.ends]) / triplets.expected

    def at_mu(poles: Array) -> Array:
        return poles @ legvander(angles.mu, exact.angles.lmax).T

    total, residuals, coincident = _total_and_residuals(differences)
    if not triplets.ends[0].randoms:
        total = total + exact.uniform_term()
    exact_zeta = (triplets.excess - at_mu(total - background)) * to_zeta
    by_tile = (at_mu(each) * to_zeta for each in (residuals, coincident, differences.scatter))
    parts = zeta.samples[0] - exact_zeta, *by_tile
    # The sample shares the random numbers of the measurement only with its very centers.
    sampling = zeta.deviations[:0] if triplets.checked_as_measured else zeta.deviations
    (bias, variance), poles = (
        _bias_and_variance(*table, differences=differences)
        for table in zip(*map(angles.split, (*parts, sampling)), strict=True)
    )
    zeta_H, exact_H = triplets.zeta_H[0], exact.zeta_H[0]
    Q = angles.split(zeta.samples[0])[0] / zeta_H
    Q_error = numpy.sqrt((bias - Q * (zeta_H - exact_H)) ** 2 + variance) / abs(exact_H)
    return MeshError(numpy.sqrt(bias**2 + variance), Q_error, numpy.sqrt(poles[0] ** 2 + poles[1]))


def _total_and_residuals(differences: Differences) -> tuple[Array, Array, Array]:
    """The difference over all centers; and each tile's, and its coincident part, less its share."""
    rows, coincident, _, chances, sizes = differences
    # Tiles that are sure to be drawn stand for themselves, and the others for all the rest.
    sure = chances == 1
    drawn, rest = sizes[~sure].sum(), 1 - sizes[sure].sum()
    shares = numpy.where(sure, 0, sizes / (drawn or 1))[:, None, None, None]
    total = rows[sure].sum(axis=0) + rows[~sure].sum(axis=0) * (rest / drawn if drawn else 1)
    residuals = [(a - shares * a[~sure].sum(axis=0))[~sure] for a in (rows, coincident)]
    return total, residuals[0], residuals[1]


def _bias_and_variance(
    error: Array,
    residuals: Array,
    coincident: Array,
    scatter: Array,
    sampling: Array,
    differences: Differences,
) -> tuple[Array, Array]:
    """The part of a measured `error` that is not the sample's noise, and the variance about it."""
    chances, checked = differences.chances, min(differences.chances @ differences.sizes, 1)
    # The residuals hold the share 1 - chance of the noise from the sample's own random numbers.
    own = (scatter * numpy.sqrt(chances).reshape(-1, 1, 1, 1, 1)).reshape(-1, *error.shape)
    scatter, chances = scatter[chances < 1], chances[chances < 1].reshape(-1, 1, 1, 1)
    noise = numpy.nan_to_num(numpy.concatenate([residuals * numpy.sqrt(1 - chances), own]))
    covariance = numpy.einsum("tija,tijb->ijab", noise, noise, optimize=True)
    expected = numpy.einsum("ijaa->ij", covariance)
    freedom = _ratio(expected**2, (covariance**2).sum(axis=(2, 3))).clip(1)
    found = numpy.nansum(error**2, axis=-1)
    stands_out = found > expected * chdtri(freedom, FALSE_ALARM) / freedom
    # Even if it does not, the centers that were checked have their share in the error of the whole.
    least = checked * (1 - _ratio(numpy.nansum(own**2, axis=(0, -1)), expected))
    kept = numpy.sqrt(stands_out * (1 - _ratio(expected, found)).clip(0))
    bias = error * numpy.maximum(kept, least)[..., None]

    # The mesh's sums hold coincident objects, whose scatter is taken away only from the whole.
    slope = _ratio((residuals * coincident).sum(axis=0), (coincident**2).sum(axis=0))
    squares = (residuals - slope * coincident) ** 2 - (scatter**2).sum(axis=1)
    variance = (chances * (1 - chances) * squares).sum(axis=0).clip(0)
    return bias, variance + (sampling**2).sum(axis=0)


def _ratio(a: Array, b: Array) -> Array:
    return numpy.divide(a, b, out=numpy.zeros_like(a), where=b > 0)


def poisson_noise(triplets: MeshTriplets, zeta: Array) -> Array:
    """The scatter of zeta at the angles asked for, if each triplet were an independent count.

    Unclustered, the variance of zeta_l is (2l + 1) I_l(r12) I_l(r13) times each vertex's sum of
    squared weights, where I_l(r) is V times the integral of (W(k) j_l(kr))^2 d^3k / (2 pi)^3.
    """
    ends, ell = triplets.ends, numpy.arange(triplets.checked[0].angles.lmax + 1)
    squares = math.prod(
        end.data.totals.m2 + (end.mean**2 * end.randoms.totals.w2 if end.randoms else 0)
        for end in ends
    )
    triangles, integrals = triplets.triangles, {}
    for side in {*triangles.seconds, *triangles.thirds}:
        k = numpy.linspace(0, 10 / side.filter._radius, 400)
        power = (k * side.filter.fourier(k) * spherical_jn(ell[:, None], k * side.r)) ** 2
        integrals[side] = triplets.domain.volume * power.sum(axis=1) * k[1] / (2 * math.pi**2)

    def variance(each: Triangle) -> Array:
        mu = numpy.cos(each.theta)
        poles = integrals[Side(each.r12, each.second)] * integrals[Side(each.r13, each.third)]
        return legvander(mu, ell[-1]) ** 2 @ ((2 * ell + 1) * poles)

    def pairs(each: Triangle) -> Array:
        return numpy.sum(triplets.on_sides(each, numpy.cos(each.theta)), axis=0)[0]

    # Clustering adds triplets. With marks, xi and zeta do not tell how many.
    unmarked = all(math.isclose(end.mean, 1, rel_tol=1e-3) for end in ends)
    crowding = numpy.maximum(1 + triangles.stack(pairs) + zeta, 1) if unmarked else 1
    expected = (triplets.expected + numpy.zeros(len(triplets.angles.mu)))[..., : zeta.shape[-1]]
    return numpy.sqrt(squares * triangles.stack(variance) * crowding / expected)


def check_mesh_error(triplets: MeshTriplets, zeta: Sampled, error: MeshError) -> None:
    """Warn where, in rms over the angles, the error exceeds both the Poisson noise and 1%."""
    values = triplets.angles.split(zeta.samples[0])[0]
    sampling = numpy.linalg.norm(triplets.angles.split(zeta.deviations)[0], axis=0)
    noise, zeta_H = poisson_noise(triplets, values), abs(triplets.zeta_H[0])
    Q = values / zeta_H
    # Where zeta_H is lost in its noise, Q means nothing, and another warning says so.
    Q_noise = numpy.sqrt(noise**2 + Q**2 * triplets.zeta_H_variance) / zeta_H
    Q_error = numpy.where(triplets.zeta_H_is_lost, 0, error.Q)
    columns = [
        [error.zeta, values, noise, sampling],
        [Q_error, Q, Q_noise, sampling / zeta_H],
    ]
    in_rms = numpy.sqrt((numpy.nan_to_num(columns) ** 2).mean(axis=-1))
    size, value, noise, sampling = in_rms.swapaxes(0, 1)
    excess = _ratio(size, numpy.maximum(noise, TOLERATED * value))
    excess *= size > SAMPLING_SIGMAS * sampling
    if excess.max() <= 1:
        return
    worst = which, i, j = numpy.unravel_index(excess.argmax(), excess.shape)
    triangles, count = triplets.triangles, (excess > 1).any(axis=0).sum()
    warn(
        f"cells of {triplets.domain.cell.max():.3g} do not resolve {count} pair(s) of sides: at "
        f"r12={triangles.seconds[i].r:g}, r13={triangles.thirds[j].r:g}, {('zeta', 'Q')[which]} is "
        f"off by about {size[worst]:.2g} in rms over the angles, where its value is "
        f"{value[worst]:.2g} and its Poisson noise {noise[worst]:.2g}. "
        f"Use {_remedy(triplets, excess.max())}.",
        ResolutionWarning,
    )


def _remedy(triplets: MeshTriplets, excess: float) -> str:
    """The settings that would make the error smaller by this factor."""
    domain, direct = triplets.domain, "method='direct', which needs no mesh"
    cell = min(domain.cell.max(), *(each._radius for each in triplets.triangles.filters))
    cells = cells_for(domain.BoxSize, cell / (1.3 * excess) ** (1 / ORDER)).tolist()
    if max(cells) > LARGEST_ADVISED:
        return direct
    one_number = not triplets.effort["periodic"] or len(set(cells)) == 1
    return f"Nmesh={max(cells) if one_number else cells} or more, or {direct}"
