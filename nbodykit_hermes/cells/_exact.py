"""Exact counts in cells, from sums over the objects in each cell."""

from __future__ import annotations

import math
from functools import partial

import numpy

from .._parallel import threaded
from ..catalog._catalog import Catalog
from ..catalog._local import wrapped
from ..kernels._cell_list import CellList, cell_list_of
from ..kernels._cell_sums import add_powers
from ..mesh._domain import Domain
from ..windows._base import Array
from ..windows._filters import Filter, TopHat

PIECE = 4096  # cells that a thread takes at once


def power_sums(
    objects: Catalog, total: float, domain: Domain, filter: Filter, centers: Array, reach: float
) -> Array:
    """The sums of u^k over the objects, as an array [k - 1, center] for k = 1 to 4. Collective.

    u = V W(s) m / `total` is the part that an object of marked weight m at a distance s has in a
    cell's density 1 + delta, for the filter W and a box of volume V. The `centers` lie within
    `reach` of this rank's part of the box. The catalog passes by in chunks, and is never held
    whole.
    """
    box, sums = domain.BoxSize, numpy.zeros((len(centers), 4))
    decay = 0.0 if isinstance(filter, TopHat) else 0.5 / filter.r**2
    scale = domain.volume * float(filter.profile(0.0)) / total
    margin = math.ceil((reach + filter.reach) / domain.cell.min()) + 1
    pieces = [slice(start, start + PIECE) for start in range(0, len(centers), PIECE)]

    def add(cell_list: CellList, piece: slice) -> None:
        add_powers(cell_list, centers[piece], decay, sums[piece])

    for chunk in objects.chunks():
        rows = numpy.column_stack([chunk.position, scale * chunk.marked])
        for (near,) in domain.deliver([rows], 2 * margin + 1, -margin):
            cell_list = cell_list_of(
                wrapped(near, box), box, filter.reach, len(near) / domain.volume
            )[0]
            list(threaded(partial(add, cell_list), pieces, domain.threads))
    return sums.T
