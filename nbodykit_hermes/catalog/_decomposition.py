"""Which rank owns which part of the box, and the traffic of objects between the ranks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy
from mpi4py import MPI
from numpy.typing import NDArray
from pmesh.domain import Layout

from .._parallel import summed, thread_count
from ..kernels import _project
from ..windows._base import Array, Ints
from . import _catalog


class Decomposition:
    """A periodic box, cut into `Nmesh` cells, of which this rank owns a block. Collective.

    The block begins at the cell `start` and has the `shape` given. The ranks form a grid over x and
    y, and z is never split. The cells only mark out the blocks: nothing is stored in them.
    """

    def __init__(self, comm: Any, BoxSize: Array, Nmesh: Any, start: Any, shape: Any) -> None:
        self.comm, self.threads = comm, thread_count(comm)
        self.Nmesh: Ints = numpy.array(Nmesh, "i8")
        self.BoxSize: Array = BoxSize.astype("f8")
        self.cell = self.BoxSize / self.Nmesh
        self.volume = float(self.BoxSize.prod())
        self.start, self.shape = (numpy.array(x, "i8") * all(shape) for x in (start, shape))
        #: The start and shape of each rank's cells.
        self.blocks: Ints = numpy.array(self.comm.allgather((self.start, self.shape)))

        owners = numpy.flatnonzero(self.blocks[:, 1].all(axis=1))
        self.cuts, parts = zip(
            *(numpy.unique(self.blocks[owners, 0, a], return_inverse=True) for a in (0, 1)),
            strict=True,
        )
        #: The rank that has each part of x and of y; those parts start at the `cuts`.
        self.ranks = numpy.empty([len(cuts) for cuts in self.cuts], "i8")
        self.ranks[parts] = owners

    @classmethod
    def even(cls, comm: Any, BoxSize: Array, Nmesh: Ints) -> Decomposition:
        """Share out the cells equally, on a grid of ranks that is as square as can be."""
        grid = numpy.array([*MPI.Compute_dims(comm.size, 2), 1])
        place = numpy.array(numpy.unravel_index(comm.rank, tuple(grid)))
        start, stop = place * Nmesh // grid, (place + 1) * Nmesh // grid
        return cls(comm, BoxSize, Nmesh, start, stop - start)

    def local_index(self, axis: int, index: Ints) -> Ints:
        """The index in this rank's block of the global cells `index`, wrapped; -1 if outside."""
        local = index % self.Nmesh[axis] - self.start[axis]
        return numpy.where((local >= 0) & (local < self.shape[axis]), local, -1)

    def cells(self, support: int) -> Ints:
        """The `local_index` of each cell that an object can touch, as [axis, global index]."""
        index = numpy.arange(self.Nmesh.max() + support)
        return numpy.array([self.local_index(axis, index) for axis in range(3)])

    def records(self, position: Array, marked: Array | float, shift: float) -> Array:
        """The records of some objects: rows (x, y, z, marked weight), with x, y, z in cells.

        The positions are moved by `shift` cells and wrapped into the box.
        """
        records = numpy.empty((len(position), 4))
        _project.wrap(position, self.Nmesh / self.BoxSize, shift, self.Nmesh, records)
        records[:, 3] = marked
        return records

    def layout(self, rows: Array, support: int, shift: float | None = None) -> Any:
        """The pmesh Layout that sends each row to the ranks that own its next `support` cells.

        Without a `shift`, the rows are `records`. With one, they start with plain positions, which
        are moved by so many cells.
        """
        scale = numpy.ones(3) if shift is None else self.Nmesh / self.BoxSize
        owners = (self._owners(axis, support) for axis in (0, 1))
        counts, order = _project.route(
            rows, scale, float(shift or 0), *owners, self.ranks, self.comm.size
        )
        return Layout(self.comm, len(rows), counts.astype("i4"), order)

    def deliver(
        self, columns: list[Array], support: int, shift: float | None = None
    ) -> Iterator[list[Array]]:
        """Yield the rows of all ranks that touch this rank's cells, by the first column's `layout`.

        They come in several rounds where many ranks have rows for one, as with a sorted file.
        """
        if self.comm.size == 1:
            yield columns
            return
        layout = self.layout(columns[0], support, shift)
        busiest = summed(self.comm, layout.sendcounts.astype("i8")).max()
        rounds = -(-busiest // (2 * _catalog.CHUNK))
        for turn in range(rounds):
            part = [numpy.ascontiguousarray(each[turn::rounds]) for each in columns]
            layout = layout if rounds == 1 else self.layout(part[0], support, shift)
            yield [layout.exchange(each, pack=False) for each in part]

    def gather(self, chunks: Iterable[Array], margin: float) -> Array:
        """The rows (x, y, z, ...) of all ranks that lie within `margin` of this rank's cells."""
        cells, parts = int(numpy.ceil(margin / self.cell.min() * (1 + 1e-9))), []
        for rows in chunks:
            if self.comm.size > 1:
                rows = self.layout(rows, 2 * cells + 1, -cells).exchange(rows, pack=False)
            parts.append(rows)
        return numpy.concatenate(parts)

    def owns(self, position: Array) -> NDArray[numpy.bool_]:
        """Whether each position is in this rank's cells."""
        cells = self.records(numpy.ascontiguousarray(position), 0.0, 0.0)[:, :2].astype("i8")
        return (self.local_index(0, cells[:, 0]) >= 0) & (self.local_index(1, cells[:, 1]) >= 0)

    def _owners(self, axis: int, support: int) -> Ints:
        """For each cell, the parts of `axis` among it and the next support - 1, padded with -1."""
        size = self.Nmesh[axis]
        touched = (numpy.arange(size)[:, None] + numpy.arange(support)) % size
        parts = numpy.sort(numpy.searchsorted(self.cuts[axis], touched, "right") - 1, axis=1)
        parts[:, 1:][parts[:, 1:] == parts[:, :-1]] = -1
        parts = numpy.sort(parts, axis=1)[:, ::-1]
        return numpy.ascontiguousarray(parts[:, (parts >= 0).any(axis=0)])
