"""From the harmonics of two bins around each primary to the multipoles (l1, l2, L).

In the basis S of Sugiyama et al. 2019 (MNRAS 484, 364, section 2), a function of the two sides of
a triangle and of the line of sight n has the coefficients

    f_(l1 l2 L) = N H^2 <f S_(l1 l2 L)>,    N = (2 l1 + 1) (2 l2 + 1) (2 L + 1)

where H is the 3j symbol with all m = 0 and the mean is over directions. With n along z and real
harmonics of mean square 1, N H^2 S is the sum of g_m Y_(l1 m)(r12) Y_(l2 m)(r13) over the cosine
and the sine of each order m, with g_m = (-1)^m sqrt(N (2 L + 1)) H (l1 l2 L; m -m 0).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache

import numpy
from scipy.integrate import lebedev_rule
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..kernels._harmonics import first_column, harmonics
from ..windows._base import Array, Ints
from ..windows._poles import Pole, wigner_3j


def harmonics_at(directions: Array, lmax: int) -> Array:
    """Y_lm at some unit vectors [3, n], as [column, n]."""
    Y = numpy.empty(((lmax + 1) ** 2, directions.shape[1]))
    harmonics(numpy.ascontiguousarray(directions, "f8"), numpy.ones(Y.shape[1]), lmax, Y)
    return Y


def column_of(ell: int, m: int, lmax: int) -> int:
    """The place of a harmonic among all up to `lmax`. A negative m stands for the sine."""
    return int(first_column(ell, lmax)) + 2 * abs(m) - (m < 0)


@cache
def axis_swaps(lmax: int) -> Array:
    """For each degree, the matrix from Y_lm(x, y, z) to Y_lm(z, x, y), as `rotate` takes them."""
    points, weights = lebedev_rule(next(n for n in (11, 23, 35, 59) if n >= 2 * lmax))
    whole = harmonics_at(points[[2, 0, 1]], lmax) * weights @ harmonics_at(points, lmax).T
    swaps = numpy.zeros((lmax + 1, 2 * lmax + 1, 2 * lmax + 1))
    for ell, size in enumerate(range(1, 2 * lmax + 2, 2)):
        rows = slice(first := column_of(ell, 0, lmax), first + size)
        swaps[ell, :size, :size] = whole[rows, rows] / weights.sum()
    return swaps * (abs(swaps) > 1e-12)


class Poles:
    """Some multipoles, and the products of harmonics that they need.

    Attributes
    ----------
    lmax, Lmax : int
        The highest l1 or l2, and the highest L.
    weights : array [pole]
        N H^2, which is one over the mean square of S.
    couples : array [couple, 2]
        The columns of the two harmonics in each product, with the lower degree first.
    """

    def __init__(self, poles: Sequence[Pole]) -> None:
        self.poles = tuple(poles)
        self.l1, self.l2, self.L = numpy.array(poles).T
        self.lmax, self.Lmax = int(max(self.l1.max(), self.l2.max())), int(self.L.max())
        H = numpy.array([wigner_3j(*pole, 0, 0, 0) for pole in poles])
        self.weights = (2 * self.l1 + 1) * (2 * self.l2 + 1) * (2 * self.L + 1) * H**2
        terms: dict[tuple[int, int], Array] = {}
        for n, (l1, l2, L) in enumerate(poles):
            low, high = sorted((l1, l2))
            norm = math.copysign(math.sqrt(self.weights[n] * (2 * L + 1)), H[n])
            for m in range(-low, low + 1):
                couple = column_of(low, m, self.lmax), column_of(high, m, self.lmax)
                g = terms.setdefault(couple, numpy.zeros(len(poles)))
                g[n] = (-1) ** m * norm * wigner_3j(l1, l2, L, m, -m, 0)
        self.couples, self._factors = numpy.array(list(terms)), numpy.array(list(terms.values()))

    def __len__(self) -> int:
        return len(self.poles)

    def of_products(self, products: Array, couples: Ints | slice = slice(None)) -> Array:
        """From some products [couple, shell, shell] to their part of [shell, shell, pole]."""
        poles = numpy.tensordot(products, self._factors[couples], (0, 0))
        return numpy.where(self.l1 > self.l2, poles.swapaxes(0, 1), poles)

    def basis(self, first: Array, second: Array) -> Array:
        """S at pairs of directions [3, n] of the two sides, as [pole, n]."""
        one, two, (c, d) = (
            harmonics_at(first, self.lmax),
            harmonics_at(second, self.lmax),
            self.couples.T,
        )
        ordered, swapped = (self._factors.T @ (a[c] * b[d]) for a, b in ((one, two), (two, one)))
        return numpy.where((self.l1 > self.l2)[:, None], swapped, ordered) / self.weights[:, None]

    def is_turned(self, los: Array | None) -> bool:
        """Whether the harmonics must be turned, so that this line of sight is their z axis."""
        return self.Lmax > 0 and (los is None or los[2] != 1)

    def column_sets(self, turned: bool) -> list[list[int]]:
        """The columns that are needed, in the smallest sets that no product links to each other.

        Harmonics that are to be `turned` to a line of sight are all needed together.
        """
        size = (self.lmax + 1) ** 2
        if turned:
            return [list(range(size))]
        links = coo_array((numpy.ones(len(self.couples)), tuple(self.couples.T)), (size, size))
        labels, used = connected_components(links, directed=False)[1], numpy.unique(self.couples)
        return [used[labels[used] == each].tolist() for each in dict.fromkeys(labels[used])]
