"""What some cells hold exactly, from sums over the objects in them."""

from __future__ import annotations

import math
from functools import partial

import numpy

from ..._parallel import threaded
from ...kernels._cell_sums import add_powers, on_grid
from ...mesh._domain import Domain
from ...mesh._intake import Intake
from ...windows._base import Array
from ...windows._filters import Filter, TopHat

MOST_GRID_CELLS = 1 << 21
PIECE = 4096  # centers that a thread takes at once


def power_sums(
    objects: Intake, mass: float, domain: Domain, filter: Filter, centers: Array, reach: float
) -> Array:
    """The sums of u^k over the objects, as an array [k - 1, center] for k = 1 to 4. Collective.

    u = V W(s) m / `mass` is the part that an object of mass m at a distance s has in a cell's
    density 1 + delta, for the filter W and a box of volume V. The `centers` lie within `reach` of
    this rank's part of the box. The catalog passes by in chunks, and is never held whole.
    """
    box, sums = domain.BoxSize, numpy.zeros((len(centers), 4))
    decay = 0.0 if isinstance(filter, TopHat) else 0.5 / filter.r**2
    scale = domain.volume * float(filter.profile(0.0)) / mass
    margin = math.ceil((reach + filter.reach) / domain.cell.min()) + 1
    pieces = [slice(start, start + PIECE) for start in range(0, len(centers), PIECE)]

    def add(grid: tuple[Array, ...], piece: slice) -> None:
        add_powers(*grid, centers[piece], float(filter.reach), decay, sums[piece])

    for chunk in objects.chunks():
        rows = numpy.column_stack([chunk.position, scale * chunk.mass])
        for (near,) in domain.deliver([rows], 2 * margin + 1, -margin):
            # Columns along z, with a few objects in each stretch that a cell covers.
            spacing = numpy.cbrt(domain.volume / max(len(near), 1))
            sides = max(filter.reach / 3, 2 * spacing) * numpy.array([1, 1, 1 / 4])
            sides *= max(1, numpy.cbrt(domain.volume / sides.prod() / MOST_GRID_CELLS))
            shape = (box / sides).astype("i8").clip(1)
            grid = (*on_grid(numpy.ascontiguousarray(near), box, shape), box, shape)
            list(threaded(partial(add, grid), pieces, domain.threads))
    return sums.T
