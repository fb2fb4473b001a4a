"""Harmonics from a filtered field on the mesh, by quadrature on a sphere around each primary x.

    a_lm(r) = sum over the points q of the rule of w_q Y_lm(n_q) delta_W(x + r n_q)

Each sphere's rule is turned at random in each tile, independently of the others. So the product of
two spheres is unbiased for any number of points, and fewer points only add noise.

A sphere times itself is biased by the square of its own error. A second, independent rule measures
that, around all the primaries for one triangle and around a share of them for a grid.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any

import numpy
from scipy.integrate import lebedev_rule
from scipy.special import roots_legendre

from .._parallel import checkpoint
from ..kernels._harmonics import contract, first_column, harmonics, rotations
from ..kernels._readout import read_sphere
from ..mesh._domain import Field
from ..mesh._reader import FieldReader
from ..windows._base import Array, Ints
from ..windows._filters import Filter
from ..windows._triangle import Side
from ._primaries import Batch, uniforms_at
from ._products import BatchHarmonics

# Lebedev's rules of degree 13, 25 and 27 have negative weights, which amplify noise.
DEGREES = (5, 7, 9, 11, 15, 17, 19, 21, 23, 29, 31, *range(35, 132, 6))
FIELD_DEGREE = 2.5  # the degree to which a sphere of radius r is resolved, in units of r / R
POINTS_AT_ONCE = 512
MEASURED_TWICE = 1 / 8  # the share of the primaries that get a second rule in a grid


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


class MeshHarmonics:
    """The `HarmonicEngine` that reads filtered fields from the mesh, on spheres.

    Each of the `shells` is the name of a field in the `reader`, and a side of the triangle.
    `density` scales the number of points on each sphere.
    """

    neighbors = 0.0

    def __init__(
        self,
        shells: Sequence[tuple[Hashable, Side]],
        reader: FieldReader,
        lmax: int,
        density: float,
        seed: int,
    ) -> None:
        self.shells, self.lmax, self._reader, self._seed = shells, lmax, reader, seed
        cell = reader.domain.cell.min()
        self._rules = [
            (reader.blocks[name], r, *rule_for(r, filter, lmax, cell, density))
            for name, (r, filter) in shells
        ]

    def expand(self, batch: Batch, pairs: Ints) -> BatchHarmonics:
        random = numpy.random.default_rng([self._seed, batch.draw, batch.tile])
        turns = rotations(random.normal(size=(2 * len(self.shells), 4)))
        points = self._reader.points(batch.position)
        a = self._expand(points, range(len(self.shells)), turns[::2])
        spurious = numpy.zeros((batch.labels[-1] + 1, len(pairs), self.lmax + 1))
        if len(squares := numpy.flatnonzero(pairs[:, 0] == pairs[:, 1])):
            shells, share = pairs[squares, 0], 1 if len(pairs) == 1 else MEASURED_TWICE
            box = self._reader.domain.BoxSize
            some = uniforms_at(batch.position, box, self._seed, batch.draw, 2)[:, 0] < share
            first = a[:, some][shells]
            error = first - self._expand(points[some], shells, turns[1::2])
            # Let a' come from the second rule. If every primary has one, taking away a (a - a')
            # leaves the unbiased a a'. Otherwise the bias is the mean of (a - a')^2 / 2.
            both = numpy.concatenate([first if share == 1 else error / 2, error])
            couples, bias = (
                numpy.arange(len(both)).reshape(2, -1).T.copy(),
                spurious[:, squares].copy(),
            )
            contract(both, couples, batch.weights[some] / share, batch.labels[some], bias)
            spurious[:, squares] = bias
        return BatchHarmonics(a, spurious)

    def _expand(self, points: Ints, shells: Any, turns: Array) -> Field:
        """a_lm as [shell, point, lm], with the even degrees before the odd ones."""
        reader, lmax, size = self._reader, self.lmax, (self.lmax + 1) ** 2
        a = numpy.empty((len(shells), len(points), size), reader.table.dtype)
        parities = slice(first_column(1, lmax)), slice(first_column(1, lmax), None)
        for out, shell in zip(a, shells, strict=True):
            block, radius, rule, weights = self._rules[shell]
            for start in range(0, len(weights), POINTS_AT_ONCE):
                checkpoint()
                some = slice(start, start + POINTS_AT_ONCE)
                directions = turns[shell] @ rule[:, some]
                Y = numpy.empty((size, directions.shape[1]), a.dtype)
                harmonics(directions, weights[some], lmax, Y)
                offsets = reader.offsets(radius * directions.T)
                values = read_sphere(block, reader.table, points, offsets, reader.taps)
                for part, columns in zip(values, parities, strict=True):
                    if start:
                        out[:, columns] += part @ Y[columns].T
                    else:
                        numpy.matmul(part, Y[columns].T, out=out[:, columns])
        return a
