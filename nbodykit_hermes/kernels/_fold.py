"""Histograms of positions that keep what is finer than a mesh's cells."""

from __future__ import annotations

import math

from ._compile import Floats, kernel


@kernel
def fold(
    position: Floats, weight: Floats, box: Floats, folds: Floats, cube: Floats, axes: Floats
) -> None:
    """Add weights to a histogram of the folded box, and to one along each axis of the whole box.

    `cube` has the shape (n, n, n) and spans box / folds, so its Fourier modes are those of the box
    whose indices are multiples of `folds`. `axes` has the shape (3, m). n and m are powers of two.
    """
    n, m = cube.shape[0], axes.shape[1]
    fine, along = n * folds / box, m / box
    for row in range(len(position)):
        x, y, z, w = position[row, 0], position[row, 1], position[row, 2], weight[row]
        i, j = math.floor(x * fine[0]) & (n - 1), math.floor(y * fine[1]) & (n - 1)
        cube[i, j, math.floor(z * fine[2]) & (n - 1)] += w
        axes[0, math.floor(x * along[0]) & (m - 1)] += w
        axes[1, math.floor(y * along[1]) & (m - 1)] += w
        axes[2, math.floor(z * along[2]) & (m - 1)] += w
