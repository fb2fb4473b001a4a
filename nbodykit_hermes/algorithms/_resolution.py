"""Which scales a mesh resolves."""

from __future__ import annotations

import numpy
from numpy.typing import NDArray

from .._checks import ResolutionWarning, warn
from ..mesh._domain import Ints
from ..mesh._enclosure import cells_for
from ..windows._base import Array

# Pairs this many cells apart are measured to about a percent; closer ones are off by 5 to 20%.
CELLS_PER_SEPARATION = 3


def longest_cell(separation: Array, blur: Array | float) -> Array:
    """The longest cell that resolves pairs at each separation.

    Close pairs are resolved too if they are smoothed, with an rms of `blur`, over a cell or more.
    """
    return numpy.maximum(separation / CELLS_PER_SEPARATION, blur)


def unresolved(needed: Array | float, box: Array, Nmesh: Ints) -> NDArray[numpy.bool_]:
    """Whether the mesh's cells are longer than each of `needed`."""
    return numpy.asarray(needed * (1 + 1e-9) < (box / Nmesh).max())


def warn_unresolved(what: str, needed: float, box: Array, Nmesh: Ints, otherwise: str) -> None:
    """Warn, naming a mesh with cells of `needed`."""
    if needed > 0:
        cells = cells_for(box, needed).tolist()
        cure = f"Use Nmesh={cells[0] if len(set(cells)) == 1 else cells} or more, or {otherwise}."
    else:
        cure = f"No Nmesh resolves a separation of zero; {otherwise}."
    message = f"cells of {(box / Nmesh).max():.3g} do not resolve {what}. {cure}"
    warn(message, ResolutionWarning)
