"""The primaries: the points at which the first vertex of a triangle, or a cell, is put.

Primaries are grouped in tiles, which depend on the box and on their number alone. Every random
number comes from the seed and a tile or a position, so the result does not depend on ranks, threads
or the order of rows. A *draw* is one independent set of those numbers.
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
from ..catalog._catalog import Catalog
from ..catalog._decomposition import Decomposition
from ..catalog._local import LocalObjects
from ..catalog._regions import Regions
from ..kernels._hash import uniforms
from ..kernels._sort import by_tile
from ..windows._base import Array, Ints
from ..windows._filters import Filter

PER_TILE = 512  # primaries that share a rotation: enough to pay for computing its harmonics
TILES = 6**3, 16**3  # the fewest tiles that measure the sampling error well, and the most
MOST_KEPT = 1 << 23  # the most numbers that are stored for all tiles together
PIECE = 1024  # the most primaries that a thread takes at once
KEPT_CHUNKS = 2  # a catalog of no more chunks is sorted into tiles only once
FEWEST_ON_LATTICE = 64**3


class Piece(NamedTuple):
    """Some primaries of one tile."""

    tile: int
    size: float
    data: Any


class Batch(NamedTuple):
    """The primaries of one piece, in one draw."""

    position: Array  # within the primaries' `reach` of this rank's cells, and not wrapped
    weights: Array
    labels: Ints  # the jackknife label of each, in increasing order; 0 without regions
    #: For the objects of a `Group.local`, the row of each in its `LocalObjects`; otherwise -1.
    rows: Ints
    catalog: Catalog | None = None
    tile: int = 0
    draw: int = 0

    @classmethod
    def of_points(cls, position: Array, weights: Array, labels: Ints, *origin: int) -> Batch:
        """A batch of primaries that are not objects. `origin` is their tile and their draw."""
        return cls(position, weights, labels, numpy.full(len(weights), -1), None, *origin)

    def some(self, which: Any) -> Batch:
        """The batch of the primaries that the index `which` picks."""
        arrays = self.position[which], self.weights[which], self.labels[which], self.rows[which]
        return Batch(*arrays, self.catalog, self.tile, self.draw)


class Group(NamedTuple):
    """The objects of one catalog, as rows (x, y, z, weight) on the ranks that own them."""

    catalog: Catalog
    #: Yields arrays of rows, as many on every rank. A fifth column is the `Batch.rows`.
    rows: Callable[[], Iterator[Array]]
    #: The chance that an object takes part in a draw. Those that do weigh so much more.
    keep: float = 1.0

    @classmethod
    def streamed(
        cls, catalog: Catalog, domain: Decomposition, factor: float = 1.0, keep: float = 1.0
    ) -> Group:
        """A catalog that is read chunk by chunk, with the weights factor * m / W."""
        scale = factor / catalog.totals.W

        def rows() -> Iterator[Array]:
            for chunk in catalog.chunks():
                records = domain.records(chunk.position, scale * chunk.marked, 0)
                for (arrived,) in domain.deliver([records], 1):
                    yield arrived * numpy.append(domain.cell, 1)

        return cls(catalog, rows, min(keep, 1))

    @classmethod
    def local(cls, catalog: Catalog, objects: LocalObjects, keep: float = 1.0) -> Group:
        """Objects that have been gathered already, so that exact sums can leave each one out."""

        def rows() -> Iterator[Array]:
            index = numpy.flatnonzero(objects.owned)
            yield numpy.column_stack([objects.rows[index], index])

        return cls(catalog, rows, min(keep, 1))


class Primaries(ABC):
    """Weighted points whose sum stands for an integral over the first vertex."""

    kind: str
    #: How far a point can lie from the rank's own cells.
    reach: float

    def __init__(
        self,
        domain: Decomposition,
        count: int,
        seed: int,
        regions: Regions | None,
        outputs: int,
        per_tile: int = PER_TILE,
    ) -> None:
        """`outputs` is how many numbers each tile keeps, to measure the sampling error by."""
        self.domain, self.count, self.seed, self.regions = domain, count, seed, regions
        tiles = numpy.clip(count / per_tile, 1, TILES[1])
        if outputs:
            tiles = max(min(tiles, MOST_KEPT / outputs), TILES[0])
        side = numpy.cbrt(domain.volume / tiles)
        self.tiles: Ints = numpy.rint(domain.BoxSize / side).clip(1).astype("i8")

    @property
    def regions_or_one(self) -> int:
        """The number of regions; the whole box is one."""
        return len(self.regions) if self.regions else 1

    @abstractmethod
    def _batches(self) -> Iterator[list[Piece]]:
        """Yield lists of this rank's pieces; every rank yields equally many lists."""

    @abstractmethod
    def place(self, piece: Piece, draw: int) -> Batch:
        """The positions and weights of the primaries of a piece, in one draw."""

    def sweep(
        self,
        work: Callable[[Piece], Outcome],
        add: Callable[[Piece, Outcome], None],
        label: str,
        show_progress: bool,
        only: Any = None,
    ) -> None:
        """Run `work` on this rank's pieces, in threads, and hand each outcome to `add` in turn.

        With `only`, a flag for each tile, the pieces of the other tiles are passed over.
        """
        comm = self.domain.comm
        with progress_bar(comm, show_progress, label, self.count) as bar:
            for pieces in self._batches():
                everyone = comm.allreduce(sum(piece.size for piece in pieces))
                pieces = [piece for piece in pieces if only is None or only[piece.tile]]
                mine = sum(piece.size for piece in pieces)
                outcomes = threaded(work, pieces, self.domain.threads)
                with collectively(comm), closing(outcomes):
                    for piece, outcome in zip(pieces, outcomes, strict=True):
                        add(piece, outcome)
                        bar.update(min(piece.size * everyone / mine, bar.total - bar.n))
                bar.update(0 if mine else min(everyone, bar.total - bar.n))

    def uniforms(self, position: Array, draw: int, purpose: int = 0) -> Array:
        """Three random numbers in (0, 1) that belong to each position."""
        return uniforms_at(position, self.domain.BoxSize, self.seed, draw, purpose)

    def _by_label(self, rows: Array) -> tuple[Array, Ints]:
        """Rows that start with a position, in the order of their regions; and those regions."""
        if self.regions is None:
            return rows, numpy.zeros(len(rows), "i8")
        labels = self.regions.labels(rows[:, :3])
        order = numpy.argsort(labels, kind="stable")
        return rows[order], labels[order]


class ObjectPrimaries(Primaries):
    """Primaries at the objects of some catalogs.

    With a filter, each gives two points, moved in opposite directions by a vector drawn from the
    filter. On average that is the filtered field.
    """

    kind = "objects"

    def __init__(
        self,
        domain: Decomposition,
        groups: list[Group],
        filter: Filter | None,
        seed: int,
        regions: Regions | None = None,
        outputs: int = 1,
        per_tile: int = PER_TILE,
    ) -> None:
        count = math.ceil(sum(group.catalog.census.N * group.keep for group in groups))
        super().__init__(domain, count, seed, regions, outputs, per_tile)
        self._groups, self._filter = groups, filter
        self._kept: list[list[Piece]] = []
        self.reach = filter.reach if filter else 0.0

    def _batches(self) -> Iterator[list[Piece]]:
        if self._kept:
            yield from self._kept
            return
        kept, small = [], all(group.catalog.rounds <= KEPT_CHUNKS for group in self._groups)
        for group in self._groups:
            for rows in group.rows():
                yield (pieces := self._pieces(rows, group))
                kept += [pieces] * small
        self._kept = kept

    def _pieces(self, rows: Array, group: Group) -> list[Piece]:
        keep = group.keep
        rows, starts = by_tile(numpy.ascontiguousarray(rows), self.domain.BoxSize, self.tiles)
        pieces = []
        for tile, (start, stop) in enumerate(itertools.pairwise(starts.tolist())):
            count = math.ceil(keep * (stop - start) / PIECE)
            for n in range(count):
                first, last = (start + (stop - start) * k // count for k in (n, n + 1))
                pieces.append(Piece(tile, keep * (last - first), (rows[first:last], group)))
        return pieces

    def place(self, piece: Piece, draw: int, thinned_as: int | None = None) -> Batch:
        """The points of a piece. With `thinned_as`, it keeps the same objects as that draw."""
        rows, group = piece.data
        if group.keep < 1:
            choice = draw if thinned_as is None else thinned_as
            rows = rows[self.uniforms(rows[:, :3], choice, 1)[:, 0] < group.keep]
        rows, labels = self._by_label(rows)
        position = rows[:, :3]
        index = rows[:, 4].astype("i8") if rows.shape[1] > 4 else numpy.full(len(rows), -1)
        weights = rows[:, 3] / group.keep
        batch = Batch(position, weights, labels, index, group.catalog, piece.tile, draw)
        if self._filter is None:
            return batch
        jitter = self._filter._sample(self.uniforms(position, draw))
        both = numpy.stack([position + jitter, position - jitter], axis=1).reshape(-1, 3)
        twice = batch.some(numpy.arange(len(rows)).repeat(2))
        return twice._replace(position=both, weights=twice.weights / 2)


class LatticePrimaries(Primaries):
    """Primaries on a lattice of about this `spacing`, with weights that sum to 1.

    The lattice is shifted at random in each tile.
    """

    kind = "volume"

    def __init__(
        self,
        domain: Decomposition,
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

    def place(self, piece: Piece, draw: int) -> Batch:
        cells = numpy.stack(numpy.meshgrid(*piece.data, indexing="ij"), axis=-1).reshape(-1, 3)
        shift = _hashed(numpy.full((1, 3), piece.tile), self.seed, draw, 0)
        cells += shift * self.domain.Nmesh / self._shape
        position, labels = self._by_label(cells * self.domain.cell)
        weights = numpy.full(len(cells), 1 / self.count)
        return Batch.of_points(position, weights, labels, piece.tile, draw)


def uniforms_at(position: Array, box: Array, seed: int, draw: int, purpose: int) -> Array:
    """Three random numbers in (0, 1) for each position, as an array (n, 3).

    They are a hash of the position, the `seed`, the `draw` and the `purpose`.
    """
    return _hashed((position * (2**32 / box)).astype("i8"), seed, draw, purpose)


def _hashed(keys: Ints, *entropy: int) -> Array:
    salt = numpy.random.SeedSequence(list(entropy)).generate_state(1)[0]
    return uniforms(numpy.ascontiguousarray(keys), int(salt))


def lattice_spacing(domain: Decomposition, scale: float) -> float:
    """A spacing at which a lattice samples a field that is smooth on this scale."""
    return min(max(scale, domain.cell.min()), numpy.cbrt(domain.volume / FEWEST_ON_LATTICE))
