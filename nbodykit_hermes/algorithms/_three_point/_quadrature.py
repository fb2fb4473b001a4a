"""The average over orientations by quadrature on two spheres, which serves every angle at once.

    a_lm(r) = sum_q w_q Y_lm(n_q) delta_W(x + r n_q)
    M_l = sum over centers x of weight(x) sum_m a_lm(r12) a_lm(r13)

Each sphere's rule is turned at random in each tile, independently of the others. So M_l is unbiased
for any number of points, and fewer points only add noise.

A sphere times itself is biased by the square of its own error. A second, independent rule measures
that, around all the centers for one triangle and around a share of them for a grid.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from functools import cache
from typing import Any

import numpy
from scipy.integrate import lebedev_rule
from scipy.special import roots_legendre

from ..._parallel import checkpoint
from ...kernels._harmonics import contract, first_column, harmonics, rotations
from ...kernels._readout import read_sphere
from ...mesh._domain import Field, Ints
from ...windows._base import Array
from ...windows._filters import Filter
from ...windows._triangle import Side
from .._centers import Centers, Placed
from .._spheres import Spheres
from ._products import Products, in_portions

# Lebedev's rules of degree 13, 25 and 27 have negative weights, which amplify noise.
DEGREES = (5, 7, 9, 11, 15, 17, 19, 21, 23, 29, 31, *range(35, 132, 6))
FIELD_DEGREE = 2.5  # the degree to which a sphere of radius r is resolved, in units of r / R
POINTS_AT_ONCE = 512
TWINNED = 1 / 8  # that share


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


def rule_for(
    r: float, filter: Filter, lmax: int, cell: float, density: float = 1
) -> tuple[Array, Array]:
    """The `half_rule` that resolves a sphere of radius r, with `density` times the points."""
    degree = lmax + FIELD_DEGREE * r / max(filter._radius, cell)
    return half_rule(round((degree + 1) * math.sqrt(density) - 1))


class Quadrature:
    """M_l for each of some `seconds` with each of some `thirds`; each is a field and a side."""

    def __init__(
        self,
        spheres: Spheres,
        seconds: list[tuple[Hashable, Side]],
        thirds: list[tuple[Hashable, Side]],
        lmax: int,
        cell: float,
        density: float,
    ) -> None:
        self._spheres, self._lmax, self._rules = spheres, lmax, []
        self._products = Products(seconds, thirds)
        for name, (r, filter) in self._products.shells:
            rule = rule_for(r, filter, lmax, cell, density)
            self._rules.append((spheres.blocks[name], r, *rule))
        pairs = self._products.pairs
        self._squares = numpy.flatnonzero(pairs[:, 0] == pairs[:, 1])
        self._twinned = 1 if len(pairs) == 1 else TWINNED

    def __call__(self, centers: Centers, placed: Placed, tile: int, draw: int) -> Array:
        """The sums over these centers, as [home, r12, r13, l]."""
        pairs, twins = self._products.pairs, self._products.pairs[self._squares, 0]
        random = numpy.random.default_rng([centers.seed, draw, tile])
        turns = rotations(random.normal(size=(2 * len(self._rules), 4)))
        poles = numpy.zeros((placed.homes[-1] + 1, len(pairs), self._lmax + 1))
        bias = numpy.zeros((len(poles), len(twins), self._lmax + 1))
        for position, weights, homes, _ in in_portions(placed, len(self._rules), self._lmax):
            points = self._spheres.points(position)
            a = self._expand(points, range(len(self._rules)), turns[::2])
            contract(a, pairs, weights, homes, poles)
            if len(twins):
                some = centers.uniforms(position, draw, 2)[:, 0] < self._twinned
                a = a[:, some][twins]
                error = a - self._expand(points[some], twins, turns[1::2])
                # The first choice cancels noise in a a, and the second adds next to none.
                both = numpy.concatenate([a if self._twinned == 1 else error / 2, error])
                couples = numpy.arange(len(both)).reshape(2, -1).T.copy()
                contract(both, couples, weights[some] / self._twinned, homes[some], bias)
        poles[:, self._squares] -= bias
        return poles[:, self._products.index]

    def _expand(self, points: Ints, shells: Any, turns: Array) -> Field:
        """a_lm as [shell, point, lm], with the even degrees before the odd ones."""
        spheres, lmax, size = self._spheres, self._lmax, (self._lmax + 1) ** 2
        a = numpy.empty((len(shells), len(points), size), spheres.table.dtype)
        parities = slice(first_column(1, lmax)), slice(first_column(1, lmax), None)
        for out, shell in zip(a, shells, strict=True):
            block, radius, rule, weights = self._rules[shell]
            for start in range(0, len(weights), POINTS_AT_ONCE):
                checkpoint()
                some = slice(start, start + POINTS_AT_ONCE)
                directions = turns[shell] @ rule[:, some]
                Y = numpy.empty((size, directions.shape[1]), a.dtype)
                harmonics(directions, weights[some], lmax, Y[parities[0]], Y[parities[1]])
                offsets = spheres.offsets(radius * directions.T)
                values = read_sphere(block, spheres.table, points, offsets, spheres.taps)
                for part, columns in zip(values, parities, strict=True):
                    if start:
                        out[:, columns] += part @ Y[columns].T
                    else:
                        numpy.matmul(part, Y[columns].T, out=out[:, columns])
        return a
