"""Real spherical harmonics, normalized to a mean square of 1 and split by the parity of ell."""

from __future__ import annotations

import math

import numpy

from ._compile import Floats, Ints, kernel


@kernel
def harmonics(directions: Floats, weights: Floats, lmax: int, even: Floats, odd: Floats) -> None:
    """Fill the rows of `even` and `odd` with weights[q] Y_lm(directions[:, q]).

    The 2 l + 1 rows of degree l start at row l (l - 1) / 2 of the array for its parity. The sum of
    Y_lm(a) Y_lm(b) over them is (2 l + 1) P_l(a . b). Points are the inner loop, which vectorizes.
    """
    n = len(weights)
    # weight (x + iy)^m, and P_l^m / sin^m at two successive l
    cosine, sine = numpy.empty(n), numpy.empty(n)
    now, before = numpy.empty(n), numpy.empty(n)
    for q in range(n):
        cosine[q], sine[q] = weights[q], 0.0
    sectoral = 1.0
    for m in range(lmax + 1):
        if m > 0:
            sectoral *= math.sqrt((2 * m + 1) / (2 * m) * (2 if m == 1 else 1))
            for q in range(n):
                x, y = directions[0, q], directions[1, q]
                cosine[q], sine[q] = cosine[q] * x - sine[q] * y, cosine[q] * y + sine[q] * x
        for q in range(n):
            now[q], before[q] = sectoral, 0.0
        previous = 1.0
        for ell in range(m, lmax + 1):
            if ell > m:
                step = math.sqrt((4 * ell * ell - 1) / (ell * ell - m * m))
                for q in range(n):
                    now[q], before[q] = (
                        step * (directions[2, q] * now[q] - before[q] / previous),
                        now[q],
                    )
                previous = step
            out = odd if ell % 2 else even
            row = ell * (ell - 1) // 2 + 2 * m
            for q in range(n):
                out[row, q] = now[q] * cosine[q]
            if m > 0:
                for q in range(n):
                    out[row - 1, q] = now[q] * sine[q]


@kernel
def rotations(quaternions: Floats) -> Floats:
    """The matrix of each (x, y, z, w), of any length. scipy's would hold the GIL for too long."""
    out = numpy.empty((len(quaternions), 3, 3))
    for n in range(len(quaternions)):
        q = quaternions[n]
        scale = 2 / (q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            out[n, i, i] = 1 - scale * (q[j] * q[j] + q[k] * q[k])
            out[n, i, j] = scale * (q[i] * q[j] - q[k] * q[3])
            out[n, j, i] = scale * (q[i] * q[j] + q[k] * q[3])
    return out


@kernel
def first_column(ell: int, lmax: int) -> int:
    """Where degree `ell` starts, if the even array of `harmonics` is followed by the odd one."""
    above = lmax + 2 - lmax % 2
    return ell * (ell - 1) // 2 + (above * (above - 1) // 2 if ell % 2 else 0)


@kernel
def contract(a: Floats, pairs: Ints, weights: Floats, homes: Ints, poles: Floats) -> None:
    """poles[homes[c], pair, l] += the sum over m of weights[c] a[s, c, lm] a[t, c, lm].

    (s, t) is a row of `pairs`. Centers with one home should follow each other, for speed.
    """
    lmax, total = poles.shape[2] - 1, numpy.zeros((len(pairs), a.shape[2]))
    for c in range(len(weights)):
        for pair in range(len(pairs)):
            s, t, weight = pairs[pair, 0], pairs[pair, 1], weights[c]
            for column in range(a.shape[2]):
                total[pair, column] += weight * (a[s, c, column] * a[t, c, column])
        if c + 1 == len(weights) or homes[c + 1] != homes[c]:
            for ell in range(lmax + 1):
                first = first_column(ell, lmax)
                for pair in range(len(pairs)):
                    for column in range(first, first + 2 * ell + 1):
                        poles[homes[c], pair, ell] += total[pair, column]
            total[:] = 0
