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
from functools import cache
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
from ._sampled_pairs import SampledPairs
from ._triplets import Angles, Triplets

# Work is counted in terms: one harmonic of one neighbor.
LEAST_TERMS = 7e8  # that the sample may take, which is about 0.2 s
SHARE_OF_WORK = 0.03  # or this share of the mesh's work, if that is more
ON_MESH, EMPTY = 130, 20  # neighbors that cost as much as a sphere on the mesh, and an empty one
TERMS_A_PAIR = 200  # close pairs are counted with about half of that work again
IF_ALL = 12  # times as many are counted, if that is all of them
PILOT = 0.4  # times as many are otherwise counted at all separations, around some objects
IF_CONTRADICTED = 80  # times as many, if those show that the mesh's xi is wrong
FEWEST_TILES = 32  # whose scatter is then known to 13%
OVERRUN = 3  # times the work is allowed before tiles are thinned, which needs the mesh read again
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
        self._uniforms, self._affordable = centers.uniforms, budget / TERMS_A_PAIR
        edges, within = self._pairs_within()
        self._pair_count = _rounded(within[-1])
        most = IF_ALL * self._affordable
        last = -1 if self._pair_count <= most else numpy.searchsorted(within, self._affordable)
        #: The distance within which all pairs are counted.
        self._near = float(edges[last]) if whole else 0.0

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

    def _pairs_within(self) -> tuple[Array, Array]:
        """Distances from 0 to the longest needed, and about how many pairs each but 0 holds."""
        edges, pairs = numpy.linspace(0, self._reach, 65), {}
        for a, b in SIDES:
            count = sum(each.totals.N for each, _ in terms_of(self.ends[a]) if each)
            crowding = self._crowding(a, b, (edges[1:] + edges[:-1]) / 2)
            once = 2 if self.ends[a] is self.ends[b] else 1
            pairs[self.ends[a], self.ends[b]] = count * crowding * numpy.diff(edges**3) / once
        within = 4 / 3 * math.pi * numpy.sum(list(pairs.values()), axis=0).clip(0).cumsum()
        return edges, within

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
        needed = self._chances @ counts
        self._thinning = 1.0 if needed <= OVERRUN * affordable else affordable / needed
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
        centers_change = self.triangles.first or min(self._keeps) < 1
        draws = 1 if self.by_tile is not None else self._draws
        sums, sizes = numpy.zeros((len(chances), draws + 1, *shape)), numpy.zeros(len(chances))

        def work(piece: Piece) -> tuple[Array, float] | None:
            """The difference in each draw, followed by the mean coincident part."""
            if not self._drawn[piece.tile]:
                return None
            found, size = numpy.zeros(sums.shape[1:]), 0.0
            for draw in range(draws):
                placed = centers.place(piece, draw, thinned_as=0 if self._thinning < 1 else None)
                if not len(placed.weights):
                    continue
                arguments = centers, placed, piece.tile, draw
                factor = terms_of(self.ends[0])[int(placed.rows[0, 1])][1]
                size += abs(factor * placed.weights).sum() / draws
                if centers_change or not draw:
                    exact = self._measure(*arguments)[0, 0]
                    if overlap:
                        coincident = self._measure(*arguments, distinct=False)[0, 0] - exact
                found[draw] = -exact
                if overlap:
                    found[-1] += coincident / draws
                if self.by_tile is None:
                    found[draw] += factor * on_mesh(*arguments)[0]
            return found, size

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
        far: Any = self._sharpened(measured)
        reach = self._near
        if 0 < reach < self._reach and not a.randoms and self._sample_against(far, a, b, PILOT):
            if self._pair_count <= IF_CONTRADICTED * self._affordable:
                reach = self._reach
            else:
                far = self._sample_against(far, a, b, IF_CONTRADICTED) or far
        within = copy.copy(self)
        within._reach, within._counted = reach, {}
        near = cache(lambda: DirectTriplets._correlate(within, a, b, scale))  # if a side needs it

        def xi(filters: Filters, r: Array) -> Array:
            counted = r + joint_reach(filters) < reach
            if not counted.any():
                return far(filters, r)
            if counted.all():
                return near()(filters, r)
            return numpy.where(counted, near()(filters, r), far(filters, r))

        return xi

    def _sample_against(self, xi: Xi, a: End, b: End, effort: float) -> SampledPairs | None:
        """Counts of `effort` times the affordable pairs, if they contradict this xi."""
        objects = [self._objects[end.data] for end in (a, b)]
        uniforms = self._uniforms(objects[0].rows[:, :3], 0, 3)[:, 0]
        share = effort * self._affordable / (2 * self._pair_count)
        counts = SampledPairs([a, b], objects, uniforms, share, self._reach)
        narrowest = min(self.triangles.filters, key=lambda each: each._radius)
        r = numpy.linspace(0.25, 1, 48) * (self._reach - narrowest.reach)
        return counts if counts.contradict(xi, [narrowest], r) else None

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
