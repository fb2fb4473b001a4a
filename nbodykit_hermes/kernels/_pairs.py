"""Sums over the pairs of objects that a cell list finds."""

from __future__ import annotations

import math

import numpy

from ._cell_list import CellList, find_runs, room_for_runs
from ._compile import Floats, Ints, kernel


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
