"""Filtered fields around this rank's cells, ready to be read at any points near them."""

from __future__ import annotations

from collections.abc import Hashable

import numpy

from ..kernels._readout import SUBCELLS, read_points
from ..kernels._vector import padded
from ..windows._base import Array, Ints
from ._basis import NODES, Basis
from ._domain import Domain, Field
from ._ghosts import with_ghosts


class FieldReader:
    """Fields by name, out to `reach` beyond this rank's cells.

    It also converts positions to the integer units of the readout kernels.
    """

    def __init__(self, domain: Domain, basis: Basis, reach: float) -> None:
        self.blocks: dict[Hashable, Field] = {}
        table, spare = basis.table[: -1 : NODES // SUBCELLS], padded(basis.support) - basis.support
        self.table = numpy.pad(table, [(0, 0), (0, spare)]).astype(domain.dtype)
        self.taps = basis.taps
        # The kernels check no bounds: this covers the taps, rounding, and whole vectors along z.
        self._margin = (
            numpy.ceil(reach / domain.cell).astype("i8") + basis.support + [1, 1, 1 + spare]
        )
        self._corner = (domain.start - self._margin) * SUBCELLS
        self.domain, self._shift, self._per_length = domain, basis.shift, SUBCELLS / domain.cell

    def add(self, name: Hashable, field: Field) -> None:
        """Keep a copy of a distributed field. Collective."""
        self.blocks[name] = with_ghosts(field, self.domain, self._margin)

    def points(self, position: Array) -> Ints:
        """Positions, given in the units of the box and not wrapped again."""
        subcells = position * self._per_length + (self._shift * SUBCELLS + 0.5)
        return numpy.floor(subcells).astype("i8", order="C") - self._corner

    def offsets(self, vectors: Array) -> Ints:
        """Displacements, given in the units of the box."""
        return numpy.rint(vectors * self._per_length).astype("i8", order="C")

    def read(self, name: Hashable, points: Ints) -> Array:
        """A field at these `points`."""
        return read_points(self.blocks[name], self.table, points, self.taps)
