"""Adding chunks of objects to a distributed field, on all of a rank's threads."""

from __future__ import annotations

import numpy

from .._parallel import collectively, threaded
from ..kernels import _project
from ..kernels._vector import padded
from ..windows._base import Array, Ints
from ._basis import Basis
from ._domain import Domain

TILE_BYTES = 1 << 18  # of the cells that are painted together, so that they stay in the cache


class Painter:
    """This rank's cells of sum_i m_i^power phi(x_i / h - l), and its part of their self-pairs."""

    def __init__(self, domain: Domain, basis: Basis, power: int) -> None:
        self._domain, self._basis, self._power = domain, basis, power
        with collectively(domain.comm):
            # Unlike pmesh's, numpy's memory comes in huge pages, which fault far less often.
            self.field = numpy.zeros(domain.shape, domain.dtype)
        support = basis.support
        self._table = numpy.pad(basis.table, [(0, 0), (0, padded(support) - support)])
        self.self_pairs = numpy.zeros((support,) * 3)
        columns = TILE_BYTES / (domain.Nmesh[2] * domain.dtype.itemsize)
        self._tile = max(1, int(numpy.log2(columns) / 2))
        self._tiles = (domain.Nmesh[:2] >> self._tile) + 1
        self._records = numpy.empty((0, 4))

    def add(self, position: Array, marked: Array, factor: float) -> None:
        """Paint objects that may lie anywhere, with the weights factor * marked. Collective."""
        domain, basis = self._domain, self._basis
        if domain.comm.size == 1:
            self._paint(position, marked, factor)
            return
        # Positions travel in the precision that they have, and a weight that all share is not sent.
        mine = (
            position.itemsize,
            float(marked[0]) if len(marked) and marked.strides == (0,) else None,
        )
        kinds = set(domain.comm.allgather(mine if len(marked) else None)) - {None}
        if not kinds:
            return
        size, shared = kinds.pop() if len(kinds) == 1 else (8, None)
        columns = [position.astype(f"f{size}", copy=False), marked][: 2 if shared is None else 1]
        # Half a cell is spare on each side, so no rounding can keep a row from one of its cells.
        for rows, *marked_weights in domain.deliver(columns, basis.support + 1, basis.shift - 0.5):
            marked = marked_weights[0] if shared is None else numpy.broadcast_to(shared, len(rows))
            self._paint(rows, marked, factor)

    def _paint(self, position: Array, marked: Array, factor: float) -> None:
        """Each thread sorts some rows by tile, and then paints its own planes from all rows."""
        if not len(position):
            return
        domain, support, threads = self._domain, self._basis.support, self._domain.threads
        if len(self._records) < len(position):
            self._records = numpy.empty((len(position), 4))
        records, rows = (
            self._records[: len(position)],
            len(position) * numpy.arange(threads + 1) // threads,
        )
        stops = numpy.zeros((threads, *self._tiles), "i8")
        scale = numpy.append(domain.Nmesh / domain.BoxSize, factor)
        geometry = scale, self._basis.shift, domain.Nmesh

        def sort(n: int) -> None:
            part = slice(*rows[n : n + 2])
            _project.bucket(
                position[part], marked[part], *geometry, self._tile, stops[n], records[part]
            )
            stops[n] += rows[n]

        list(threaded(sort, range(threads), threads))
        starts = numpy.append(0, stops.ravel()[:-1]).reshape(stops.shape)
        runs = numpy.stack([starts, stops], axis=-1).transpose(1, 2, 0, 3)
        owners = self._owners((stops - starts).sum(axis=(0, 2)))

        def paint(thread: int) -> Array:
            cells, own = domain.cells(support), numpy.zeros((support, support, padded(support)))
            cells[0, owners[cells[0]] != thread] = -1
            touched = numpy.flatnonzero(cells[0] >= 0)[:, None] - numpy.arange(support)
            slabs = numpy.unique(touched % domain.Nmesh[0] >> self._tile)
            mine = numpy.ascontiguousarray(runs[slabs].reshape(-1, threads, 2)), self._tile
            _project.paint(
                self.field, records, *mine, cells, self._table, self._power, self._basis.taps, own
            )
            return own[:, :, :support]

        self.self_pairs += sum(threaded(paint, range(threads), threads))

    def _owners(self, counts: Ints) -> Ints:
        """The thread of each local plane, for equal shares of these counts in slabs of tiles."""
        domain = self._domain
        load = numpy.cumsum(counts[domain.start[0] + numpy.arange(domain.shape[0]) >> self._tile])
        return load * domain.threads // (load[-1] + 1)
