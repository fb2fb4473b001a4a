"""Histograms of separations that are weighted by Legendre polynomials of the line of sight."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy

from ._cell_list import CellList
from ._clusters import copy_candidates, next_cluster, room_for_clusters
from ._compile import Floats, Ints, inlined, kernel
from ._harmonics import next_degree, recurrence
from ._lanes import aligned, clipped, lanes_of, load, pack, root, selected, store

STEEP = 1e20  # a slope that turns a clipped ramp into a step


class NodeSums(NamedTuple):
    """Sums over pairs, spread linearly over nodes at the distances 0, `step`, 2 `step`, ...."""

    #: [node, L]: the sums of w w' P_L(mu), with mu the cosine to `los`. A pair at zero
    #: distance adds to L = 0 alone.
    nodes: Floats
    step: float
    los: Floats
    #: Whether each pair is divided by its distance in steps, or by 1 if that is less.
    over_distance: bool
    #: [2, region, node]: L = 0 on fewer nodes of the same span, by the region of the primary and of
    #: its neighbor. It may have no regions.
    coarse: Floats


@kernel
def count_pairs(
    cell_list: CellList,
    labels: Ints,
    primaries: Floats,
    primary_labels: Ints,
    upward: bool,
    histogram: NodeSums,
    like: Floats,
) -> None:
    """Add the pairs within the cell list's reach to a histogram, with distances of `like`'s type.

    `primaries` has rows (x, y, z, w), of which those that follow each other should be close. With
    `upward`, only half the pairs are counted: those that point up, and half of each level one.
    """
    (nodes, step, los, over_distance, coarse), lanes = histogram, lanes_of(like)
    reach, flat, (steps, norms) = cell_list.reach, nodes.ravel(), _legendre(nodes.shape[1] - 1)
    width = min(cell_list.box[0] / cell_list.slots.shape[0], reach)
    runs, images = room_for_clusters(cell_list, reach)
    center, origin, together = numpy.empty(3), numpy.empty(3), numpy.zeros(len(primaries), "i8")
    listed = near = aligned(0, like).reshape(8, 0)
    ratio, stop = (coarse.shape[2] - 2) / (len(nodes) - 2), 0
    while stop < len(primaries):
        start, stop, radius = next_cluster(primaries, together, stop, width, center)
        if upward:
            center[2], radius = primaries[start:stop, 2].min(), 0.0
            for p in range(start, stop):
                x, y, z = primaries[p, 0], primaries[p, 1], primaries[p, 2]
                square = (x - center[0]) ** 2 + (y - center[1]) ** 2 + (z - center[2]) ** 2
                radius = max(radius, math.sqrt(square))
        listed, count, used = copy_candidates(
            cell_list, reach + radius, center, upward, runs, images, origin, listed
        )
        if near.shape != listed.shape:
            near = aligned(listed.size, like).reshape(listed.shape)
        at = 0
        for run in range(used if coarse.shape[1] else 0):
            for j in range(runs[run, 0], runs[run, 1]):
                listed[4, at] = labels[j]
                at += 1
        for p in range(start, stop):
            x, y = primaries[p, 0] - origin[0], primaries[p, 1] - origin[1]
            z, weight, kept = primaries[p, 2] - origin[2], primaries[p, 3], 0
            down, level = (-STEEP / reach, 0.5) if upward else (0.0, 1.0)
            for at in range(0, count, lanes):
                dx, dy = load(listed, (0, at)) - x, load(listed, (1, at)) - y
                dz = load(listed, (2, at)) - z
                below, square = dz * down, dx * dx + dy * dy + dz * dz
                bits, found = selected(0.0, square + clipped(below, 0.0, 1.0) * reach**2, reach**2)
                pack(near, (0, kept), square, bits)
                pack(
                    near, (2, kept), load(listed, (3, at)) * clipped(level - below, 0.0, 1.0), bits
                )
                if len(steps) > 1:
                    pack(near, (1, kept), dx * los[0] + dy * los[1] + dz * los[2], bits)
                if coarse.shape[1]:
                    pack(near, (4, kept), load(listed, (4, at)), bits)
                kept += found
            if len(steps) > 1:
                _spread(near, kept, weight, step, steps, norms, nodes)
                continue
            for at in range(0, kept, lanes):
                d, value = root(load(near, (0, at))) * (1 / step), load(near, (2, at))
                store(near, (0, at), d)
                store(near, (1, at), value / clipped(d, 1.0, STEEP) if over_distance else value)
            for j in range(kept):
                _deposit(flat, near[0, j], weight * near[1, j])
            for j in range(kept if coarse.shape[1] else 0):
                d = near[0, j] * ratio
                value = weight * near[2, j] / (max(d, 1.0) if over_distance else 1.0)
                _deposit(coarse[0, primary_labels[p]], d, value)
                _deposit(coarse[1, int(near[4, j])], d, value)


@inlined
def _deposit(nodes: Floats, d: float, value: float) -> None:
    node = numpy.uint32(numpy.int32(d))
    upper = (d - numpy.int32(node)) * value
    nodes[node] += value - upper
    nodes[node + numpy.uint32(1)] += upper


@kernel
def spread_lags(
    lags: Floats, x: Floats, y: Floats, z: Floats, los: Floats, step: float, nodes: Floats
) -> None:
    """Fill the nodes of a `NodeSums` from lags[i, j, k] at the separations (x[i], y[j], z[k]).

    Those beyond the last node but one are left out.
    """
    steps, norms = _legendre(nodes.shape[1] - 1)
    found, limit = numpy.empty((3, len(z))), ((len(nodes) - 2) * step) ** 2
    for i in range(len(x)):
        for j in range(len(y)):
            across, along, kept = x[i] ** 2 + y[j] ** 2, x[i] * los[0] + y[j] * los[1], 0
            for k in range(len(z) if across < limit else 0):
                found[0, kept], found[1, kept] = across + z[k] ** 2, along + z[k] * los[2]
                found[2, kept] = lags[i, j, k]
                kept += found[0, kept] < limit
            _spread(found, kept, 1.0, step, steps, norms, nodes)


@kernel
def _legendre(lmax: int) -> tuple[Floats, Floats]:
    """The steps of the recurrence for m = 0, and the factors from its polynomials to P_L."""
    steps, norms, _ = recurrence(lmax)
    return steps[: lmax + 1], norms[: lmax + 1] / numpy.sqrt(2 * numpy.arange(lmax + 1) + 1)


@inlined
def _spread(
    found: Floats,
    count: int,
    weight: float,
    step: float,
    steps: Floats,
    norms: Floats,
    nodes: Floats,
) -> None:
    """Add the pairs whose d^2, distance along the line of sight, and weight are rows of `found`."""
    for j in range(count):  # apart from the deposits, so that it vectorizes
        d = math.sqrt(found[0, j])
        found[0, j], found[1, j] = d / step, found[1, j] / max(d, 1e-300)
    for j in range(count):
        node, mu = numpy.uint64(found[0, j]), found[1, j]
        upper = (found[0, j] - node) * (weight * found[2, j])
        lower, now, before = weight * found[2, j] - upper, 1.0, 0.0
        for ell in range(len(steps) if found[0, j] else 1):
            nodes[node, ell] += lower * norms[ell] * now
            nodes[node + numpy.uint64(1), ell] += upper * norms[ell] * now
            now, before = next_degree(mu, now, before, steps[ell])
