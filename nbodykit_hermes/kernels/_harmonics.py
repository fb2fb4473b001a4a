"""Real spherical harmonics, normalized to a mean square of 1 and split by the parity of ell.

For a unit vector (x, y, z), the two harmonics of degree l and order m are a norm times p_l(z) times
the real and the imaginary part of (x + iy)^m. The polynomials p_l are the associated Legendre
functions over sin^m, scaled to a leading coefficient of 1, so that (DLMF 14.10.3)

    p_m = 1,    p_(l+1) = z p_l - c p_(l-1),    c = (l^2 - m^2) / (4 l^2 - 1)

Every harmonic in the package comes from `recurrence`, `next_degree` and `next_order`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy

from ._compile import Floats, Ints, inlined, kernel


@kernel
def recurrence(lmax: int) -> tuple[Floats, Floats, Ints]:
    """For each (m, l) in turn, with l the faster: c, the norm, and the column of the cosine.

    The columns are those of `first_column`. That of the sine is one lower.
    """
    size = (lmax + 1) * (lmax + 2) // 2
    steps, norms, columns = numpy.empty(size), numpy.empty(size), numpy.empty(size, numpy.int64)
    sectoral, k = 1.0, 0
    for m in range(lmax + 1):
        if m > 0:
            sectoral *= math.sqrt((2 * m + 1) / (2 * m) * (2 if m == 1 else 1))
        for n in range(m, lmax + 1):
            steps[k] = (n * n - m * m) / (4 * n * n - 1)
            norms[k] = norms[k - 1] / math.sqrt(steps[k]) if n > m else sectoral
            columns[k] = first_column(n, lmax) + 2 * m
            k += 1
    return steps, norms, columns


@inlined
def next_degree(z: Any, now: Any, before: Any, step: Any) -> tuple[Any, Any]:
    """One step of the recurrence in l: (p_(l+1), p_l) from p_l and p_(l-1), with c = `step`."""
    return z * now - step * before, now


@inlined
def next_order(x: Any, y: Any, cosine: Any, sine: Any) -> tuple[Any, Any]:
    """The real and imaginary parts of (x + iy)^(m + 1), from those of (x + iy)^m."""
    return cosine * x - sine * y, cosine * y + sine * x


@kernel
def harmonics(directions: Floats, weights: Floats, lmax: int, out: Floats) -> None:
    """Fill out[lm, q] with weights[q] Y_lm(directions[:, q]), for unit vectors.

    The 2 l + 1 rows of degree l start at `first_column`. The sum of Y_lm(a) Y_lm(b) over them is
    (2 l + 1) P_l(a . b). Points are the inner loop, which vectorizes.
    """
    steps, norms, columns = recurrence(lmax)
    n, k = len(weights), 0
    cosine, sine, now, before = weights.copy(), numpy.zeros(n), numpy.empty(n), numpy.empty(n)
    x, y, z = directions[0], directions[1], directions[2]
    for m in range(lmax + 1):
        now[:], before[:] = 1.0, 0.0
        for _ in range(m, lmax + 1):
            row, norm, step = columns[k], norms[k], steps[k]
            for q in range(n):
                out[row, q] = norm * now[q] * cosine[q]
            if m > 0:
                for q in range(n):
                    out[row - 1, q] = norm * now[q] * sine[q]
            for q in range(n):
                now[q], before[q] = next_degree(z[q], now[q], before[q], step)
            k += 1
        for q in range(n):
            cosine[q], sine[q] = next_order(x[q], y[q], cosine[q], sine[q])


@kernel
def times_harmonic(
    field: Floats, x: float, y: Floats, z: Floats, ell: int, m: int, out: Floats
) -> None:
    """out[j, k] = field[j, k] Y_lm(x, y[j], z[k]), with the sine for a negative m.

    It is zero at the origin, and costs little where the field is zero.
    """
    (steps, norms, _), order = recurrence(ell), abs(m)
    first = order * (2 * ell + 3 - order) // 2  # the place of (m, l = m) in those tables
    last = first + ell - order
    for j in range(len(y)):
        for k in range(len(z)):
            square = x * x + y[j] * y[j] + z[k] * z[k]
            if field[j, k] == 0 or square == 0:
                out[j, k] = 0
                continue
            inverse, cosine, sine, now, before = 1 / math.sqrt(square), 1.0, 0.0, 1.0, 0.0
            for _ in range(order):
                cosine, sine = next_order(x * inverse, y[j] * inverse, cosine, sine)
            for n in range(first, last):
                now, before = next_degree(z[k] * inverse, now, before, steps[n])
            out[j, k] = field[j, k] * norms[last] * now * (sine if m < 0 else cosine)


@kernel
def rotations(quaternions: Floats) -> Floats:
    """The rotation matrices (n, 3, 3) of quaternions (x, y, z, w), which need no unit length.

    scipy's ``Rotation`` does the same, but would hold the GIL for too long.
    """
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
    """Where degree `ell` starts among all the harmonics: the even degrees come before the odd."""
    above = lmax + 2 - lmax % 2
    return ell * (ell - 1) // 2 + (above * (above - 1) // 2 if ell % 2 else 0)


@kernel
def contract(a: Floats, pairs: Ints, weights: Floats, labels: Ints, poles: Floats) -> None:
    """poles[labels[c], pair, l] += the sum over m of weights[c] a[s, c, lm] a[t, c, lm].

    (s, t) is a row of `pairs`. c counts primaries, and those with the same jackknife label should
    follow each other, for speed.
    """
    lmax, total = poles.shape[2] - 1, numpy.zeros((len(pairs), a.shape[2]))
    for c in range(len(weights)):
        for pair in range(len(pairs)):
            s, t, weight = pairs[pair, 0], pairs[pair, 1], weights[c]
            for column in range(a.shape[2]):
                total[pair, column] += weight * (a[s, c, column] * a[t, c, column])
        if c + 1 == len(weights) or labels[c + 1] != labels[c]:
            for ell in range(lmax + 1):
                first = first_column(ell, lmax)
                for pair in range(len(pairs)):
                    for column in range(first, first + 2 * ell + 1):
                        poles[labels[c], pair, ell] += total[pair, column]
            total[:] = 0
