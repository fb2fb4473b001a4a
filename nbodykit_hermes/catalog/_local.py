"""The objects in and around a rank's part of the box, for exact sums over neighbors."""

from __future__ import annotations

from collections.abc import Iterable

import numpy

from .._parallel import collectively
from ..kernels._cell_list import CellList, cell_list_of
from ..kernels._project import wrap
from ..windows._base import Array, Ints
from ._catalog import Catalog, Chunk
from ._decomposition import Decomposition


def wrapped(rows: Array, box: Array) -> Array:
    """Bring the positions in the first three columns into a periodic box, in place."""
    wrap(rows, numpy.ones(3), 0.0, box, rows)
    return rows


class LocalObjects:
    """This rank's objects of a catalog of `N`, and its neighbors' within some margin.

    `rows` holds (x, y, z, weight) with the positions wrapped into the box, and `owned` tells which
    rows lie in the rank's own part.
    """

    def __init__(self, rows: Array, domain: Decomposition, N: int) -> None:
        self.rows, self.domain, self.N = rows, domain, N
        self.owned = domain.owns(rows[:, :3])
        self._lists: dict[float, tuple[CellList, Ints]] = {}

    @classmethod
    def gather(
        cls,
        catalog: Catalog,
        domain: Decomposition,
        margin: float,
        scale: float | None = None,
        chunks: Iterable[Chunk] | None = None,
    ) -> LocalObjects:
        """Bring each rank its rows, of the whole `catalog` or of some `chunks` of it. Collective.

        The weight of a row is its marked weight times `scale`, which is by default 1 / W.
        """
        parts = (
            numpy.column_stack([position, marked])
            for position, _, marked in (catalog.chunks() if chunks is None else chunks)
        )
        rows = wrapped(domain.gather(parts, margin), domain.BoxSize)
        rows[:, 3] *= 1 / catalog.totals.W if scale is None else scale
        return cls(rows, domain, catalog.census.N)

    def cell_list(self, reach: float) -> tuple[CellList, Ints]:
        """The cell list that finds neighbors within `reach`, and the order of the rows in it."""
        if reach not in self._lists:
            box, density = self.domain.BoxSize, self.N / self.domain.volume
            with collectively(self.domain.comm):
                self._lists[reach] = cell_list_of(self.rows, box, reach, density)
        return self._lists[reach]
