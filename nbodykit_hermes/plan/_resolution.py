"""Which cells are worth trying for some scales, and the warning for cells that are too long."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy

from .._checks import ResolutionWarning, warn
from ..mesh._geometry import LARGEST_AUTOMATIC, SMALLEST_AUTOMATIC, cells_around, cells_for
from ..windows._base import Array
from ._inputs import Inputs

# Pairs this many cells apart are measured to about a percent; closer ones are off by 5 to 20%.
CELLS_PER_SEPARATION = 3
TOLERATED = 0.01  # of a value: a smaller error of the mesh draws no warning


def longest_cell(separation: Array, blur: Array | float) -> Array:
    """The longest cell that resolves pairs at each separation, if they are weakly clustered.

    Close pairs are resolved too if they are smoothed, with an rms of `blur`, over a cell or more.
    This only chooses a mesh. Its error is measured afterwards.
    """
    return numpy.maximum(separation / CELLS_PER_SEPARATION, blur)


def mesh_for(inputs: Inputs, reach: float, cell: float) -> tuple[Any, float, float]:
    """An Nmesh with about these cells, if it is not too large; its cell and its count of cells."""
    sides = inputs.extent
    if inputs.periodic:
        limits = sides.max() / LARGEST_AUTOMATIC, sides.max() / SMALLEST_AUTOMATIC
        Nmesh = cells_for(sides, numpy.clip(cell, *limits))
        return Nmesh.tolist(), float((sides / Nmesh).max()), float(Nmesh.prod())
    longest = cells_around(sides, reach, cell, inputs.basis)
    cell *= max(longest / LARGEST_AUTOMATIC, 1)
    cells = ((sides + reach) / cell + 2 * inputs.basis.support).prod()
    return min(longest, LARGEST_AUTOMATIC), cell, float(cells)


def finer_mesh(box: Array, cell: float, periodic: bool = True) -> str:
    """The setting that gives cells of this size, as it is to be named in a warning."""
    cells = cells_for(box, cell).tolist()
    return f"Nmesh={max(cells) if len(set(cells)) == 1 or not periodic else cells} or more"


def warn_unresolved(cell: Array, what: str, cures: Iterable[str]) -> None:
    """Say that these cells do not resolve `what`, and which settings to use instead."""
    message = f"cells of {cell.max():.3g} do not resolve {what}. Use {', or '.join(cures)}."
    warn(message, ResolutionWarning)
