"""The choice of a mesh: its cells and, for a survey, a box in which no pair wraps."""

from __future__ import annotations

import logging
import math
from typing import Any

import numpy
from scipy.fft import next_fast_len

from .. import _checks
from ..windows._base import Array, Ints
from ._basis import Basis

# Room for data that stick out a little beyond their randoms, so that all mocks get one box.
SLACK = 1.05
# The fewest and the most cells a side that are chosen unasked. The most take 0.5 GiB for each
# field in single precision.
SMALLEST_AUTOMATIC, LARGEST_AUTOMATIC = 32, 512


def choose_mesh(
    source: Any,
    basis: Basis,
    Nmesh: Any,
    BoxSize: Array | None,
    cell: float | None = None,
    extent: Array | None = None,
    reach: float = 0.0,
) -> tuple[Ints, Array]:
    """Nmesh and BoxSize for a measurement of an nbodykit `source`.

    Without a `BoxSize`, the box holds a survey of this `extent` and its pairs up to `reach`.
    Without an `Nmesh`, a box takes that in the source's attrs. Failing that too, the cells are no
    longer than `cell`, which is by default a half or a third of the distance between objects.
    """
    if Nmesh is None and BoxSize is not None:
        Nmesh = source.attrs.get("Nmesh")
    if Nmesh is None:
        sides, per_object = (extent, 3) if BoxSize is None else (BoxSize, 2)
        assert sides is not None
        if cell is None or (BoxSize is None and not cell):
            cell = float(numpy.cbrt(sides.prod() / max(source.csize, 1))) / per_object
        if BoxSize is None:
            Nmesh = min(cells_around(sides, reach, cell, basis), LARGEST_AUTOMATIC)
        else:
            limits = sides.max() / LARGEST_AUTOMATIC, sides.max() / SMALLEST_AUTOMATIC
            Nmesh = cells_for(sides, numpy.clip(cell, *limits)).tolist()
        if source.comm.rank == 0:
            logging.getLogger("DaubechiesMesh").info("no Nmesh was given; using Nmesh=%s", Nmesh)
    if BoxSize is None:
        assert extent is not None
        Nmesh, BoxSize = enclosure(extent, reach, Nmesh, basis)
    return checked_cells(Nmesh), BoxSize


def checked_cells(Nmesh: Any) -> Ints:
    """The user's `Nmesh` as three integers."""
    cells = _checks.triple("Nmesh", Nmesh)
    if (cells % 1).any() or cells.min() < 2 or cells.max() >= 2**31:
        raise ValueError(
            f"Nmesh must be whole numbers of at least 2, and under 2^31, not {Nmesh!r}"
        )
    return cells.astype("i8")


def cells_around(extent: Array, reach: float, cell: float, basis: Basis) -> int:
    """The cells of this size along the longest side of the `enclosure` of a survey."""
    count, guard = (SLACK * extent.max() + reach) / max(cell, 1e-9 * reach), guard_cells(basis)
    return 2 * math.ceil(max(count, SMALLEST_AUTOMATIC, guard + 1) / 2) + guard


def cells_for(box: Array, cell: float) -> Ints:
    """The smallest even sizes with a fast FFT whose cells are no longer than `cell`."""
    halves = numpy.ceil(box / cell / 2 - 1e-9)
    return numpy.array([2 * next_fast_len(int(half), real=True) for half in halves])


def guard_cells(basis: Basis) -> int:
    """How far the projection and the integral over a bin together spread a pair."""
    return 2 * basis.support


def enclosure(extent: Array, reach: float, Nmesh: Any, basis: Basis) -> tuple[Ints, Array]:
    """Nmesh and BoxSize around a survey of this `extent`, for pairs up to `reach` apart.

    One number for `Nmesh` counts cubic cells along the longest side.
    """
    sides, guard = SLACK * extent + reach, guard_cells(basis)
    cells = _checks.triple("Nmesh", Nmesh)
    if (cells % 1).any() or cells.min() <= 2 * guard:
        raise ValueError(f"Nmesh must be whole numbers above {2 * guard} for a survey, not {Nmesh}")
    if numpy.size(Nmesh) == 3:
        return cells.astype("i8"), sides * cells / (cells - guard)
    cell = sides.max() / (cells[0] - guard)
    cells = numpy.minimum(cells_for(sides + guard * cell, cell), cells)
    return cells.astype("i8"), cells * cell
