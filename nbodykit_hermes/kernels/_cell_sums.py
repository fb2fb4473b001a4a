"""Exact sums over the objects in spherical cells."""

from __future__ import annotations

import math

from ._cell_list import CellList, find_runs, room_for_runs
from ._compile import Floats, kernel


@kernel
def add_powers(cell_list: CellList, centers: Floats, decay: float, sums: Floats) -> None:
    """Add to sums[c, k - 1] the sum of u^k over the objects in reach of center c, for k = 1 to 4.

    An object of weight w at a distance s has u = w exp(-decay s^2).
    """
    rows, limit = cell_list.rows, cell_list.reach**2
    runs, images = room_for_runs(cell_list)
    for c in range(len(centers)):
        p1 = p2 = p3 = p4 = 0.0
        x, y, z = centers[c, 0], centers[c, 1], centers[c, 2]
        for run in range(find_runs(cell_list, x, y, z, False, runs, images)):
            x, y, z = images[run, 0], images[run, 1], images[run, 2]
            for n in range(runs[run, 0], runs[run, 1]):
                square = (rows[0, n] - x) ** 2 + (rows[1, n] - y) ** 2 + (rows[2, n] - z) ** 2
                u = rows[3, n] * (square <= limit)
                if decay and u:
                    u *= math.exp(-decay * square)
                p1, p2, p3, p4 = p1 + u, p2 + u * u, p3 + u * u * u, p4 + (u * u) ** 2
        sums[c, 0] += p1
        sums[c, 1] += p2
        sums[c, 2] += p3
        sums[c, 3] += p4
