"""The average over orientations by quadrature on two spheres, which serves every angle at once.

    a_lm(r) = sum_q w_q Y_lm(n_q) delta_W(x + r n_q)
    M_l = sum over centers x of weight(x) sum_m a_lm(r12) a_lm(r13)

Each sphere's rule is turned at random in each tile, independently of the other sphere's. So M_l is
unbiased for any number of points, and fewer points only add noise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numpy
from scipy.integrate import lebedev_rule
from scipy.spatial.transform import Rotation
from scipy.special import roots_legendre

from .._parallel import summed
from ..kernels._harmonics import contract, harmonics
from ..kernels._readout import read_sphere
from ..mesh._domain import Field, Ints
from ..windows._base import Array
from ..windows._filters import Filter
from ._centers import Centers, Piece, first_vertex
from ._spheres import Spheres
from ._triangle import MeshTriangle

# Lebedev's rules of degree 13, 25 and 27 have negative weights, which amplify noise.
DEGREES = (5, 7, 9, 11, 15, 17, 19, 21, 23, 29, 31, *range(35, 132, 6))
FIELD_DEGREE = 2.5  # the degree to which a sphere of radius r is resolved, in units of r / R
POINTS_AT_ONCE = 512
CENTERS_REPEATED = 30_000  # about so many, or a twelfth of all, are repeated to measure the error
MOST_REPEATS = 8  # of one tile


@cache
def half_rule(degree: int) -> tuple[Array, Array]:
    """Directions (3, n) and weights of a rule of at least this degree, one of each opposite pair.

    The weights sum to 1/2. Neighbors on the sphere are neighbors in the list, for the cache.
    """
    if degree <= DEGREES[-1]:
        points, weights = lebedev_rule(min(each for each in DEGREES if each >= degree))
    else:
        rings = degree // 2 + 1
        z, ring_weights = roots_legendre(rings)
        z, angle = (a.ravel() for a in numpy.meshgrid(z, numpy.arange(2 * rings) * math.pi / rings))
        ring = numpy.sqrt(1 - z * z)
        points = numpy.array([ring * numpy.cos(angle), ring * numpy.sin(angle), z])
        weights = numpy.tile(ring_weights, 2 * rings)
    keep = numpy.array([1e-7, math.pi * 1e-5, 1]) @ points > 0
    points, weights = points[:, keep], weights[keep]
    band = numpy.floor(numpy.arccos(points[2].clip(-1, 1)) * math.sqrt(len(weights)) / 5)
    order = numpy.lexsort([numpy.arctan2(points[1], points[0]), band])
    return points[:, order], weights[order] / (2 * weights.sum())


class _Sphere:
    """One of the two spheres around each center."""

    def __init__(
        self,
        spheres: Spheres,
        filter: Filter,
        radius: float,
        lmax: int,
        cell: float,
        density: float,
    ) -> None:
        self.spheres, self.block, self.radius = spheres, spheres.blocks[filter], radius
        degree = lmax + FIELD_DEGREE * radius / max(filter._radius, cell)
        self.directions, self.weights = half_rule(round((degree + 1) * math.sqrt(density) - 1))
        self.lmax = lmax
        self.rows = [sum(range(2 * parity + 1, 2 * lmax + 2, 4)) for parity in (0, 1)]

    def expand(self, points: Ints, rotation: Array) -> list[Field]:
        """a_lm about each point, for even l and for odd l."""
        spheres = self.spheres
        parts: list[Field] = []
        for start in range(0, len(self.weights), POINTS_AT_ONCE):
            some = slice(start, start + POINTS_AT_ONCE)
            directions = rotation @ self.directions[:, some]
            Y = [numpy.empty((rows, directions.shape[1]), self.block.dtype) for rows in self.rows]
            harmonics(directions, self.weights[some], self.lmax, *Y)
            offsets = spheres.offsets(self.radius * directions.T)
            values = read_sphere(self.block, spheres.table, points, offsets, spheres.taps)
            more = [values[parity] @ Y[parity].T for parity in (0, 1)]
            parts = more if start == 0 else [a + b for a, b in zip(parts, more, strict=True)]
        return parts


def multipoles(
    centers: Centers,
    spheres: Spheres,
    triangle: MeshTriangle,
    lmax: int,
    sampling: float,
    show_progress: bool,
) -> tuple[Array, Array]:
    """M_l, and rows of deviations whose outer products sum to its sampling covariance."""
    # The work is split between more draws and, for what is left over, more points.
    draws, cell = max(1, math.floor(sampling)), centers.domain.cell.min()
    pair = [
        _Sphere(spheres, filter, radius, lmax, cell, sampling / draws)
        for filter, radius in ((triangle.second, triangle.r12), (triangle.third, triangle.r13))
    ]
    tiles = int(centers.tiles.prod())
    random = numpy.random.default_rng(centers.seed)
    quaternions = random.normal(size=((draws + MOST_REPEATS) * tiles * 2, 4))
    rotations = Rotation.from_quat(quaternions).as_matrix().reshape(-1, tiles, 2, 3, 3)

    def one_draw(piece: Piece, draw: int) -> Array:
        points, weights = first_vertex(centers, piece, draw, spheres, triangle.first)
        turns = rotations[draw, piece.tile]
        a, b = (sphere.expand(points, turn) for sphere, turn in zip(pair, turns, strict=True))
        poles = numpy.zeros(lmax + 1)
        for parity in (0, 1):
            contract(a[parity], b[parity], weights, parity, poles)
        return poles

    def by_tile(work: Callable[[Piece], Array], rows: int, label: str) -> Array:
        total = numpy.zeros((tiles, rows, lmax + 1))

        def add(piece: Piece, outcome: Array) -> None:
            total[piece.tile, : len(outcome)] += outcome

        centers.sweep(work, add, label, show_progress)
        return summed(centers.domain.comm, total)

    def measure(piece: Piece) -> Array:
        return numpy.mean([[one_draw(piece, draw)] for draw in range(draws)], axis=0)

    mean = by_tile(measure, 1, "triangles")
    expected = _expected_repeats(mean[:, 0], centers.count)
    repeats = numpy.floor(expected + random.random(tiles)).astype(int)

    def repeat(piece: Piece) -> Array:
        more = [one_draw(piece, draws + n) for n in range(repeats[piece.tile])]
        return numpy.reshape(more, (-1, lmax + 1))

    again = by_tile(repeat, MOST_REPEATS, "sampling error")
    # A draw, less the mean of the n before it, has 1 + 1 / n times the variance of a draw.
    n = draws + numpy.arange(MOST_REPEATS)[:, None]
    contrasts = again - (draws * mean + again.cumsum(axis=1) - again) / n
    contrasts /= numpy.sqrt((1 + 1 / n) * draws * expected[:, None, None])
    return mean.sum(axis=(0, 1)), contrasts[numpy.arange(MOST_REPEATS) < repeats[:, None]]


def _expected_repeats(poles: Array, count: int) -> Array:
    """How often, on average, to repeat each tile in order to measure the sampling error.

    A few clusters can hold most of the variance, so half the repeats go where the signal is.
    """
    share = numpy.clip(CENTERS_REPEATED / count, 1 / 12, 2)
    signal = (poles**2).sum(axis=1)
    return numpy.minimum(share / 2 * (1 + signal / (signal.mean() or 1)), MOST_REPEATS)
