"""Where the first vertex of the triangles is put.

Centers are grouped in tiles, which depend on the box and on the number of centers alone. Every
random number comes from the seed and a tile or a position, so the result does not depend on ranks,
threads or the order of rows. A *draw* is one independent set of those numbers.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy

from .._parallel import collectively, progress_bar, threaded
from ..kernels._hash import uniforms
from ..kernels._readout import read_points
from ..mesh._domain import Ints
from ..mesh._projection import Projection
from ..windows._base import Array
from ..windows._filters import Filter
from ._spheres import Spheres

PER_TILE = 512  # centers that share a rotation: enough to pay for computing its harmonics
TILES = 6**3, 16**3  # the fewest, which still measure the sampling error well, and the most
PIECE = 1024  # the most centers that a thread takes at once
FEWEST_ON_LATTICE = 64**3


class Piece(NamedTuple):
    """Some centers of one tile."""

    tile: int
    size: int
    data: Any


class Centers(ABC):
    """Weighted points whose sum stands for an integral over the first vertex."""

    kind: str
    #: How far a point can lie from the rank's own cells.
    reach: float

    def __init__(self, projection: Projection, count: int, seed: int) -> None:
        self.domain, self.count, self.seed = projection.domain, count, seed
        side = numpy.cbrt(self.domain.volume / numpy.clip(count / PER_TILE, *TILES))
        self.tiles: Ints = numpy.rint(self.domain.BoxSize / side).clip(1).astype("i8")

    @abstractmethod
    def _batches(self) -> Iterator[list[Piece]]:
        """This rank's pieces, in as many batches as every other rank has."""

    @abstractmethod
    def place(self, piece: Piece, draw: int, spheres: Spheres) -> tuple[Ints, Array]:
        """The points of a piece, and their weights."""

    def sweep(
        self,
        work: Callable[[Piece], Array],
        add: Callable[[Piece, Array], None],
        label: str,
        show_progress: bool,
    ) -> None:
        """Run `work` on this rank's pieces, in threads, and hand each outcome to `add` in turn."""
        comm = self.domain.comm
        with progress_bar(comm, show_progress, label, self.count) as bar:
            for pieces in self._batches():
                mine = sum(piece.size for piece in pieces)
                everyone = comm.allreduce(mine)
                with collectively(comm):
                    outcomes = threaded(work, pieces, self.domain.threads)
                    for piece, outcome in zip(pieces, outcomes, strict=True):
                        add(piece, outcome)
                        bar.update(piece.size * everyone / mine)
                bar.update(0 if mine else everyone)

    def _uniforms(self, keys: Ints, draw: int) -> Array:
        salt = numpy.random.SeedSequence([self.seed, draw]).generate_state(1)[0]
        return uniforms(keys, int(salt))


class ObjectCenters(Centers):
    """The objects, weighted by mass / W.

    With a filter, each gives two points, moved in opposite directions by a vector drawn from the
    filter. On average that is the filtered field.
    """

    kind = "objects"

    def __init__(self, projection: Projection, filter: Filter | None, seed: int) -> None:
        super().__init__(projection, projection.totals.N, seed)
        self._projection, self._filter = projection, filter
        self.reach = filter.reach if filter else 0.0

    def _batches(self) -> Iterator[list[Piece]]:
        for chunk in self._projection.intake.chunks():
            records = self.domain.records(chunk.position, chunk.mass / self._projection.totals.W, 0)
            for arrived in self.domain.deliver(records, 1):
                yield self._pieces(arrived)

    def _pieces(self, records: Array) -> list[Piece]:
        # Sorting by quarters of a tile as well keeps successive readouts near each other.
        quarters = (records[:, :3] * (4 * self.tiles / self.domain.Nmesh)).astype("i8")
        quarters = numpy.minimum(quarters, 4 * self.tiles - 1).T
        tile = numpy.ravel_multi_index(quarters >> 2, self.tiles)
        order = numpy.argsort(64 * tile + numpy.ravel_multi_index(quarters & 3, (4, 4, 4)))
        groups = numpy.split(records.take(order, axis=0), numpy.bincount(tile).cumsum()[:-1])
        return [
            Piece(index, len(part), part)
            for index, group in enumerate(groups)
            if len(group)
            for part in numpy.array_split(group, -(-len(group) // PIECE))
        ]

    def place(self, piece: Piece, draw: int, spheres: Spheres) -> tuple[Ints, Array]:
        cells, weights = piece.data[:, :3], piece.data[:, 3]
        points = spheres.points(cells)
        if self._filter is None:
            return points, weights.copy()
        keys = (cells * 2**24).astype("i8")
        jitter = spheres.offsets(self._filter._sample(self._uniforms(keys, draw)))
        both = numpy.stack([points + jitter, points - jitter], axis=1)
        return both.reshape(-1, 3), numpy.repeat(weights / 2, 2)


class VolumeCenters(Centers):
    """A lattice that is shifted at random in each tile, weighted by delta_W / count."""

    kind = "volume"

    def __init__(self, projection: Projection, filter: Filter, seed: int) -> None:
        domain = projection.domain
        spacing = lattice_spacing(projection, filter)
        super().__init__(projection, round(domain.volume / spacing**3), seed)
        self._per_tile = numpy.ceil(domain.BoxSize / self.tiles / spacing - 1e-9).astype("i8")
        self._shape = self._per_tile * self.tiles
        self._filter, self.count = filter, math.prod(self._shape.tolist())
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

    def place(self, piece: Piece, draw: int, spheres: Spheres) -> tuple[Ints, Array]:
        cells = numpy.stack(numpy.meshgrid(*piece.data, indexing="ij"), axis=-1).reshape(-1, 3)
        shift = self._uniforms(numpy.full((1, 3), piece.tile), draw)
        points = spheres.points(cells + shift * self.domain.Nmesh / self._shape)
        field = read_points(spheres.blocks[self._filter], spheres.table, points, spheres.taps)
        return points, field / self.count


def lattice_spacing(projection: Projection, filter: Filter) -> float:
    """A spacing at which a lattice samples the filtered field well."""
    domain = projection.domain
    coarsest = numpy.cbrt(domain.volume / FEWEST_ON_LATTICE)
    return min(max(filter._radius, domain.cell.min()), coarsest)


def choose_centers(projection: Projection, filter: Filter | None, seed: int) -> Centers:
    """Whichever kind needs fewer points, for a first vertex with this filter."""
    if filter is not None:
        on_lattice = projection.domain.volume / lattice_spacing(projection, filter) ** 3
        if on_lattice < 2 * projection.totals.N:
            return VolumeCenters(projection, filter, seed)
    return ObjectCenters(projection, filter, seed)
