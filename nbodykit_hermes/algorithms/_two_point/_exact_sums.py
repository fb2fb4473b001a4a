"""The same integrals over the closest pairs, which kdcount lists one by one."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy
from kdcount import KDTree

from ..._parallel import collectively, summed
from ...kernels._axial import tally
from ...mesh._domain import Domain
from ...windows._base import Array
from ...windows._bins import Bins, PairFunction
from .._ends import End
from .._regions import Regions

SMOOTH_BINS = 4096  # of equal width in ln s, over four decades: a smooth window is read at each


def require_countable(bins: Bins, below: float) -> None:
    """Refuse bins of no volume among those that are to be counted."""
    window = bins.window
    if bins.axial:
        rp, pi = window._intervals
        empty = (numpy.diff(rp) * numpy.diff(pi).T == 0) & (rp[:, :1] < below)
    else:
        edges, _ = window._slices()
        narrowest = 0 if window._bounds else 0.03  # which spans a dozen of the SMOOTH_BINS
        empty = (edges[:, -1] <= (1 + narrowest) * edges[:, 0]) & (edges[:, 0] < below)
    if empty.any():
        raise ValueError(
            f"pairs cannot be counted in bins of next to no width, as some below {below:g} are; "
            "give those bins a width, or leave them out"
        )


def counted_radius(bins: Bins, below: float) -> float:
    """The longest separation that is counted. Fingers of God are sharp in rp at any pi."""
    return math.hypot(below, bins.window._intervals[1].max()) if bins.axial else below


def exact_sums(
    ends: tuple[End, End],
    domain: Domain,
    bins: Bins,
    los: Array | None,
    below: float,
    regions: Regions | None,
) -> Array:
    """The parts of the bins within `below`, as [(D - R)^2 or R^2, region, ...]."""
    radius = counted_radius(bins, below)
    first = second = domain.gather(_rows(ends[0]), 0.0)
    if ends[1] is not ends[0] or domain.comm.size > 1:
        second = domain.gather(_rows(ends[1]), radius)
    edges, pi_edges = _edges(bins, below)
    columns = len(pi_edges) - 1 if bins.axial else bins.Nmu + max(bins.ells, default=-1) + 1
    sums = numpy.zeros((2, len(regions) if regions else 1, len(edges) - 1, columns))

    with collectively(domain.comm):
        if len(first) and len(second):
            homes = regions.holding(first[:, :3]) if regions else numpy.zeros(len(first), "i8")
            box, direction = domain.BoxSize, numpy.zeros(3) if los is None else los
            geometry = homes, box, direction, edges, pi_edges, bins.Nmu, sums

            def add(r: Array, i: numpy.ndarray, j: numpy.ndarray) -> None:
                tally(first, second, (i, j), *geometry)

            # A long cylinder along an axis fits a far smaller sphere once that axis is squeezed.
            scale = numpy.ones(3)
            if bins.axial and numpy.count_nonzero(direction) == 1:
                scale[direction != 0], radius = below / pi_edges[-1], below * math.sqrt(2)
            sides = box * scale
            distinct = [first] if second is first else [first, second]
            trees = [KDTree(rows[:, :3] * scale % sides % sides, sides) for rows in distinct]
            trees[0].root.enum(trees[-1].root, radius * (1 + 1e-9), add, bunch=1 << 18)

    values = domain.volume * summed(domain.comm, _weigh(sums, bins, edges, pi_edges))
    if ends[0].randoms is None:
        # The randoms are the uniform density, whose pairs are integrals.
        inside = bins.integrate(PairFunction.isotropic(numpy.ones_like, below / 8), below)
        one, two = (
            regions.tally(end.objects).mass if regions and end.objects else numpy.array([end.mean])
            for end in ends
        )
        volume = regions.volumes if regions else 1
        uniform = one * ends[1].mean + two * ends[0].mean - volume * ends[0].mean * ends[1].mean
        values[0] -= uniform[:, None, None] * inside
    return values


def _rows(end: End) -> Iterator[Array]:
    """Chunks of rows (x, y, z, share of D - R, share of R)."""
    for source, factors in ((end.objects, (1, 0)), (end.randoms, (-end.mean, 1))):
        if source is not None:
            for chunk in source.intake.chunks():
                mass = chunk.mass[:, None] / source.totals.W
                yield numpy.hstack([chunk.position, mass * factors])


def _edges(bins: Bins, below: float) -> tuple[Array, Array]:
    """Bins in s, or in rp and pi, within each of which every window is constant."""

    def cut(ends: Array) -> Array:
        return numpy.unique(numpy.append(numpy.minimum(ends, below), [0, below]))

    if bins.axial:
        return cut(bins.window._intervals[0]), numpy.unique(
            numpy.append(0, bins.window._intervals[1])
        )
    smooth = numpy.geomspace(1e-4 * below, below, SMOOTH_BINS)
    return cut(numpy.array(bins.window._bounds or smooth)), numpy.empty(0)


def _weigh(sums: Array, bins: Bins, edges: Array, pi_edges: Array) -> Array:
    """From the sums in those bins to the windows."""
    middles = (edges[1:] + edges[:-1]) / 2
    if bins.axial:
        across, along = bins.window._densities(middles, (pi_edges[1:] + pi_edges[:-1]) / 2)
        return across @ sums @ along.T
    columns = [*range(bins.Nmu), *(bins.Nmu + ell for ell in bins.ells)]
    factors = [bins.Nmu] * bins.Nmu + [2 * ell + 1 for ell in bins.ells]
    return bins.window.profile(middles) @ sums[..., columns] * factors
