"""The sum of a cube of lags around a line of sight."""

from __future__ import annotations

import math

import numpy

from ._compile import Floats, kernel


@kernel
def deposit_axial(
    plane: Floats, rows: Floats, x: float, y: Floats, z: Floats, los: Floats, histogram: Floats
) -> None:
    """Refine one plane along y, and spread its values bilinearly over histogram[rp, pi].

    The value at (x, y[j], z[k]) is (rows @ plane)[j, k]. Lengths are in bins of the histogram, and
    pi = 0 is in the middle of its second axis. Points beyond its radius are left out.
    """
    limit, middle = len(histogram) - 1.001, histogram.shape[1] // 2
    values, rp, pi = numpy.empty(len(z)), numpy.empty(len(z)), numpy.empty(len(z))
    for j in range(len(y)):
        base = x * x + y[j] * y[j]
        if base >= limit * limit:
            continue
        half = math.sqrt(limit * limit - base)
        first, last = numpy.searchsorted(z, -half), numpy.searchsorted(z, half)
        count, zs, touched = last - first, z[first:last], False
        values[:count] = 0
        for lag in range(rows.shape[1]):
            weight, row = rows[j, lag], plane[lag, first:last]
            if weight != 0:
                touched = True
                for k in range(count):
                    values[k] += weight * row[k]
        if not touched:
            continue
        for k in range(count):
            along = x * los[0] + y[j] * los[1] + zs[k] * los[2]
            rp[k], pi[k] = math.sqrt(abs(base + zs[k] * zs[k] - along * along)), along + middle
        for k in range(count):
            a, b = int(rp[k]), int(pi[k])
            upper = (rp[k] - a) * values[k]
            lower, right = values[k] - upper, pi[k] - b
            histogram[a, b] += lower - lower * right
            histogram[a, b + 1] += lower * right
            histogram[a + 1, b] += upper - upper * right
            histogram[a + 1, b + 1] += upper * right
