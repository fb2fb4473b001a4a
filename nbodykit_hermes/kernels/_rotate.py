"""The rotation of each primary's harmonics into the frame of its line of sight."""

from __future__ import annotations

import math

import numpy

from ._compile import Floats, kernel
from ._harmonics import first_column, next_order


@kernel
def rotate(a: Floats, los: Floats, swaps: Floats) -> None:
    """Change a[lm, shell, primary] to the axes in which that primary's `los` is z.

    A turn about z only mixes the cosine and the sine of each order. A turn about y is the same
    between two exchanges of the axes, for which swaps[l] holds the fixed matrix of each degree.
    """
    lmax, count = len(swaps) - 1, len(los)
    turns = numpy.empty((2, lmax + 1, 2, count), a.dtype)  # [about z or y, m, cosine or sine]
    for p in range(count):
        across = math.hypot(los[p, 0], los[p, 1])
        about_z = (los[p, 0] / across, los[p, 1] / across) if across else (1.0, 0.0)
        for axis in range(2):
            (x, y), cosine, sine = (los[p, 2], across) if axis else about_z, 1.0, 0.0
            for m in range(lmax + 1):
                turns[axis, m, 0, p], turns[axis, m, 1, p] = cosine, sine
                cosine, sine = next_order(x, y, cosine, sine)
    spare = numpy.empty((2 * lmax + 1, 1, count), a.dtype)
    for ell in range(1, lmax + 1):
        first, size = first_column(ell, lmax), 2 * ell + 1
        for shell in range(a.shape[1]):
            _turn(a, first, shell, ell, turns[0])
            _mix(swaps[ell, :size, :size], a, first, shell, spare, 0, 0)
            _turn(spare, 0, 0, ell, turns[1])
            _mix(swaps[ell, :size, :size].T, spare, 0, 0, a, first, shell)


@kernel
def _turn(a: Floats, first: int, shell: int, ell: int, turns: Floats) -> None:
    """Take an angle from the azimuth of the harmonics of one degree, which start at `first`."""
    for m in range(1, ell + 1):
        cosines, sines = a[first + 2 * m, shell], a[first + 2 * m - 1, shell]
        c, s = turns[m, 0], turns[m, 1]
        for p in range(len(c)):
            cosine, sine = cosines[p], sines[p]
            cosines[p], sines[p] = cosine * c[p] + sine * s[p], sine * c[p] - cosine * s[p]


@kernel
def _mix(matrix: Floats, a: Floats, first: int, shell: int, out: Floats, to: int, of: int) -> None:
    """out[to + i, of] = the sum over j of matrix[i, j] a[first + j, shell], for a sparse matrix."""
    count = min(a.shape[2], out.shape[2])
    for i in range(len(matrix)):
        target = out[to + i, of]
        target[:count] = 0
        for j in range(len(matrix)):
            factor, source = matrix[i, j], a[first + j, shell]
            if factor:
                for p in range(count):
                    target[p] += factor * source[p]
