"""Exact sums in bins, over pairs that are listed one by one."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy

from .._parallel import checkpoint, collectively, summed, threaded
from ..catalog._decomposition import Decomposition
from ..catalog._regions import Regions
from ..catalog._tracer import Tracer
from ..kernels._cell_list import cell_list_of
from ..kernels._hash import thinned, uniforms
from ..kernels._pairs import bin_pairs, list_pairs
from ..windows._base import Array, Ints
from ..windows._bins import Bins, PairFunction

SMOOTH_BINS = 4096  # of equal width in ln s, over four decades: a smooth window is read at each
BUFFER = 1 << 16  # pairs that are listed before they are added up
GROUPS = 16  # into which a sample is split, to measure its noise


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


def exact_sums(
    tracers: tuple[Tracer, Tracer],
    domain: Decomposition,
    bins: Bins,
    los: Array | None,
    below: float,
    regions: Regions | None,
) -> Array:
    """Exact pair sums in the parts of the bins within `below`. Collective.

    The shape is [(D - R)^2 or R^2, region, bin, column].
    """
    first, second = _gather(tracers, domain, counted_radius(bins, below), math.inf)
    with collectively(domain.comm):
        labels = regions.labels(first[:, :3]) if regions else numpy.zeros(len(first), "i8")
    groups = labels, len(regions) if regions else 1
    values = _pair_sums(first, second, groups, domain, bins, los, (0.0, below))
    if tracers[0].subtracted is None:
        # The randoms are the uniform density, whose pairs are integrals.
        inside = bins.integrate(PairFunction.isotropic(numpy.ones_like, below / 8), below)
        one, two = (
            regions.sums(t.data).marked if regions else numpy.array([t.mean]) for t in tracers
        )
        volume = regions.volumes if regions else 1
        uniform = (
            one * tracers[1].mean
            + two * tracers[0].mean
            - volume * tracers[0].mean * tracers[1].mean
        )
        values[0] -= uniform[:, None, None] * inside
    return values


def sampled_sums(
    tracers: tuple[Tracer, Tracer],
    domain: Decomposition,
    bins: Bins,
    los: Array | None,
    limits: tuple[float, float],
    most: float,
) -> tuple[Array, Array]:
    """(D - R)^2 over the pairs between two separations, from a sample; and its sampling error.

    The sample has about `most` objects of each catalog, chosen by their positions.
    """
    first, second = _gather(tracers, domain, counted_radius(bins, limits[1]), most)
    labels = (GROUPS * uniforms(first[:, :3].copy().view("i8"), 1)[:, 0]).astype("i8")
    parts = _pair_sums(first, second, (labels, GROUPS), domain, bins, los, limits)[0]
    largest = max(each.totals.N for tracer in tracers for each, _ in tracer.excess.terms)
    # Each pair is found from both its objects, which lie in different groups.
    variance = 2 * GROUPS * parts.var(axis=0, ddof=1) * max(1 - (most / largest) ** 2, 0)
    values = parts.sum(axis=0)
    if tracers[0].subtracted is None:
        ones = PairFunction.isotropic(numpy.ones_like, limits[1] / 8)
        values -= tracers[0].mean * tracers[1].mean * bins.beyond(ones, *limits)
    return values, numpy.sqrt(variance)


def _gather(
    tracers: tuple[Tracer, Tracer], domain: Decomposition, radius: float, most: float
) -> tuple[Array, Array]:
    """The `_rows` of the first tracer in this rank's cells, and of the second within `radius`."""
    first = second = domain.gather(_rows(tracers[0], most), 0.0)
    if tracers[1] is not tracers[0] or domain.comm.size > 1:
        second = domain.gather(_rows(tracers[1], most), radius)
    return first, second


def _pair_sums(
    first: Array,
    second: Array,
    groups: tuple[Ints, int],
    domain: Decomposition,
    bins: Bins,
    los: Array | None,
    limits: tuple[float, float],
) -> Array:
    """The bins over pairs of `_rows` between two separations, as [weight, group, ...]. Collective.

    `groups` has a label for each of the `first` rows, and the number of labels.
    """
    (labels, count), below = groups, limits[1]
    edges, pi_edges = _edges(bins, limits)
    columns = len(pi_edges) - 1 if bins.axial else bins.Nmu + max(bins.ells, default=-1) + 1
    sums: Array = numpy.zeros((2, count, len(edges) - 1, columns))
    box, direction = domain.BoxSize, numpy.zeros(3) if los is None else los

    # A long cylinder along an axis fits a far smaller sphere once that axis is squeezed.
    scale, radius = numpy.ones(3), counted_radius(bins, below)
    if bins.axial and numpy.count_nonzero(direction) == 1:
        scale[direction != 0], radius = below / pi_edges[-1], below * math.sqrt(2)
    sides = box * scale

    def sort(rows: Array) -> tuple[Any, Ints]:
        density = domain.comm.size * len(rows) / sides.prod()
        return cell_list_of(
            rows[:, :3] * scale % sides % sides, sides, radius * (1 + 1e-9), density
        )

    def add(thread: int) -> Array:
        mine, (i, j) = numpy.zeros_like(sums), numpy.empty((2, len(second) + BUFFER), "i8")
        for start, stop in list(itertools.pairwise(cuts))[thread :: domain.threads]:
            while start < stop:
                checkpoint()
                start, found = list_pairs(cell_list, primaries[:stop], start, i, j)
                pairs = i[:found], j[:found]
                bin_pairs(
                    first, second, pairs, labels, box, direction, edges, pi_edges, bins.Nmu, mine
                )
        return mine

    with collectively(domain.comm):
        if len(first) and len(second):
            cell_list, order = sort(second)
            own, own_order = (cell_list, order) if first is second else sort(first)
            first, second, labels = first[own_order], second[order], labels[own_order]
            primaries = numpy.ascontiguousarray(own.rows.T)
            cuts = numpy.linspace(0, len(first), 8 * domain.threads + 1).astype(int).tolist()
            sums = sum(threaded(add, range(domain.threads), domain.threads), start=sums)
        weighed = _weigh(sums, bins, edges, pi_edges)
    return domain.volume * summed(domain.comm, weighed)


def _rows(tracer: Tracer, most: float) -> Iterator[Array]:
    """Chunks of rows (x, y, z, share of D - R, share of R), for about `most` of each catalog."""
    for catalog in tracer.catalogs:
        keep = min(most / catalog.totals.N, 1)
        factors = dict(tracer.terms).get(catalog, 0.0), catalog is tracer.randoms
        for position, _, marked in catalog.chunks(single=True):
            if keep < 1:
                kept = thinned(position, keep)
                position, marked = position[kept], marked[kept]
            yield numpy.hstack([position, marked[:, None] / (keep * catalog.totals.W) * factors])


def _edges(bins: Bins, limits: tuple[float, float]) -> tuple[Array, Array]:
    """Bins in s, or in rp and pi, within each of which every window is constant."""

    def cut(radii: Array) -> Array:
        return numpy.unique(numpy.append(radii.clip(*limits), limits))

    if bins.axial:
        return cut(bins.window._intervals[0]), numpy.unique(
            numpy.append(0, bins.window._intervals[1])
        )
    smooth = numpy.geomspace(1e-4 * limits[1], limits[1], SMOOTH_BINS)
    return cut(numpy.array(bins.window._bounds or smooth)), numpy.empty(0)


def _weigh(sums: Array, bins: Bins, edges: Array, pi_edges: Array) -> Array:
    """Turn pair sums in the narrow bins of `_edges` into the values of the windows of `bins`."""
    middles = (edges[1:] + edges[:-1]) / 2
    if bins.axial:
        across, along = bins.window._densities(middles, (pi_edges[1:] + pi_edges[:-1]) / 2)
        return across @ sums @ along.T
    columns = [*range(bins.Nmu), *(bins.Nmu + ell for ell in bins.ells)]
    factors = [bins.Nmu] * bins.Nmu + [2 * ell + 1 for ell in bins.ells]
    return bins.window.profile(middles) @ sums[..., columns] * factors
