"""The mesh's sums over triplets less the exact ones, around a sample of the primaries.

The sample is some tiles of primaries, each drawn with a known chance, and thinned if the catalog is
dense. It is as large as a fixed amount of work allows, so a small catalog is checked in full. Its
size depends on counts of operations and never on a clock.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy
from scipy.ndimage import maximum_filter

from .._parallel import summed
from ..catalog._catalog import Catalog, Chunk
from ..catalog._local import LocalObjects
from ..estimators._two_point import RadialXi
from ..harmonics._mesh import MeshHarmonics
from ..harmonics._primaries import Piece
from ..harmonics._products import triplet_poles
from ..harmonics._sampling import split_effort
from ..kernels._sort import tiles_of
from ..triplets._angles import Angles
from ..triplets._exact import ExactTriplets, catalogs_of, reach_of
from ..triplets._mesh import MeshTriplets
from ..windows._base import Array, Ints
from ..windows._triangle import SIDES
from ._sampled_pairs import crowding, reference_xi, rounded

# Work is counted in terms: one harmonic of one neighbor.
LEAST_TERMS = 7e8  # the work that the sample may always take, which is about 0.2 s
SHARE_OF_WORK = 0.03  # or this share of the mesh's work, if that is more
ON_MESH, EMPTY = 130, 20  # neighbors that cost as much as a sphere on the mesh, and an empty one
TERMS_A_PAIR = 200  # close pairs are counted with about half of that work again
FEWEST_TILES = 32  # in the sample, so that their scatter is known to 13%
OVERRUN = 3  # times the work is allowed before tiles are thinned, which needs the mesh read again
MOST_DRAWS = 8  # independent sets of random numbers for the sample
ROTATIONS_A_DRAW = 200  # of "montecarlo", which take about as long as one draw of "mesh"
MOST_HELD = 1 << 21  # objects; of larger catalogs, only those near the sample are kept
CHECKED_LMAX = 60  # the most multipoles in which the mesh of "montecarlo" is checked


class Differences(NamedTuple):
    """The mesh's sums less the exact ones in each tile of the sample.

    `rows` has the shape [tile, r12, r13, l], and is divided by the chance that the tile was drawn.
    """

    rows: Array
    #: The part of the exact sums that has one object at two vertices, in the same form.
    shot_noise: Array
    #: As [tile, draw, r12, r13, l]: rows whose outer products sum to the covariance that the
    #: sample's own random numbers give to `rows`. Zero if they are those of the measurement.
    scatter: Array
    #: The chance that a primary of each tile was drawn.
    chances: Array
    #: The summed |weight| of each tile's primaries, over that chance and over that of all
    #: primaries.
    sizes: Array


class ExactSample:
    """Exact sums around as many of a mesh's primaries as can be afforded. It is collective.

    `mesh` has made its counts, and `xi` is what they gave on the three sides. The `effort` scales
    the work.
    """

    def __init__(self, mesh: MeshTriplets, xi: list[RadialXi], effort: float) -> None:
        self._mesh, self._domain, self._keeps = (
            mesh,
            mesh.fields.domain,
            [g.keep for g in mesh.groups],
        )
        settings, measured = mesh.configuration, mesh.excess
        triangles, tracers = settings.triangles, settings.tracers

        # The sample has its primaries on the objects, and works with multipoles.
        alike = settings.angles.as_multipoles and measured.primaries.kind == "objects"
        if not settings.angles.as_multipoles:
            lmax = min(settings.angles.degree, CHECKED_LMAX)
            angles = Angles(triangles.theta, lmax, lmax, True, False)
            settings = dataclasses.replace(settings, angles=angles)
        background = measured.background
        if not alike:
            background = mesh.background(settings, [each.excess for each in tracers], False)
        #: The `Background` of the mesh's sums around objects, as [r12, r13, l].
        self.background = background[0]
        #: The configuration of the exact sums.
        self.configuration = dataclasses.replace(settings, regions=None, cell=0.0)
        self._tiles = mesh.on_objects(mesh.groups, settings).tiles

        fixed = triangles.first is None and min(self._keeps) == 1
        one_draw = split_effort(settings.effort["sampling"])[0] == 1
        by_tile = measured.raw.by_tile if alike and (fixed or one_draw) else None
        catalogs, shells = catalogs_of(settings), len({*triangles.seconds, *triangles.thirds})
        terms = (2 if triangles.first else 1) * (settings.angles.lmax + 1) ** 2
        budget = SHARE_OF_WORK * measured.primaries.count * shells * ON_MESH * terms
        budget = effort * max(LEAST_TERMS, budget)
        cost = terms * (self._neighbor_count(xi) + EMPTY * shells * len(catalogs))
        self._draw_tiles(budget / cost, by_tile)
        # The mesh's sums in each tile, if they hold the very primaries of the sample.
        self._by_tile = by_tile if self._thinning == 1 else None
        #: Whether the sample holds every primary.
        self.complete = self._thinning == 1 and bool(numpy.isin(self._chances, (0, 1)).all())
        #: Whether the differences hold the sampling error of the measurement itself.
        self.as_measured = fixed and self._by_tile is not None and not tracers[0].subtracted

        wanted, reach = None, reach_of(settings)
        if sum(each.totals.N for each in catalogs) > MOST_HELD:
            steps = numpy.ceil(triangles.span * self._tiles / self._domain.BoxSize).astype(int)
            wanted = maximum_filter(self._drawn.reshape(self._tiles), 2 * steps + 1, mode="wrap")
        objects = {
            each: LocalObjects.gather(each, self._domain, reach, chunks=self._chunks(each, wanted))
            for each in catalogs
        }
        self._exact = ExactTriplets(self.configuration, self._domain, objects=objects)
        pairs = self._exact.pairs if wanted is None else None
        #: The best xi on each side that the work allows.
        self.xi = reference_xi(self.configuration, xi, mesh.fields, pairs, budget / TERMS_A_PAIR)

    def _chunks(self, catalog: Catalog, wanted: Any = None) -> Iterator[Chunk]:
        """The rows of a catalog, rounded as its primaries are, and only in the `wanted` tiles."""
        for position, weight, marked in catalog.chunks():
            position = self._domain.records(position, 0.0, 0)[:, :3] * self._domain.cell
            if wanted is not None:
                rows = numpy.flatnonzero(wanted.ravel()[self._tile_of(position)])
                position, weight, marked = position.take(rows, 0), weight[rows], marked[rows]
            yield Chunk(position, weight, marked)

    def _tile_of(self, position: Array) -> Ints:
        return tiles_of(position, self._domain.BoxSize, self._tiles)

    def _neighbor_count(self, xi: list[RadialXi]) -> float:
        """About how many neighbors a primary has on its spheres."""
        triangles, found = self.configuration.triangles, {}
        for n, sides in enumerate([triangles.seconds, triangles.thirds]):
            for side in sides:
                edges = (numpy.linspace(-1, 1, 9) * side.filter.reach + side.r).clip(0)
                a, b = self.configuration.sides[n]
                density = crowding(a, b, xi[n], (edges[1:] + edges[:-1]) / 2, self._domain.volume)
                found[b, side] = density @ numpy.diff(edges**3)
        return rounded(4 / 3 * math.pi * sum(found.values()))

    def _draw_tiles(self, affordable: float, by_tile: Array | None) -> None:
        """Choose the tiles that hold about so many primaries.

        A few clusters can hold most of the error, so half of the chances go where the signal is,
        or else where the objects are.
        """
        tiles, terms = int(self._tiles.prod()), self.configuration.tracers[0].excess.terms
        counts, self._weight = numpy.zeros(tiles), 0.0
        for (each, factor), keep in zip(terms, self._keeps, strict=True):
            found, weight = numpy.zeros(tiles + 1), abs(factor / each.totals.W)
            for position, _, marked in self._chunks(each):
                found[:-1] += numpy.bincount(self._tile_of(position), None, tiles)
                found[-1] += weight * abs(marked).sum()
            found = summed(self._domain.comm, found)
            counts, self._weight = counts + keep * found[:-1], self._weight + found[-1]
        filled = counts > 0
        signal = (
            counts**2 if by_tile is None else numpy.linalg.norm(by_tile.reshape(tiles, -1), axis=1)
        )
        merit = filled * (1 + signal / (signal[filled].mean() or 1))
        ladder = numpy.geomspace(1e-4, 1, 129)[:, None] * merit
        ladder = ladder.clip(0, 1)
        enough = ladder.sum(axis=1) >= min(FEWEST_TILES, filled.sum())
        step = max(enough.argmax(), numpy.searchsorted(ladder @ counts, affordable) - 1)
        self._chances = ladder[step]
        needed = self._chances @ counts
        self._thinning = 1.0 if needed <= OVERRUN * affordable else affordable / needed
        random = numpy.random.default_rng([self.configuration.effort["seed"], tiles]).random(tiles)
        self._drawn = random < self._chances

    def differences(self) -> Differences:
        """Measure around the sample. The mesh is read again where its sums there are not known."""
        settings, measured = self.configuration, self._mesh.excess
        triangles, effort, factors = (
            settings.triangles,
            settings.effort,
            dict(settings.tracers[0].terms),
        )
        primaries = self._exact.primaries([keep * self._thinning for keep in self._keeps])
        primaries.tiles = self._tiles
        products = measured.products
        again = MeshHarmonics(
            products.shells, measured.reader, settings.angles.lmax, 2, effort["seed"]
        )
        chances = self._chances[self._drawn] * self._thinning
        overlap = any(each.can_overlap(*side) for each in triangles for side in SIDES)
        overlap &= bool((chances < 1).any())
        shape, row_of = (*triangles.shape, settings.angles.size), self._drawn.cumsum() - 1
        primaries_change = triangles.first or min(self._keeps) < 1
        # Enough draws bring the sample's random noise down to about that of the measurement.
        draws = effort["Nrot"] / ROTATIONS_A_DRAW if effort["Nrot"] else effort["sampling"]
        draws = 1 if self._by_tile is not None else int(numpy.clip(draws, 2, MOST_DRAWS))
        sums, sizes = numpy.zeros((len(chances), draws + 1, *shape)), numpy.zeros(len(chances))

        def work(piece: Piece) -> tuple[Array, float]:
            """The difference in each draw, followed by the mean shot noise; and the weight."""
            found, size = numpy.zeros(sums.shape[1:]), 0.0
            for draw in range(draws):
                batch = primaries.place(piece, draw, thinned_as=0 if self._thinning < 1 else None)
                if not len(batch.weights):
                    continue
                size += abs(factors[batch.catalog] * batch.weights).sum() / draws
                if primaries_change or not draw:
                    exact = self._exact.measure(batch)[0, 0]
                    noise = (
                        self._exact.measure(batch, distinct=False)[0, 0] - exact if overlap else 0
                    )
                found[draw] = -exact
                found[-1] += noise / draws
                if self._by_tile is None:
                    found[draw] += factors[batch.catalog] * triplet_poles(again, products, batch)[0]
            return found, size

        def add(piece: Piece, outcome: tuple[Array, float]) -> None:
            sums[row_of[piece.tile]] += outcome[0]
            sizes[row_of[piece.tile]] += outcome[1]

        primaries.sweep(work, add, "mesh error", settings.show_progress, self._drawn)
        sums, sizes = (summed(self._domain.comm, each) for each in (sums, sizes))
        if self._by_tile is not None:
            sums[:, 0] += self._by_tile[self._drawn]
        sums /= self._chances[self._drawn].reshape(-1, 1, 1, 1, 1)
        sizes /= self._chances[self._drawn] * (self._weight or 1)
        rows = sums[:, :-1].mean(axis=1)
        scatter = (sums[:, :-1] - rows[:, None]) / math.sqrt(draws * (draws - 1) or 1)
        return Differences(rows, sums[:, -1], scatter, chances, sizes)
