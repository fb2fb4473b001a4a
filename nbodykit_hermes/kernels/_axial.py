"""Sums about a line of sight: over a cube of lags, and over pairs of objects."""

from __future__ import annotations

import math

import numpy

from ._compile import Floats, Ints, kernel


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


@kernel
def times_harmonic(
    field: Floats, x: float, y: Floats, z: Floats, ell: int, m: int, out: Floats
) -> None:
    """out[j, k] = field[j, k] Y_lm(x, y[j], z[k]), for real harmonics with a mean square of 1.

    It is zero at the origin, and costs little where the field is zero.
    """
    order, sectoral = abs(m), 1.0
    for n in range(1, order + 1):
        sectoral *= math.sqrt((2 * n + 1) / (2 * n) * (2 if n == 1 else 1))
    steps = numpy.ones(ell + 1)
    for n in range(order + 1, ell + 1):
        steps[n] = math.sqrt((4 * n * n - 1) / (n * n - order * order))
    for j in range(len(y)):
        for k in range(len(z)):
            square = x * x + y[j] * y[j] + z[k] * z[k]
            if field[j, k] == 0 or square == 0:
                out[j, k] = 0
                continue
            inverse, turn = 1 / math.sqrt(square), 1 + 0j
            for _ in range(order):
                turn *= complex(x * inverse, y[j] * inverse)
            now, before = sectoral, 0.0
            for n in range(order + 1, ell + 1):
                now, before = steps[n] * (z[k] * inverse * now - before / steps[n - 1]), now
            out[j, k] = field[j, k] * now * (turn.imag if m < 0 else turn.real)


@kernel
def tally(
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
