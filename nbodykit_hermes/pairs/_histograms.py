"""The narrow cells in which pairs are counted, and how their sums become the values of bins."""

from __future__ import annotations

import dataclasses
import hashlib
import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy
from numpy.polynomial.legendre import leggauss, legvander
from scipy import ndimage

from ..kernels._pair_bins import MOMENTS, WEIGHTS, Edges, Grid
from ..mesh._shells import Table
from ..windows._base import Array, describe
from ..windows._bins import Bins, PairFunction

SMOOTH_BINS = 4096  # of equal width in ln s, over four decades: a smooth window is read at each
# A cubic in each of this many times l^2 steps of mu gives every pair its P_l to better than 1e-6.
# The error falls as the fourth power of the steps, so the finer ones give 1e-9.
STEPS_OF_MU, FINE_STEPS_OF_MU = 2, 12
#: The share of the way from a pair's first object to its second at which a line of sight points.
SHARES = {"local": 0.0, "midpoint": 0.5}

#: A unit vector, or one of the keys of `SHARES`.
LineOfSight = Array | str


def countable(bins: Bins, below: float) -> bool:
    """Whether all the bins that start within `below` have a volume in which to count pairs."""
    window = bins.window
    if bins.axial:
        rp, pi = window._intervals
        empty = (numpy.diff(rp) * numpy.diff(pi).T == 0) & (rp[:, :1] < below)
    else:
        edges, _ = window._slices()
        narrowest = 0 if window._bounds else 0.03  # which spans a dozen of the SMOOTH_BINS
        empty = (edges[:, -1] <= (1 + narrowest) * edges[:, 0]) & (edges[:, 0] < below)
    return not empty.any()


def require_countable(bins: Bins, below: float) -> None:
    """Refuse bins of no volume among those that are to be counted."""
    if not countable(bins, below):
        raise ValueError(
            f"pairs cannot be counted in bins of next to no width, as some below {below:g} are; "
            "give those bins a width, or leave them out"
        )


def counted_radius(bins: Bins, below: float) -> float:
    """The longest separation that is counted. Fingers of God are sharp in rp at any pi."""
    return math.hypot(below, bins.window._intervals[1].max()) if bins.axial else below


def bins_key(bins: Bins) -> tuple[Any, ...]:
    """Plain values that are equal only for equal bins, even if a user has redefined a window."""
    shape = bins.window._intervals if bins.axial else bins.window._slices()
    digest = hashlib.sha256(b"".join(each.tobytes() for each in shape)).digest()
    return describe(bins.window), digest, bins.Nmu, bins.ells


def pair_function(table: Table) -> PairFunction:
    """The cubic spline through a table of the density of pairs."""
    (across, along), middle = table.steps, (table.density.shape[1] - 1) / 2
    spline = ndimage.spline_filter(table.density, mode="mirror")

    def at(rp: Array, pi: Array) -> Array:
        index = numpy.array(numpy.broadcast_arrays(rp / across, pi / along + middle))
        return ndimage.map_coordinates(spline, index, mode="mirror", prefilter=False)

    step = min(across, along)
    return PairFunction(at, step, math.ceil(2 * middle * along / step))


class Cells(NamedTuple):
    """The edges in s or rp, any edges in pi, and the other fields of a kernel's `Grid`."""

    edges: Array
    pi_edges: Array | None
    columns: int
    signed: bool
    sums: int

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of the histogram, with the cells for pairs that are out of range."""
        return len(self.edges) + 1, self.columns * (1 + self.signed), 4 if self.sums else 1

    def grid(self, reach: float, los: LineOfSight, observer: Array) -> Grid:
        """What the kernel needs to fill these cells, for pairs up to `reach` apart."""
        axial, rows = self.pi_edges is not None, Edges.of(self.edges)
        along = rows if self.pi_edges is None else Edges.of(self.pi_edges)
        axis, share = (numpy.zeros(3), SHARES[los]) if isinstance(los, str) else (los, 0.0)
        return Grid(
            rows, along, axial, *self[2:], float(reach), numpy.array(axis, "f8"), observer, share
        )


@dataclass(frozen=True, eq=False)
class Histogram:
    """The cells for the parts of some `bins` between two separations, or two values of rp."""

    bins: Bins
    start: float = 0.0
    stop: float = math.inf
    #: Whether the multipoles of sharp bins get the finer steps of mu, which fill more of the cache.
    fine: bool = field(default=False, kw_only=True)

    @property
    def limits(self) -> tuple[float, float]:
        """The start, and the stop or else the end of the last bin."""
        return self.start, min(self.stop, float(self.bins.limits[1].max()))

    @property
    def sides(self) -> tuple[float, float]:
        """The largest rp and |pi| in any bin."""
        if not self.bins.axial:
            return self.bins.reach, self.bins.reach
        across, along = self.bins.window._intervals
        return float(across.max()), float(along.max())

    @property
    def reach(self) -> float:
        """The longest separation in any cell."""
        return counted_radius(self.bins, self.limits[1])

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the `values`."""
        return self.bins.unit.shape

    @property
    def key(self) -> tuple[Any, ...]:
        """Plain values that are equal only for histograms that give the same sums."""
        return bins_key(self.bins), self.start, self.stop, self.fine

    def between(self, start: float, stop: float) -> Histogram:
        """The same for other parts of the bins."""
        return dataclasses.replace(self, start=start, stop=stop)

    @cached_property
    def cells(self) -> Cells:
        """Cells within each of which every window is constant."""
        bins, window, limits = self.bins, self.bins.window, self.limits

        def cut(radii: Array) -> Array:
            return numpy.unique(numpy.append(radii.clip(*limits), limits))

        if bins.axial:
            pi_edges = numpy.unique(numpy.append(0.0, window._intervals[1]))
            return Cells(cut(window._intervals[0]), pi_edges, len(pi_edges) + 1, False, WEIGHTS)
        smooth = numpy.geomspace(1e-4 * limits[1], limits[1], SMOOTH_BINS)
        lmax, odd = max(bins.ells, default=0), any(ell % 2 for ell in bins.ells)
        steps = FINE_STEPS_OF_MU if self.fine and window._bounds else STEPS_OF_MU
        columns = bins.Nmu * max(math.ceil(steps * lmax**2 / bins.Nmu), 1)
        edges = cut(numpy.array(window._bounds or smooth))
        return Cells(edges, None, columns, odd, MOMENTS if lmax else WEIGHTS)

    def values(self, sums: Array) -> Array:
        """The sum of w W(pair) for each window W of the bins, from the filled `cells`."""
        across, along = self._windows
        if self.bins.axial:
            return across @ sums[1:-1, 1:-1, 0] @ along.T
        inside = sums[1:-1].reshape(len(sums) - 2, -1)
        wedges = sums[1:-1, :, 0].reshape(len(inside), 1 + self.cells.signed, self.bins.Nmu, -1)
        return across @ numpy.hstack([self.bins.Nmu * wedges.sum(axis=(1, 3)), inside @ along])

    def integrals(self, xi: PairFunction) -> Array:
        """The same `values` for a continuous density of pairs."""
        return self.bins.beyond(xi, self.start, self.stop)

    def finished(self, values: Array) -> Array:
        """The values of the bins, from the sum of all `values` and `integrals`."""
        return values

    @cached_property
    def _windows(self) -> tuple[Array, Array]:
        """The windows' profiles in each row of cells; and in each column, or else P_l there."""
        edges, pi_edges, columns, signed, _ = self.cells
        middles = (edges[1:] + edges[:-1]) / 2
        if pi_edges is not None:
            return self.bins.window._densities(middles, (pi_edges[1:] + pi_edges[:-1]) / 2)
        return self.bins.window.profile(middles), _legendre_weights(self.bins.ells, columns, signed)


@lru_cache(4)
def _legendre_weights(ells: tuple[int, ...], columns: int, signed: bool) -> Array:
    """(2 l + 1) P_l as a cubic in each step of mu, with the shape [step and power, l].

    The cubic passes through Gauss's nodes, so its error has no mean over pairs that fill a step.
    """
    orders, x = numpy.array(ells, int), leggauss(4)[0] / 2
    if not orders.any():
        return numpy.ones((columns, len(ells)))
    mu = (numpy.arange(columns)[:, None] + 0.5 + x) / columns
    values = legvander(numpy.concatenate([mu, -mu]) if signed else mu, orders.max())[..., orders]
    cubics = numpy.linalg.inv(numpy.vander(x, increasing=True)) @ values
    return cubics.reshape(-1, len(ells)) * (2 * orders + 1)
