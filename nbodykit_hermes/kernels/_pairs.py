"""Sums over the pairs of objects that a cell list finds."""

from __future__ import annotations

import math

import numpy

from ._cell_list import CellList, find_runs, room_for_runs
from ._compile import Floats, Ints, kernel


@kernel
def list_pairs(
    cell_list: CellList, primaries: Floats, start: int, first: Ints, second: Ints
) -> tuple[int, int]:
    """List the neighbors of primaries[start:], as indices into `primaries` and into `cell_list`.

    Only the nearest periodic image of a neighbor counts. `first` and `second` are filled for as
    many primaries as are sure to fit, so they must be longer than the cell list. Returns the next
    primary, and the number of pairs.
    """
    rows, half, count = cell_list.rows, cell_list.box / 2, 0
    runs, images = room_for_runs(cell_list)
    for c in range(start, len(primaries)):
        if count + rows.shape[1] >= len(first):
            return c, count
        x, y, z = primaries[c, 0], primaries[c, 1], primaries[c, 2]
        for run in range(find_runs(cell_list, x, y, z, False, runs, images)):
            for j in range(runs[run, 0], runs[run, 1]):
                dx, dy = rows[0, j] - images[run, 0], rows[1, j] - images[run, 1]
                dz = rows[2, j] - images[run, 2]
                first[count], second[count] = c, j
                count += (
                    (dx * dx + dy * dy + dz * dz <= cell_list.reach**2)
                    & (-half[0] < dx <= half[0])
                    & (-half[1] < dy <= half[1])
                    & (-half[2] < dz <= half[2])
                )
    return len(primaries), count


@kernel
def bin_pairs(
    first: Floats,
    second: Floats,
    pairs: tuple[Ints, Ints],
    regions: Ints,
    box: Floats,
    los: Floats,
    edges: Floats,
    pi_edges: Floats,
    Nmu: int,
    sums: Floats,
) -> None:
    """Add pairs of rows (x, y, z, weights...) to sums[weight, region of the first, bin, column].

    With `pi_edges`, bins and columns are in rp and |pi|. Without, bins are in s, and the columns
    are Nmu wedges in |mu| and then P_l(mu) for l = 0, 1, .... A `los` of zero stands for the
    direction of the first object. Pairs at zero separation are left out.
    """
    d, legendre = numpy.empty(3), numpy.ones(sums.shape[3] + 1)
    poles, local = 0 if len(pi_edges) else sums.shape[3] - Nmu, not los.any()
    for n in range(len(pairs[0])):
        a, b = first[pairs[0][n]], second[pairs[1][n]]
        for axis in range(3):
            d[axis] = b[axis] - a[axis]
            d[axis] -= box[axis] * numpy.rint(d[axis] / box[axis])
        square = d[0] * d[0] + d[1] * d[1] + d[2] * d[2]
        if square == 0:
            continue
        if local:
            distance = max(math.sqrt(a[0] * a[0] + a[1] * a[1] + a[2] * a[2]), 1e-300)
            pi = (d[0] * a[0] + d[1] * a[1] + d[2] * a[2]) / distance
        else:
            pi = d[0] * los[0] + d[1] * los[1] + d[2] * los[2]
        if len(pi_edges):
            s = math.sqrt(abs(square - pi * pi))
            column = numpy.searchsorted(pi_edges, abs(pi), "right") - 1
        else:
            s = math.sqrt(square)
            mu = pi / s
            column, legendre[1] = min(int(abs(mu) * Nmu), Nmu - 1), mu
            for ell in range(1, poles - 1):
                legendre[ell + 1] = (2 * ell + 1) * mu * legendre[ell] - ell * legendre[ell - 1]
                legendre[ell + 1] /= ell + 1
        row = numpy.searchsorted(edges, s, "right") - 1
        if not 0 <= row < sums.shape[2] or column >= sums.shape[3]:
            continue
        for which in range(len(sums)):
            weight, target = a[3 + which] * b[3 + which], sums[which, regions[pairs[0][n]], row]
            target[column] += weight
            for ell in range(poles):
                target[Nmu + ell] += weight * legendre[ell]


@kernel
def count_pairs(
    cell_list: CellList,
    labels: Ints,
    primaries: Floats,
    primary_labels: Ints,
    upward: bool,
    fine: Floats,
    coarse: Floats,
) -> None:
    """Add the pairs' weights w w' / d to a histogram in distance d, by linear interpolation.

    d is in steps of the nodes of `fine`, of which the last but one is at the cell list's reach.
    Node 0 takes plain w w', so that pairs at d = 0 are no exception. `primaries` has rows (x, y, z,
    weight). With `upward`, only half the pairs are counted: those that point up, and half of each
    level one. `coarse[0, region]` is the same on fewer nodes for the primaries in a region, and
    `coarse[1, region]` for their neighbors; it may have no regions.
    """
    rows, last = cell_list.rows, len(fine) - 2
    per_length, ratio = last / cell_list.reach, (coarse.shape[2] - 2) / last
    runs, images = room_for_runs(cell_list)
    steps, weights = numpy.empty(rows.shape[1]), numpy.empty(rows.shape[1])
    for c in range(len(primaries)):
        x, y, z, weight = primaries[c, 0], primaries[c, 1], primaries[c, 2], primaries[c, 3]
        for run in range(find_runs(cell_list, x, y, z, upward, runs, images)):
            start, count = runs[run, 0], runs[run, 1] - runs[run, 0]
            x, y, z = images[run, 0], images[run, 1], images[run, 2]
            for n in range(count):  # apart from the deposits, so that it vectorizes
                j = start + n
                dz = rows[2, j] - z
                d = math.sqrt((rows[0, j] - x) ** 2 + (rows[1, j] - y) ** 2 + dz * dz) * per_length
                share = 0.5 * (dz >= 0) + 0.5 * (dz > 0) if upward else 1.0
                steps[n] = min(d, last)
                weights[n] = (d < last) * share * weight * rows[3, j] / max(d, 1.0)
            for n in range(count):
                _deposit(fine, steps[n], weights[n])
            if coarse.shape[1]:
                for n in range(count):
                    d = steps[n] * ratio
                    value = weights[n] * max(steps[n], 1.0) / max(d, 1.0)
                    _deposit(coarse[0, primary_labels[c]], d, value)
                    _deposit(coarse[1, labels[start + n]], d, value)


@kernel
def _deposit(nodes: Floats, d: float, value: float) -> None:
    node = numpy.uint64(d)
    upper = (d - node) * value
    nodes[node] += value - upper
    nodes[node + numpy.uint64(1)] += upper
