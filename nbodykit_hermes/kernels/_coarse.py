"""Sums of weights in the cells of a coarse grid."""

from __future__ import annotations

import math

from ._compile import Floats, kernel


@kernel
def add_weights(position: Floats, weight: Floats, low: Floats, cell: Floats, sums: Floats) -> None:
    """Add each object's w and w^2 to sums[i, j, k], for its cell in a periodic grid from `low`."""
    nx, ny, nz = sums.shape[:3]
    for n in range(len(position)):
        i = math.floor((position[n, 0] - low[0]) / cell[0]) % nx
        j = math.floor((position[n, 1] - low[1]) / cell[1]) % ny
        k = math.floor((position[n, 2] - low[2]) / cell[2]) % nz
        sums[i, j, k, 0] += weight[n]
        sums[i, j, k, 1] += weight[n] ** 2
