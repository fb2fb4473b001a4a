"""Filters, and bins of no width, for pairs that are counted about a line of sight that moves.

The pairs are counted in narrow cells of rp and signed pi. Their density is then convolved with the
filters, by a Bessel series in rp and a Fourier series in pi, so each pair keeps the line of sight
of its two objects.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy
from scipy import fft
from scipy.special import j0, j1, jn_zeros

from ..kernels._pair_bins import WEIGHTS
from ..mesh._shells import Table, taper
from ..windows._base import Array, describe
from ..windows._bins import PairFunction
from ..windows._filters import Filter, joint_fourier, joint_reach
from ._histograms import Cells, Histogram, pair_function

MARGIN = 24  # cells over which the taper spreads a pair


@dataclass(frozen=True, eq=False)
class SmoothedHistogram(Histogram):
    """Square cells of this `side`, from rp = `start` to `stop`. Their `values` are densities."""

    filters: tuple[Filter | None, ...] = ()
    side: float = 1.0

    @property
    def _counts(self) -> tuple[int, int]:
        """The number of cells in rp, and in positive pi."""
        spread = joint_reach(self.filters) + MARGIN * self.side
        across, along = (math.ceil((x + spread) / self.side) for x in super().sides)
        return across, along

    @property
    def sides(self) -> tuple[float, float]:
        return self._counts[0] * self.side, self._counts[1] * self.side

    @property
    def limits(self) -> tuple[float, float]:
        rows = numpy.rint(numpy.minimum([self.start, self.stop], self.sides[0]) / self.side)
        return rows[0] * self.side, rows[1] * self.side

    @property
    def reach(self) -> float:
        spread = joint_reach(self.filters) + (MARGIN + 2) * self.side
        return min(math.hypot(self.limits[1], self.sides[1]), self.bins.reach + spread)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._counts[0], 2 * self._counts[1]

    @property
    def key(self) -> tuple[Any, ...]:
        return *super().key, [each and describe(each) for each in self.filters], self.side

    @property
    def _rows(self) -> slice:
        return slice(*(round(each / self.side) for each in self.limits))

    @cached_property
    def cells(self) -> Cells:
        edges = self.side * numpy.arange(self._rows.start, self._rows.stop + 1)
        pi_edges = self.side * numpy.arange(self._counts[1] + 1)
        return Cells(edges, pi_edges, len(pi_edges) + 1, True, WEIGHTS)

    @property
    def _centers(self) -> tuple[Array, Array]:
        across, along = self._counts
        return self.side * (numpy.arange(across) + 0.5), self.side * (
            numpy.arange(-along, along) + 0.5
        )

    def values(self, sums: Array) -> Array:
        positive, negative = (each[1:-1, 1:-1] for each in numpy.split(sums[..., 0], 2, axis=1))
        density = numpy.zeros(self.shape)
        density[self._rows] = numpy.hstack([negative[:, ::-1], positive])
        return density / (2 * math.pi * self.side**2 * self._centers[0][:, None])

    def integrals(self, xi: PairFunction) -> Array:
        (rp, pi), density = self._centers, numpy.zeros(self.shape)
        density[self._rows] = xi.at(rp[self._rows, None], pi)
        return density

    def finished(self, values: Array) -> Array:
        if not values.any():
            return 0 * self.bins.unit
        (rp, pi), side, (radius, height) = self._centers, self.side, self.sides
        # Only the pairs within reach have all been counted.
        density = values * (numpy.hypot(rp[:, None] + side / 2, abs(pi) + side / 2) <= self.reach)
        zeros = jn_zeros(0, len(rp))
        across, along = zeros[:, None] / radius, math.pi / height * numpy.arange(len(pi) // 2 + 1)
        rings = numpy.diff(
            j1(across * side * numpy.arange(len(rp) + 1)) * numpy.arange(len(rp) + 1)
        )
        modes = fft.rfft(rings * side / across @ density) * 2 / (radius * j1(zeros[:, None])) ** 2

        # Undo the mean over each cell, and move by half a cell, to nodes at whole steps of pi.
        k = numpy.hypot(across, along)
        cell = numpy.sinc(across * side / (2 * math.pi)) ** 2 * numpy.sinc(
            along * side / (2 * math.pi)
        )
        modes *= joint_fourier(self.filters, k) * taper(k * side / math.pi) / cell
        modes *= numpy.exp(-0.5j * along * side)
        table = j0(numpy.outer(rp - side / 2, across)) @ fft.irfft(modes)[:, 1:]
        return self.bins.integrate(pair_function(Table(table, (side, side))))
