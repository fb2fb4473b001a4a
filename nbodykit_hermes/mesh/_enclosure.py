"""Meshes that fit a box, and a box around a catalog that has none, in which no pair wraps."""

from __future__ import annotations

from typing import Any

import numpy
from scipy.fft import next_fast_len

from .. import _checks
from ..windows._base import Array
from ._basis import Basis
from ._domain import Ints

# Room for data that stick out a little beyond their randoms, so that all mocks get one box.
SLACK = 1.05


def cells_for(box: Array, cell: float) -> Ints:
    """The smallest even sizes with a fast FFT whose cells are no longer than `cell`."""
    halves = numpy.ceil(box / cell / 2 - 1e-9)
    return numpy.array([2 * next_fast_len(int(half), real=True) for half in halves])


def guard_cells(basis: Basis) -> int:
    """How far the projection and the integral over a bin together spread a pair."""
    return 2 * basis.support


def enclosure(extent: Array, reach: float, Nmesh: Any, basis: Basis) -> tuple[Ints, Array]:
    """Nmesh and BoxSize. One number for `Nmesh` counts cubic cells along the longest side."""
    sides, guard = SLACK * extent + reach, guard_cells(basis)
    cells = _checks.triple("Nmesh", Nmesh)
    if (cells % 1).any() or cells.min() <= 2 * guard:
        raise ValueError(f"Nmesh must be whole numbers above {2 * guard} for a survey, not {Nmesh}")
    if numpy.size(Nmesh) == 3:
        return cells.astype("i8"), sides * cells / (cells - guard)
    cell = sides.max() / (cells[0] - guard)
    cells = numpy.minimum(cells_for(sides + guard * cell, cell), cells)
    return cells.astype("i8"), cells * cell
