"""The filtered fields around this rank's cells, ready to be read at the vertices of triangles."""

from __future__ import annotations

import numpy

from ..kernels._readout import LANES, SUBCELLS
from ..mesh._basis import NODES
from ..mesh._domain import Field, Ints
from ..mesh._fourier import Spectrum
from ..mesh._ghosts import with_ghosts
from ..mesh._projection import Projection
from ..windows._base import Array
from ..windows._filters import Filter


class Spheres:
    """delta_W for each filter, out to `reach` beyond this rank's cells.

    It also converts positions to the integer units of the readout kernels.
    """

    def __init__(
        self,
        projection: Projection,
        spectrum: Spectrum,
        stencils: dict[Filter, Array],
        reach: float,
    ) -> None:
        domain, basis = projection.domain, projection.basis
        # The kernels check no bounds: this covers the taps, rounding, and whole vectors along z.
        margin = numpy.ceil(reach / domain.cell).astype("i8") + basis.support + [1, 1, LANES]
        self.blocks: dict[Filter, Field] = {
            filter: with_ghosts(spectrum.convolved([stencil]), domain, margin)
            for filter, stencil in stencils.items()
        }
        table = basis.table[: -1 : NODES // SUBCELLS]
        self.table = numpy.pad(table, [(0, 0), (0, -basis.support % LANES)]).astype(domain.dtype)
        self.taps = basis.taps
        self._corner = (domain.start - margin) * SUBCELLS
        self._shift, self._per_length = basis.shift, SUBCELLS / domain.cell

    def points(self, cells: Array) -> Ints:
        """Positions, given in cells."""
        return numpy.floor((cells + self._shift) * SUBCELLS + 0.5).astype("i8") - self._corner

    def offsets(self, vectors: Array) -> Ints:
        """Displacements, given in the units of the box."""
        return numpy.rint(vectors * self._per_length).astype("i8", order="C")
