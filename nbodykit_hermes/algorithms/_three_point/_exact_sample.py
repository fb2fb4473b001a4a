"""The mesh's sums less the exact ones, around a sample of the first vertices.

The sample is some tiles of centers, each drawn with a known chance, and thinned if the catalog is
dense. It is as large as a fixed amount of work allows, so a small catalog is checked in full. Its
size depends on counts of operations and never on a clock.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy
from scipy.ndimage import maximum_filter

from ..._parallel import summed
from ...mesh._domain import Domain, Ints
from ...mesh._intake import Chunk
from ...mesh._projection import Projection
from ...mesh._radial import stencil_spectrum
from ...windows._base import Array
from ...windows._filters import joint_reach
from ...windows._triangle import SIDES
from .._centers import Centers, ObjectCenters, Piece, Placed
from .._ends import End
from .._pairs import Filters, PairSums, Xi
from ._direct_triplets import DirectTriplets, terms_of
from ._neighbors import Objects
from ._triplets import Angles, Triplets

# Work is counted in terms: one harmonic of one neighbor.
LEAST_TERMS = 1.5e9  # that the sample may take, which is about 0.2 s
SHARE_OF_WORK = 0.06  # or this share of the mesh's work, if that is more
ON_MESH, EMPTY = 130, 20  # neighbors that cost as much as a sphere on the mesh, and an empty one
TERMS_A_PAIR = 60  # pairs are counted with about half of that work again
FEWEST_TILES = 48  # whose scatter is then known to 10%
MOST_DRAWS = 8  # of the sample's random numbers
ROTATIONS_A_DRAW = 200  # of "montecarlo", which take about as long as one draw of "mesh"
MOST_HELD = 1 << 21  # objects; of larger catalogs, only those near the sample are kept


class Differences(NamedTuple):
    """Mesh less exact in each tile of the sample, over its chance, as [tile, r12, r13, l]."""

    rows: Array
    #: The part of the exact sums that has one object at two vertices, in the same form.
    coincident: Array
    #: As [tile, draw, r12, r13, l]: rows whose outer products sum to the covariance that the
    #: sample's own random numbers give to `rows`. Zero if they are those of the measurement.
    scatter: Array
    #: The chance that a center of each tile was drawn.
    chances: Array
    #: The summed |weight| of each tile's centers, over that chance and over that of all centers.
    sizes: Array


class _Near(NamedTuple):
    """The chunks of a catalog, rounded as its centers are, and only those in some tiles."""

    objects: Projection
    wanted: Any

    def chunks(self) -> Iterator[Chunk]:
        domain = self.objects.domain
        for position, weight, mass in self.objects.intake.chunks():
            position = domain.records(position, 0.0, 0)[:, :3] * domain.cell
            kept: Any = slice(None)
            if self.wanted is not None:
                kept = self.wanted.flat[_tile_of(position, domain, self.wanted.shape)]
            yield Chunk(position[kept], weight[kept], mass[kept])


class ExactSample(DirectTriplets):
    """The direct engine, with as many centers and pairs as it can afford. Collective.

    `centers` are those of the `mesh` engine on the objects, of which each catalog gives a share in
    `keeps`. `by_tile` holds the mesh's sums around them, if they are known, and `count` is the
    number of centers that the mesh has used.
    """

    def __init__(
        self,
        mesh: Triplets,
        angles: Angles,
        centers: Centers,
        keeps: list[float],
        by_tile: Array | None,
        count: int,
    ) -> None:
        self._mesh, self._tiles, self._keeps = mesh, centers.tiles, keeps
        catalogs = dict.fromkeys(each for end in mesh.ends for each, _ in terms_of(end) if each)
        shells = len({*mesh.triangles.seconds, *mesh.triangles.thirds})
        points, harmonics = 2 if mesh.triangles.first else 1, (angles.lmax + 1) ** 2
        budget = max(LEAST_TERMS, SHARE_OF_WORK * count * points * shells * ON_MESH * harmonics)
        cost = points * harmonics * (self._neighbor_count() + EMPTY * shells * len(catalogs))
        #: How often the sample is measured, if the mesh's sums around it are not known.
        self._draws = _draws(mesh.effort)
        self._draw_tiles(budget / cost, by_tile)
        #: The mesh's sums in each tile, if they hold the very centers of the sample.
        self.by_tile = by_tile if self._thinning == 1 else None

        self._wanted = None
        if sum(each.totals.N for each in catalogs) > MOST_HELD:
            steps = numpy.ceil(mesh.triangles.span * self._tiles / mesh.domain.BoxSize).astype(int)
            drawn = self._drawn.reshape(self._tiles)
            self._wanted = maximum_filter(drawn, 2 * steps + 1, mode="wrap")
        super().__init__(mesh.ends, mesh.triangles, angles, None, mesh.effort, False)
        whole = self._wanted is None
        self._reach = self._pair_reach(budget / TERMS_A_PAIR) if whole else 0.0

    def _gather(self, objects: Projection) -> Objects:
        near: Any = _Near(objects, self._wanted)
        gathered = Objects(near, 1 / objects.totals.W, self.domain, self._reach)
        gathered.N = objects.totals.N
        return gathered

    def _crowding(self, a: int, b: int, r: Array) -> Array:
        """The pairs of two vertices at these distances, over those of one object in the box."""
        ends, xi = (self._mesh.ends[a], self._mesh.ends[b]), self._mesh.xi(a, b)
        counts = [sum(each.totals.N for each, _ in terms_of(end) if each) for end in ends]
        filled = xi.expected.whole_profile()(r) if xi.expected else 1
        data = math.prod(end.data.totals.N for end in ends)
        squares = math.prod(end.data.totals.m2 / end.data.totals.w2 for end in ends)
        clustered = xi.excess.whole_profile()(r).clip(0) * data / (math.sqrt(squares) or 1)
        return (filled * math.prod(counts) + clustered) / (counts[0] * self._mesh.domain.volume)

    def _neighbor_count(self) -> float:
        """About how many neighbors a center has on its spheres."""
        triangles, found = self._mesh.triangles, {}
        for vertex, sides in ((1, triangles.seconds), (2, triangles.thirds)):
            for side in sides:
                edges = numpy.linspace(-1, 1, 9) * side.filter.reach + side.r
                edges = edges.clip(0)
                crowding = self._crowding(0, vertex, (edges[1:] + edges[:-1]) / 2)
                found[self._mesh.ends[vertex], side] = crowding @ numpy.diff(edges**3)
        return _rounded(4 / 3 * math.pi * sum(found.values()))

    def _pair_reach(self, affordable: float) -> float:
        """The distance within which there are about so many pairs, or that which is needed."""
        edges, pairs = numpy.linspace(0, self._reach, 65), {}
        for a, b in SIDES:
            count = sum(each.totals.N for each, _ in terms_of(self.ends[a]) if each)
            crowding = self._crowding(a, b, (edges[1:] + edges[:-1]) / 2)
            once = 2 if self.ends[a] is self.ends[b] else 1
            pairs[self.ends[a], self.ends[b]] = count * crowding * numpy.diff(edges**3) / once
        within = 4 / 3 * math.pi * numpy.sum(list(pairs.values()), axis=0).clip(0).cumsum()
        return float(edges[numpy.searchsorted(within, affordable)])

    def _draw_tiles(self, affordable: float, by_tile: Array | None) -> None:
        """Choose about so many centers. A few clusters can hold most of the error, so half of
        the chances go where the signal is, or else where the objects are."""
        mesh, tiles = self._mesh, int(self._tiles.prod())
        counts, self._weight = numpy.zeros(tiles), 0.0
        for (each, factor), keep in zip(terms_of(mesh.ends[0]), self._keeps, strict=False):
            found, weight = numpy.zeros(tiles + 1), abs(factor / each.totals.W)
            for position, _, mass in _Near(each, None).chunks():
                found[:-1] += numpy.bincount(
                    _tile_of(position, mesh.domain, self._tiles), None, tiles
                )
                found[-1] += weight * abs(mass).sum()
            found = summed(mesh.domain.comm, found)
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
        self._thinning = min(1.0, 1.3 * affordable / (self._chances @ counts))
        random = numpy.random.default_rng([mesh.effort["seed"], tiles]).random(tiles)
        self._drawn = random < self._chances

    def differences(self, on_mesh: Callable[[Centers, Placed, int, int], Array]) -> Differences:
        """Measure around the sample. `on_mesh` gives the mesh's sums where they are not known."""
        groups = self._groups([keep * self._thinning for keep in self._keeps])
        centers = ObjectCenters(self.domain, groups, self.triangles.first, self.effort["seed"])
        centers.tiles = self._tiles
        chances = self._chances[self._drawn] * self._thinning
        overlap = any(each.can_overlap(*side) for each in self.triangles for side in SIDES)
        overlap &= bool((chances < 1).any())
        shape, row_of = (*self.triangles.shape, self.angles.size), self._drawn.cumsum() - 1
        draws = 1 if self.by_tile is not None else self._draws
        sums, sizes = numpy.zeros((len(chances), draws + 1, *shape)), numpy.zeros(len(chances))

        def work(piece: Piece) -> tuple[Array, float] | None:
            """The difference in each draw, followed by the mean coincident part."""
            if not self._drawn[piece.tile]:
                return None
            found = numpy.zeros(sums.shape[1:])
            for draw in range(draws):
                placed = centers.place(piece, draw, thinned_as=0)
                if not len(placed.weights):
                    return None
                arguments = centers, placed, piece.tile, draw
                factor = terms_of(self.ends[0])[int(placed.rows[0, 1])][1]
                if self.triangles.first or not draw:  # with no first filter, the centers stay put
                    exact = self._measure(*arguments)[0, 0]
                    if overlap:
                        coincident = self._measure(*arguments, distinct=False)[0, 0] - exact
                found[draw] = -exact
                if overlap:
                    found[-1] += coincident / draws
                if self.by_tile is None:
                    found[draw] += factor * on_mesh(*arguments)[0]
            return found, abs(factor * placed.weights).sum()

        def add(piece: Piece, outcome: tuple[Array, float] | None) -> None:
            if outcome:
                sums[row_of[piece.tile]] += outcome[0]
                sizes[row_of[piece.tile]] += outcome[1]

        centers.sweep(work, add, "mesh error", self._mesh.show_progress)
        sums, sizes = (summed(self.domain.comm, each) for each in (sums, sizes))
        if self.by_tile is not None:
            sums[:, 0] += self.by_tile[self._drawn]
        sums /= self._chances[self._drawn].reshape(-1, 1, 1, 1, 1)
        sizes /= self._chances[self._drawn] * (self._weight or 1)
        rows = sums[:, :-1].mean(axis=1)
        scatter = (sums[:, :-1] - rows[:, None]) / math.sqrt(draws * (draws - 1) or 1)
        return Differences(rows, sums[:, -1], scatter, chances, sizes)

    def _correlate(self, a: End, b: End, scale: Array) -> Any:
        """xi from exact counts as far as they reach, and beyond that from the sharpened mesh."""
        measured = next(self._mesh.xi(*s) for s in SIDES if {self.ends[n] for n in s} == {a, b})
        far, reach = self._sharpened(measured), self._reach
        near = super()._correlate(a, b, scale) if reach else None

        def xi(filters: Filters, r: Array) -> Array:
            counted = r + joint_reach(filters) < reach
            if near is None or not counted.any():
                return far(filters, r)
            if counted.all():
                return near(filters, r)
            return numpy.where(counted, near(filters, r), far(filters, r))

        return xi

    def _sharpened(self, xi: Xi) -> Xi:
        """The mesh keeps a share A^2 of the power; this gives the loss back, to first order."""
        kept = stencil_spectrum(numpy.ones((1, 1, 1)), self.domain.cell, self.basis)
        whole = copy.copy(xi.excess.whole)
        share = numpy.interp(whole.k, [0, *kept.k], [1, *kept.power], right=0) ** 2
        excess = PairSums(dataclasses.replace(whole, power=whole.power * (2 - share)))
        return Xi(excess, xi.expected and PairSums(xi.expected.whole), xi.scale[:1], xi.constant)

    def uniform_term(self) -> Array:
        """The exact sums with the uniform density at the first vertex of a box without randoms."""
        first, second, third = self.ends
        constant = second.mean * third.mean - second.mean_with(third)
        xi = self.xi(1, 2)
        return (
            first.mean * self.stack(lambda t, mu: xi(t.filters[1:], t.sides(mu)[2]) - constant)[0]
        )


def _draws(effort: dict[str, Any]) -> int:
    """Enough to bring the sample's random noise down to about that of the measurement."""
    wanted = effort["Nrot"] / ROTATIONS_A_DRAW if effort["Nrot"] else effort["sampling"]
    return int(numpy.clip(wanted, 2, MOST_DRAWS))


def _tile_of(position: Array, domain: Domain, tiles: Any) -> Ints:
    index = (position * (tiles / domain.BoxSize)).astype("i8")
    return numpy.ravel_multi_index(tuple(index.T), tuple(tiles), mode="clip")


def _rounded(x: float) -> float:
    """To two digits, so that rounding errors of the mesh do not change the sample."""
    return float(f"{max(x, 0):.2g}")
