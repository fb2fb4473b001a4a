"""Where the first vertex of the triangles, or the center of a cell, is put.

Centers are grouped in tiles, which depend on the box and on the number of centers alone. Every
random number comes from the seed and a tile or a position, so the result does not depend on ranks,
threads or the order of rows. A *draw* is one independent set of those numbers.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

import numpy

from .._parallel import Outcome, collectively, progress_bar, threaded
from ..kernels._hash import uniforms
from ..kernels._sort import by_tile
from ..mesh._domain import Domain, Ints
from ..mesh._projection import Projection
from ..windows._base import Array
from ..windows._filters import Filter
from ._regions import Regions

PER_TILE = 512  # centers that share a rotation: enough to pay for computing its harmonics
TILES = 6**3, 16**3  # the fewest, which still measure the sampling error well, and the most
MOST_KEPT = 1 << 23  # numbers for all tiles together
PIECE = 1024  # the most centers that a thread takes at once
FEWEST_ON_LATTICE = 64**3


class Piece(NamedTuple):
    """Some centers of one tile."""

    tile: int
    size: float
    data: Any


class Placed(NamedTuple):
    """One draw of a piece."""

    position: Array  # within the centers' `reach` of this rank's cells, and not wrapped
    weights: Array
    homes: Ints  # the jackknife's region of each, in order; 0 without regions
    rows: Array  # any further columns of their objects

    def some(self, which: Any) -> Placed:
        return Placed(
            self.position[which], self.weights[which], self.homes[which], self.rows[which]
        )


class Group(NamedTuple):
    """The objects of one catalog, as rows (x, y, z, weight, ...) on the ranks that own them."""

    batches: Callable[[], Iterator[Array]]  # as many on every rank
    N: int
    #: The chance that an object takes part in a draw. Those that do weigh so much more.
    keep: float = 1.0

    @classmethod
    def streamed(cls, objects: Projection, factor: float = 1.0, keep: float = 1.0) -> Group:
        """A catalog that is read chunk by chunk, weighted by factor * mass / W."""
        domain, scale = objects.domain, factor / objects.totals.W

        def batches() -> Iterator[Array]:
            for chunk in objects.intake.chunks():
                records = domain.records(chunk.position, scale * chunk.mass, 0)
                for (arrived,) in domain.deliver([records], 1):
                    yield arrived * numpy.append(domain.cell, 1)

        return cls(batches, objects.totals.N, min(keep, 1))


class Centers(ABC):
    """Weighted points whose sum stands for an integral over the first vertex."""

    kind: str
    #: How far a point can lie from the rank's own cells.
    reach: float

    def __init__(
        self, domain: Domain, count: int, seed: int, regions: Regions | None, outputs: int
    ) -> None:
        """`outputs` is how many numbers each tile keeps, to measure the sampling error by."""
        self.domain, self.count, self.seed, self.regions = domain, count, seed, regions
        tiles = numpy.clip(count / PER_TILE, 1, TILES[1])
        if outputs:
            tiles = max(min(tiles, MOST_KEPT / outputs), TILES[0])
        side = numpy.cbrt(domain.volume / tiles)
        self.tiles: Ints = numpy.rint(domain.BoxSize / side).clip(1).astype("i8")

    @property
    def homes(self) -> int:
        """The number of regions; the whole box is one."""
        return len(self.regions) if self.regions else 1

    @abstractmethod
    def _batches(self) -> Iterator[list[Piece]]:
        """This rank's pieces, in as many batches as every other rank has."""

    @abstractmethod
    def place(self, piece: Piece, draw: int) -> Placed:
        """The points of a piece."""

    def sweep(
        self,
        work: Callable[[Piece], Outcome],
        add: Callable[[Piece, Outcome], None],
        label: str,
        show_progress: bool,
    ) -> None:
        """Run `work` on this rank's pieces, in threads, and hand each outcome to `add` in turn."""
        comm = self.domain.comm
        with progress_bar(comm, show_progress, label, self.count) as bar:
            for pieces in self._batches():
                mine = sum(piece.size for piece in pieces)
                everyone = comm.allreduce(mine)
                outcomes = threaded(work, pieces, self.domain.threads)
                with collectively(comm), closing(outcomes):
                    for piece, outcome in zip(pieces, outcomes, strict=True):
                        add(piece, outcome)
                        bar.update(min(piece.size * everyone / mine, bar.total - bar.n))
                bar.update(0 if mine else min(everyone, bar.total - bar.n))

    def uniforms(self, position: Array, draw: int, purpose: int = 0) -> Array:
        """Three random numbers in (0, 1) that belong to each position."""
        return self._hashed((position * (2**32 / self.domain.BoxSize)).astype("i8"), draw, purpose)

    def _hashed(self, keys: Ints, draw: int, purpose: int = 0) -> Array:
        salt = numpy.random.SeedSequence([self.seed, draw, purpose]).generate_state(1)[0]
        return uniforms(numpy.ascontiguousarray(keys), int(salt))

    def _by_home(self, rows: Array) -> tuple[Array, Ints]:
        """Rows that start with a position, in the order of their regions; and those regions."""
        if self.regions is None:
            return rows, numpy.zeros(len(rows), "i8")
        homes = self.regions.holding(rows[:, :3])
        order = numpy.argsort(homes, kind="stable")
        return rows[order], homes[order]


class ObjectCenters(Centers):
    """The objects of some catalogs.

    With a filter, each gives two points, moved in opposite directions by a vector drawn from the
    filter. On average that is the filtered field.
    """

    kind = "objects"

    def __init__(
        self,
        domain: Domain,
        groups: list[Group],
        filter: Filter | None,
        seed: int,
        regions: Regions | None = None,
        outputs: int = 1,
    ) -> None:
        count = math.ceil(sum(group.N * group.keep for group in groups))
        super().__init__(domain, count, seed, regions, outputs)
        self._groups, self._filter = groups, filter
        self.reach = filter.reach if filter else 0.0

    def _batches(self) -> Iterator[list[Piece]]:
        for group in self._groups:
            for rows in group.batches():
                yield self._pieces(rows, group.keep)

    def _pieces(self, rows: Array, keep: float) -> list[Piece]:
        rows, starts = by_tile(numpy.ascontiguousarray(rows), self.domain.BoxSize, self.tiles)
        pieces = []
        for tile, (start, stop) in enumerate(itertools.pairwise(starts.tolist())):
            count = math.ceil(keep * (stop - start) / PIECE)
            for n in range(count):
                first, last = (start + (stop - start) * k // count for k in (n, n + 1))
                pieces.append(Piece(tile, keep * (last - first), (rows[first:last], keep)))
        return pieces

    def place(self, piece: Piece, draw: int, thinned_as: int | None = None) -> Placed:
        """The points of a piece. With `thinned_as`, it keeps the same objects as that draw."""
        rows, keep = piece.data
        if keep < 1:
            choice = draw if thinned_as is None else thinned_as
            rows = rows[self.uniforms(rows[:, :3], choice, 1)[:, 0] < keep]
        rows, homes = self._by_home(rows)
        position = rows[:, :3]
        placed = Placed(position, rows[:, 3] / keep, homes, rows[:, 4:])
        if self._filter is None:
            return placed
        jitter = self._filter._sample(self.uniforms(position, draw))
        both = numpy.stack([position + jitter, position - jitter], axis=1).reshape(-1, 3)
        weights, rest = placed.weights.repeat(2) / 2, placed.rows.repeat(2, axis=0)
        return Placed(both, weights, placed.homes.repeat(2), rest)


class VolumeCenters(Centers):
    """A lattice of about this spacing, shifted at random in each tile. The weights sum to 1."""

    kind = "volume"

    def __init__(
        self,
        domain: Domain,
        spacing: float,
        seed: int,
        regions: Regions | None = None,
        outputs: int = 1,
    ) -> None:
        super().__init__(domain, round(domain.volume / spacing**3), seed, regions, outputs)
        self._per_tile = numpy.ceil(domain.BoxSize / self.tiles / spacing - 1e-9).astype("i8")
        self._shape = self._per_tile * self.tiles
        self.count = math.prod(self._shape.tolist())
        self.reach = (domain.BoxSize / self._shape).max()

    def _batches(self) -> Iterator[list[Piece]]:
        runs = [list(self._runs(axis)) for axis in range(3)]
        yield [
            Piece(
                int(numpy.ravel_multi_index([tile for tile, _ in block], self.tiles)),
                math.prod(len(run) for _, run in block),
                [run for _, run in block],
            )
            for block in itertools.product(*runs)
        ]

    def _runs(self, axis: int) -> Iterator[tuple[int, Array]]:
        """This rank's lattice planes along one axis, in cells, as short runs within a tile."""
        for tile in range(self.tiles[axis]):
            index = tile * self._per_tile[axis] + numpy.arange(self._per_tile[axis])
            cells = index * self.domain.Nmesh[axis] / self._shape[axis]
            cells = cells[self.domain.local_index(axis, cells.astype("i8")) >= 0]
            if len(cells):
                for run in numpy.array_split(cells, -(-len(cells) // int(numpy.cbrt(PIECE)))):
                    yield tile, run

    def place(self, piece: Piece, draw: int) -> Placed:
        cells = numpy.stack(numpy.meshgrid(*piece.data, indexing="ij"), axis=-1).reshape(-1, 3)
        shift = self._hashed(numpy.full((1, 3), piece.tile), draw)
        cells += shift * self.domain.Nmesh / self._shape
        position, homes = self._by_home(cells * self.domain.cell)
        return Placed(position, numpy.full(len(cells), 1 / self.count), homes, cells[:, :0])


def lattice_spacing(domain: Domain, scale: float) -> float:
    """A spacing at which a lattice samples a field that is smooth on this scale."""
    return min(max(scale, domain.cell.min()), numpy.cbrt(domain.volume / FEWEST_ON_LATTICE))
