"""The cheapest split between counted pairs and a mesh that stays within the Poisson noise.

The first mesh that is tried would do for weakly clustered objects. Its error is then measured. If
that is too large, it tells which finer mesh or later split would do, and that is tried in turn.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy
from scipy.fft import next_fast_len

from .._memory import room
from ..mesh._basis import basis_of
from ..mesh._geometry import SMALLEST_AUTOMATIC, cells_around, cells_for, choose_mesh
from ..windows._base import Array
from ..windows._bins import Bins
from ._plan import Memory, Plan

# Rough costs in nanoseconds: of a counted pair, a mesh cell, and a point of the fine lattice.
PAIR, CELL, FINE_POINT = 7, 20, 8
MOST_CELLS = 2**28
CELLS_PER_BIN = 1.25  # which keeps a bin of unclustered objects within half a Poisson sigma
# In Poisson sigma: what the rms error over all bins must stay within, and the error of any one bin.
RMS_ERROR, BIN_ERROR = 0.7, 1.0
REFINEMENTS = (1, 1.15, 1.35, 1.6, 2, 2.5, 3.2, 4, 6)  # of a mesh that has been tried
ATTEMPTS = 3

# A function that takes the sides of a cell, and returns the error of xi, in Poisson sigma, in each
# bin beyond a plan's split.
ErrorsWithCells = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Split:
    """Chooses which bins are counted exactly, and the mesh for the rest.

    The bins are sharp and follow each other. `extent` holds the sides of the box or of the survey.
    """

    comm: Any
    bins: Bins
    extent: Array
    periodic: bool
    #: The number of pairs in each count that is needed, with that of the data first.
    sizes: list[int]
    memory: Memory

    def plan(self, attempt: Callable[[Plan], ErrorsWithCells]) -> Plan | None:
        """The first plan whose `attempt` shows a small enough error; None to count all pairs."""
        plan = self._cheapest(self._first_cells())
        for _ in range(ATTEMPTS):
            if plan is None:
                break
            errors, cell = attempt(plan), plan.BoxSize / plan.Nmesh
            if self._suffices(errors(cell)):
                return plan
            plan = self._cheapest(self._finer_cells(errors, cell))
        return None

    def _first_cells(self) -> Iterator[tuple[int, float]]:
        """For each number of counted bins, the longest cell that is worth a try."""
        bins, (inner, outer) = self.bins, self.bins.limits
        for counted, share in enumerate(self._shares):
            # For halos, the mesh's error in xi is about (cell / r)^4 / 2. The wedge along the line
            # of sight must also be two cells across, to hold the fingers of God.
            cells = max(0.75 * (self.sizes[0] * share / 2) ** (1 / 8), 3.5, math.sqrt(2 * bins.Nmu))
            width = (outer - inner)[counted:].min()
            if bins.axial:
                width = min(width, numpy.diff(bins.window.pi).min())
            cell = min(inner[counted] / cells, width / CELLS_PER_BIN)
            yield counted, min(cell, max(self.extent.max(), bins.reach) / SMALLEST_AUTOMATIC)

    def _finer_cells(self, errors: ErrorsWithCells, cell: Array) -> Iterator[tuple[int, float]]:
        """The splits and cells that would do, by the measured error of a plan that did not."""
        for factor in REFINEMENTS:
            expected = 1.05 * errors(cell / factor)
            skipped = next(n for n in range(len(expected) + 1) if self._suffices(expected[n:]))
            if skipped < len(expected):
                yield len(self._shares) - len(expected) + skipped, cell.max() / factor

    def _suffices(self, errors: Array) -> bool:
        """Whether outer bins with these errors, in Poisson sigma, meet the accuracy we promise."""
        if not errors.size:
            return True
        rms = math.sqrt((errors**2).mean(axis=1).sum() / len(self._shares))
        # The rms that one catalog shows scatters about its mean, the more so for few bins.
        scatter = 1 + 2 / math.sqrt(2 * len(errors))
        return bool(rms * scatter <= RMS_ERROR and errors.max() <= BIN_ERROR)

    @cached_property
    def _shares(self) -> Array:
        """The share of all pairs that each bin would hold, were the objects uniform."""
        assert self.bins.volumes is not None
        return self.bins.volumes.sum(axis=1) / numpy.maximum(self.extent, self.bins.reach).prod()

    def _cheapest(self, choices: Iterable[tuple[int, float]]) -> Plan | None:
        """The cheapest of some splits and their cells; None if counting all pairs is cheaper."""
        basis, extent, reach = basis_of("db2"), self.extent, self.bins.reach
        most = min(MOST_CELLS, room(self.comm) * self.comm.size / (4 * self.memory.fields))
        counting = PAIR * sum(self.sizes) * numpy.append(0, self._shares.cumsum())
        best, lowest = None, counting[-1]
        for counted, cell in choices:
            if not cell or (numpy.maximum(extent, reach) / cell).prod() > most:
                continue
            if self.periodic:
                Nmesh, box = cells_for(extent, cell), extent
            else:
                longest = 2 * next_fast_len(cells_around(extent, reach, cell, basis) // 2, True)
                Nmesh, box = choose_mesh(None, basis, longest, None, extent=extent, reach=reach)
            on_mesh = CELL * Nmesh.prod() + FINE_POINT * (4 * reach / cell) ** 3 + 1e8
            cost = counting[counted] + len(self.sizes) * on_mesh
            if cost < lowest and Nmesh.prod() <= most:
                below = float(self.bins.limits[0][counted])
                best, lowest = Plan(Nmesh, box, self.memory, 2, exact_below=below), cost
        return best
