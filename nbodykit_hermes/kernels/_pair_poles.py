"""Histograms of separations that are weighted by Legendre polynomials of the line of sight."""

from __future__ import annotations

import math

import numpy

from ._cell_list import CellList, find_runs, room_for_runs
from ._compile import Floats, inlined, kernel
from ._harmonics import next_degree, recurrence


@kernel
def count_pair_poles(
    cell_list: CellList, primaries: Floats, upward: bool, los: Floats, step: float, nodes: Floats
) -> None:
    """Spread w w' P_L(mu) of each pair in reach linearly over nodes[n, L], at the distances n step.

    `primaries` has rows (x, y, z, w). With `upward`, only half the pairs are counted: those that
    point up, and half of each level one. A pair at zero distance adds to L = 0 alone.
    """
    rows, limit = cell_list.rows, cell_list.reach**2
    steps, norms = _legendre(nodes.shape[1] - 1)
    runs, images = room_for_runs(cell_list)
    found = numpy.empty((3, 0))
    for c in range(len(primaries)):
        x, y, z, weight = primaries[c, 0], primaries[c, 1], primaries[c, 2], primaries[c, 3]
        count, most = find_runs(cell_list, x, y, z, upward, runs, images), numpy.int64(0)
        for run in range(count):
            most += numpy.int64(runs[run, 1] - runs[run, 0])
        if most > found.shape[1]:
            found = numpy.empty((3, 2 * most))
        kept = numpy.uint64(0)
        for run in range(count):
            x, y, z = images[run, 0], images[run, 1], images[run, 2]
            for j in range(runs[run, 0], runs[run, 1]):
                dx, dy, dz = rows[0, j] - x, rows[1, j] - y, rows[2, j] - z
                square = dx * dx + dy * dy + dz * dz
                found[0, kept], found[1, kept] = square, dx * los[0] + dy * los[1] + dz * los[2]
                found[2, kept] = weight * rows[3, j] * (0.5 if upward & (dz == 0) else 1.0)
                kept += numpy.uint64((square < limit) & ((dz >= 0) | (not upward)))
        _spread(found, numpy.int64(kept), step, steps, norms, nodes)


@kernel
def spread_lags(
    lags: Floats, x: Floats, y: Floats, z: Floats, los: Floats, step: float, nodes: Floats
) -> None:
    """The same for the values lags[i, j, k] at the separations (x[i], y[j], z[k]).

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
            _spread(found, kept, step, steps, norms, nodes)


@kernel
def _legendre(lmax: int) -> tuple[Floats, Floats]:
    """The steps of the recurrence for m = 0, and the factors from its polynomials to P_L."""
    steps, norms, _ = recurrence(lmax)
    return steps[: lmax + 1], norms[: lmax + 1] / numpy.sqrt(2 * numpy.arange(lmax + 1) + 1)


@inlined
def _spread(
    found: Floats, count: int, step: float, steps: Floats, norms: Floats, nodes: Floats
) -> None:
    """Add the pairs whose d^2, distance along the line of sight, and weight are rows of `found`."""
    for j in range(count):  # apart from the deposits, so that it vectorizes
        d = math.sqrt(found[0, j])
        found[0, j], found[1, j] = d / step, found[1, j] / max(d, 1e-300)
    for j in range(count):
        node, mu = numpy.uint64(found[0, j]), found[1, j]
        upper = (found[0, j] - node) * found[2, j]
        lower, now, before = found[2, j] - upper, 1.0, 0.0
        for ell in range(len(steps) if found[0, j] else 1):
            nodes[node, ell] += lower * norms[ell] * now
            nodes[node + numpy.uint64(1), ell] += upper * norms[ell] * now
            now, before = next_degree(mu, now, before, steps[ell])
