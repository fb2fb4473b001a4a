"""From a cube of lags to a histogram in radius."""

from __future__ import annotations

import math

import numpy

from ._compile import Floats, kernel


@kernel
def deposit(
    plane: Floats, rows: Floats, x: float, dy: float, dz: float, half: bool, histogram: Floats
) -> None:
    """Refine one plane along y, and spread value / radius linearly over `histogram`.

    The value at (x, j dy, k dz) is (rows @ plane)[j, k]; lengths are in bins of the histogram.
    `rows` is banded, so its zeros are skipped, and no refined plane is ever stored. The origin, and
    points beyond the histogram, are left out. With `half`, so are those of k > j, and those of
    k = j count half.
    """
    limit = len(histogram) - 1.001
    values, radii = numpy.empty(plane.shape[1]), numpy.empty(plane.shape[1])
    for j in range(len(rows)):
        base = x * x + (j * dy) ** 2
        if base >= limit * limit:
            break
        count = min(plane.shape[1], int(math.sqrt(limit * limit - base) / dz) + 1)
        count = min(count, j + 1) if half else count
        touched = False
        for lag in range(rows.shape[1]):
            weight = rows[j, lag]
            if weight != 0:
                if not touched:
                    values[:count] = 0
                    touched = True
                for k in range(count):
                    values[k] += weight * plane[lag, k]
        if not touched:
            continue
        for k in range(count):
            radii[k] = math.sqrt(base + (k * dz) ** 2)
            values[k] /= radii[k]
        if half and j < count:
            values[j] /= 2
        for k in range(numpy.uint64(base == 0), numpy.uint64(count)):
            node = numpy.uint32(radii[k])
            upper = (radii[k] - node) * values[k]
            histogram[node] += values[k] - upper
            histogram[node + numpy.uint32(1)] += upper
