"""How a survey's pairs with randoms are shared between counts and shells, at the least cost.

The costs, in units of one counted pair, depend on the randoms and hardly on the data. So the mocks
of one survey get the same plan, and share the work on their randoms.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy
from scipy.spatial import KDTree

from .._memory import room
from ..catalog._catalog import Catalog
from ..kernels._hash import thinned
from ..mesh._basis import Basis
from ..mesh._shells import Band
from ..pairs._histograms import Histogram
from ..pairs._survey import ShellPlan, SurveyPairs
from ..windows._base import Array

SAMPLE = 3000  # randoms from which the pairs are estimated
# The cells within which the pairs with randoms are counted: in rp, and in s. Holes in a survey make
# a cusp at rp = 0, which only the first leaves out of the shells at every pi.
SPLIT_IN_RP, SPLIT_IN_S = 3.0, 4.5
REFINEMENTS = 3 * 2 ** (numpy.arange(-1, 9) / 2)  # the last bin's end, over the split
STRETCH = 2  # the distance between shells, in cells
WIDE_ANGLES = 4  # times the cell: the angles that have shells of their own
# Each subset of the randoms has from this many to twice as many times the objects of the data. The
# pairs between subsets, which are left out, would lower the variance by under 0.05 of that of DD.
SUBSET = 2.3
CLOSE_PAIR, CYLINDER, OBJECT, START = 1.5, 1.6, 20, 1e7  # costs; the second is a factor


@dataclass(frozen=True, eq=False)
class SurveyCosts:
    """The costs of a `histogram`'s sums, for `data` objects with some `randoms`. Collective."""

    histogram: Histogram
    data: int
    randoms: Catalog
    #: Where the line of sight points, as in `SHARES`.
    share: float
    basis: Basis
    #: Whether the randoms have structure of their own in all three dimensions, as shifted ones do.
    clustered: bool = False
    below: float = 0.0
    largest_cell: float = math.inf
    regions: int = 0

    def choose(self, engine: SurveyPairs, suffices: Callable[[SurveyPairs], bool]) -> SurveyPairs:
        """The engine with the cheapest shells that suffice; or none, if counting is cheaper."""
        engines = (replace(engine, shells=shells) for _, shells in self._options)
        return next(each for each in engines if not each.shells or suffices(each))

    @property
    def least(self) -> float:
        """The cost of the cheapest way, with that of the pairs of the data."""
        return self._options[0][0] + self.data**2 * self._pairs(math.inf)

    @cached_property
    def _options(self) -> list[tuple[float, ShellPlan | None]]:
        """Some ways to get the pairs with randoms, with their costs, and the cheapest first."""
        N, last = self.randoms.census.N, self.histogram.sides[0]
        subsets = 2 ** max(math.floor(math.log2(N / self.data / SUBSET)), 0)
        crossed = 2 / (1.4 * SUBSET * subsets)  # DR, over RR
        options: list[tuple[float, ShellPlan | None]] = [
            (N**2 * (1 + crossed) * self._pairs(math.inf), None)
        ]
        position, neighbors = self._sample
        r = numpy.linalg.norm(position, axis=1)
        middle = (position / r.clip(1e-300)[:, None]).mean(axis=0).round(2)
        pole = tuple(middle.tolist()) if middle.any() else (0.0, 0.0, 1.0)
        available = room(self.randoms.comm) * self.randoms.comm.size
        split = SPLIT_IN_RP if self.histogram.bins.axial else SPLIT_IN_S
        longest = min(last / split / REFINEMENTS[0], self.largest_cell)
        for cell in (longest * REFINEMENTS[0] / REFINEMENTS).tolist():
            shells = ShellPlan(self._bands(cell), max(split * cell, self.below), subsets, pole)
            inner = shells.inner_radius(last, self.share, self.basis)
            if shells.split >= self.histogram.limits[1] or not (r > inner).any():
                continue
            whole = self._pairs(shells.all_within(self.below))
            close = self._pairs(shells.split)
            near = 2 * options[0][0] * neighbors[r <= inner].sum() / neighbors.sum()
            cost, size = START + near + OBJECT * N, 0.0
            for band in shells.bands:
                L = 1.0 * band.lmax(
                    numpy.arange(max(r.min(), inner), r.max() + 3 * band.spacing, band.spacing)
                )
                lags = 2 * self.histogram.reach / band.spacing
                transforms = (1.2e5 + 4.5 * L**2 + L**3 / 600 + len(L) * L[-1] ** 2 / 400).sum()
                cost += transforms * (2 + self.regions)
                size += len(L) * L[-1] * (8 * L[-1] + 16 * lags)
            if size < available / 2:
                for n in sorted({subsets, 1}):
                    counted = whole + (close - whole) / n + close * crossed
                    options.append((cost + CLOSE_PAIR * N**2 * counted, shells._replace(subsets=n)))
        return sorted(options, key=lambda option: option[0])

    def _bands(self, cell: float) -> tuple[Band, Band]:
        # A survey's own fine structure is nearly all on the sky. The kink at its edges in redshift
        # falls within one bin of rp, but crosses the wedges and the bins of s.
        spacing, wide = cell if self.clustered else STRETCH * cell, WIDE_ANGLES * cell
        return Band(spacing, cell, wide), Band(
            cell if self.histogram.bins.axial else cell / 2, wide
        )

    def _pairs(self, stop: float) -> float:
        """The cost of the pairs up to a separation or rp, over the square of the objects."""
        histogram, neighbors = self.histogram.between(0.0, stop), self._sample[1]
        volume = histogram.reach**3
        if histogram.cells.pi_edges is not None:
            volume = CYLINDER * min(1.5 * histogram.limits[1] ** 2 * histogram.sides[1], volume)
        return neighbors.mean() / len(neighbors) * volume / self.histogram.reach**3 / 2

    @cached_property
    def _sample(self) -> tuple[Array, Array]:
        """The positions of a sample of the randoms, and each one's neighbors within it."""
        keep, comm = min(SAMPLE / self.randoms.census.N, 1), self.randoms.comm
        mine = [x[thinned(x, keep)] for x, _, _ in self.randoms.chunks(single=True)]
        sample = numpy.concatenate(comm.allgather(numpy.concatenate(mine)), dtype="f8")
        found = KDTree(sample).query_ball_point(sample, self.histogram.reach, return_length=True)
        return sample, found - 0.999
