"""From sums over the objects in a cell to moments and cumulants.

With u_i the share of object i in a cell's density, p_k is the sum of u_i^k. The moments of two
cells are arrays [p, q], of which only p + q <= 4 is used; those of one cell have the shape (5, 1).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy
from scipy.special import comb

from ..catalog._catalog import Totals
from ..windows._base import Array

HIGHEST = 4


def newton_factors(c: Sequence[float], held: float) -> Array:
    """The factors of p2, p3 and p4 in `products`, for one object to count c_k u^k as k factors.

    With c = 0 and held = 1, these are Newton's identities. `held` is the share of an object's u^4
    that is in the square of its part of p2, as the mesh has that.

    They give, for instance, the sum over i != j of u_i u_j = p1^2 - p2.
    """
    second = c[0] - 1
    third = c[1] - 1 - 3 * second
    fourth = c[2] - 1 - held * (6 * second + 3 * second**2) - 4 * third
    return numpy.array([[second], [third], [fourth]])


def products(p1: Array, rest: Array) -> Array:
    """For n = 0 to 4, the sum of u_i u_j ... over n objects. `rest` is p2 to p4, times factors."""
    (p2, p3, p4), square = rest, p1 * p1
    fourth = square * (square + 6 * p2) + 3 * p2 * p2 + 4 * p1 * p3 + p4
    return numpy.array([numpy.ones_like(p1), p1, square + p2, p1 * (square + 3 * p2) + p3, fourth])


def distinct_shares(totals: Totals) -> Array:
    """The normalization of n-tuples, for n = 0 to 5: the share of distinct objects.

    It is the summed weight of the n-tuples of distinct objects over that of all n-tuples. For N
    equal weights, that is N (N - 1) ... (N - n + 1) / N^n.
    """
    m2, m3 = totals.m2 / totals.m1**2, totals.m3 / totals.m1**3
    # The higher sums are exact for equal weights, and matter only as 1 / N^3.
    sums, shares = [1, m2, m3, m3**2 / m2, m3**3 / m2**2], [1.0]
    for n in range(HIGHEST + 1):
        terms = ((-1) ** k * math.perm(n, k) * sums[k] * shares[n - k] for k in range(n + 1))
        shares.append(sum(terms))
    return numpy.array(shares)


def shifted(moments: Array, by: float) -> Array:
    """The moments of x + `by`, from those of x."""
    n, k = numpy.ogrid[: HIGHEST + 1, : HIGHEST + 1]
    pascal, columns = comb(n, k) * by ** (n - k).clip(0), moments.shape[1]
    return pascal @ moments @ pascal[:columns, :columns].T


def cumulants(moments: Array) -> Array:
    """The cumulants [p, q] of one cell or of two, from their moments [p, q].

    For one cell, kappa_n = m_n - the sum over i < n of C(n - 1, i - 1) kappa_i m_(n-i).
    """
    kappa = numpy.zeros(moments.shape)
    if moments.shape[1] > 1:
        kappa[0] = cumulants(moments[:1].T)[:, 0]
    for p, q in itertools.product(range(1, HIGHEST + 1), range(moments.shape[1])):
        # Split off the group that holds the first factor. This entry itself is still zero.
        kappa[p, q] = moments[p, q] - sum(
            math.comb(p - 1, i) * math.comb(q, j) * kappa[i + 1, j] * moments[p - 1 - i, q - j]
            for i, j in itertools.product(range(p), range(q + 1))
        )
    return kappa
