"""From the harmonics of three bins around each primary to the multipoles (l1, l2, l3).

The isotropic functions of three directions (Cahn and Slepian 2023, J. Phys. A 56, 325204) are

    P = (-1)^(l1 + l2 + l3) times the sum over m of (l1 l2 l3; m1 m2 m3) Y_l1m1 Y_l2m2 Y_l3m3

An odd one, with an odd l1 + l2 + l3, is imaginary, and so is its coefficient. Here everything is
real: q is (4 pi)^1.5 P for an even pole, and i times that for an odd one. It has the mean square 1,
and is the sum of C_cde Y_c Y_d Y_e over the real harmonics of mean square 1.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy
from scipy.sparse import csr_array

from ..kernels._quadruplets import Couplings, add_cubes
from ..windows._base import Array, Ints
from ..windows._isotropic import aligned_value
from ..windows._poles import Pole, wigner_3j
from ._poles import column_of, harmonics_at

OTHERS = (1, 2), (0, 2), (0, 1)  # for each of the three bins, the other two


@cache
def coupling(pole: Pole) -> Array:
    """C of one pole, with the 2 l + 1 real harmonics of each degree along an axis."""
    l1, l2, l3 = pole
    symbols = numpy.zeros([2 * ell + 1 for ell in pole])
    for m1, m2 in itertools.product(range(-l1, l1 + 1), range(-l2, l2 + 1)):
        if abs(m1 + m2) <= l3:
            symbols[m1, m2, -m1 - m2] = wigner_3j(*pole, m1, m2, -m1 - m2)
    values: Any = symbols * (-1j if sum(pole) % 2 else 1)
    for ell in pole:
        values = numpy.tensordot(values, _complex_harmonics(ell), (0, 0))
    return values.real * (abs(values) > 1e-12)


def _complex_harmonics(ell: int) -> Any:
    """The matrix [m, real harmonic] that gives Y_lm, with the phase of Condon and Shortley."""
    matrix = numpy.eye(2 * ell + 1, dtype=complex) * (numpy.arange(2 * ell + 1) == 0)
    for m in range(1, ell + 1):
        matrix[-m, 2 * m - 1 : 2 * m + 1] = numpy.array([-1j, 1]) / math.sqrt(2)
        matrix[m] = (-1) ** m * matrix[-m].conj()
    return matrix


class IsotropicPoles:
    """Some poles in each triple of so many bins. Every order of each pole's degrees is included.

    Attributes
    ----------
    poles : list of (l1, l2, l3)
        In lexical order.
    degrees : array [column]
        The l of each harmonic.
    pairs, triples : arrays [pair, 2] and [triple, 3]
        The bins i < j, and i < j < k, in lexical order.
    aligned : array [pole]
        q at three equal directions. Times C, it is the mean of the product of three harmonics.
    """

    def __init__(self, poles: Sequence[Pole], bins: int, lmax: int | None = None) -> None:
        self.poles: list[Any] = sorted({each for p in poles for each in itertools.permutations(p)})
        self.ells = numpy.array(self.poles)
        self.lmax, self.bins = int(self.ells.max()) if lmax is None else lmax, bins
        self.odd = self.ells.sum(axis=1) % 2 == 1
        self.aligned = numpy.array([aligned_value(pole) for pole in self.poles])
        self._first = numpy.array([column_of(ell, 0, self.lmax) for ell in range(self.lmax + 1)])
        order = numpy.argsort(self._first)
        self.degrees = order.repeat(2 * order + 1)

    def __len__(self) -> int:
        return len(self.poles)

    @cached_property
    def pairs(self) -> Ints:
        return numpy.array(list(itertools.combinations(range(self.bins), 2)))

    @cached_property
    def triples(self) -> Ints:
        return numpy.array(list(itertools.combinations(range(self.bins), 3)))

    def columns(self, ell: int) -> slice:
        """Those of the harmonics of one degree."""
        return slice(self._first[ell], self._first[ell] + 2 * ell + 1)

    def basis(self, *directions: Array) -> Array:
        """q at three sets of directions [3, n], as [pole, n]."""
        Y = [harmonics_at(each, self.lmax) for each in directions]
        values = []
        for pole in self.poles:
            a, b, c = (each[self.columns(ell)] for each, ell in zip(Y, pole, strict=True))
            values.append(((coupling(pole) @ c * b).sum(axis=1) * a).sum(axis=0))
        return numpy.array(values)

    def cubes(self, a: Array, weights: Array) -> Array:
        """The weighted sum over primaries of C a a a, as [triple, pole], for a[bin, column, p]."""
        pairs, table, places = self._kernel_tables
        thirds = -(-int((pairs[:, 3] - pairs[:, 2]).max()) // 4) * 4
        out = numpy.zeros((len(pairs), 3 * len(table.groups), thirds), a.dtype)
        table = table._replace(factors=table.factors.astype(a.dtype))
        add_cubes(a, numpy.cbrt(weights), pairs, table, out)
        return out[places]

    def products(self, first: Array, second: Array) -> Array:
        """C times first[bin, c] for one bin and second[pair, d, e] for the other two.

        The result is [which of the three bins is the single one, triple, pole].
        """
        pair_of = numpy.zeros((self.bins, self.bins), "i8")
        pair_of[tuple(self.pairs.T)] = numpy.arange(len(self.pairs))
        terms, flat = [], second.reshape(len(second), -1).T
        for single, matrix in enumerate(self._matrices):
            every = first @ (matrix @ flat).reshape(len(self), -1, len(second))
            pair = pair_of[tuple(self.triples[:, OTHERS[single]].T)]
            terms.append(every[:, self.triples[:, single], pair].T)
        return numpy.array(terms)

    def squares(self, density: Array) -> Array:
        """The mean of Y_d Y_e times a density with the harmonics [n, c], as [n, d, e].

        It holds only the parts that couple to these poles.
        """
        scaled = (self.aligned[:, None, None] * density.T).reshape(-1, len(density))
        return (self._matrices[0].T @ scaled).T.reshape(len(density), len(self.degrees), -1)

    @cached_property
    def _matrices(self) -> list[csr_array]:
        """For each of the three bins, C as [(pole, its column), (the other two columns)]."""
        size, parts = len(self.degrees), []
        for n, pole in enumerate(self.poles):
            places = numpy.argwhere(C := coupling(pole))
            parts.append((numpy.full(len(places), n), places + self._first[[*pole]], C[C != 0]))
        pole, columns, values = map(numpy.concatenate, zip(*parts, strict=True))
        entries = [
            (pole * size + columns[:, single], columns[:, d] * size + columns[:, e])
            for single, (d, e) in enumerate(OTHERS)
        ]
        return [csr_array((values, each), (len(self) * size, size**2)) for each in entries]

    @cached_property
    def _kernel_tables(self) -> tuple[Ints, Couplings, tuple[Ints, ...]]:
        """The arguments of `add_cubes`; and where it puts each triple and pole.

        Coupling a pair of bins is the costly step. Of any three bins, two lie in the same half of
        all, so only such pairs are coupled: 20 of the 45 pairs of ten bins.
        """
        half, (table, slots) = (self.bins + 1) // 2, self._couplings()
        pairs = [
            (s, t, t + 1, self.bins) if t < half else (s, t, 0, s)
            for s, t in self.pairs.tolist()
            if t < half or s >= half
        ]
        row_of = {pair[:2]: n for n, pair in enumerate(pairs)}
        # A cyclic change in the order of the bins leaves q as it is.
        plain = [slots[pole] for pole in self.poles]
        turned = [slots[l2, l3, l1] for l1, l2, l3 in self.poles]
        rows, slot, third = zip(
            *(
                (row_of[i, j], plain, k - j - 1) if j < half else (row_of[j, k], turned, i)
                for i, j, k in self.triples.tolist()
            ),
            strict=True,
        )
        places = numpy.array(rows)[:, None], numpy.array(slot), numpy.array(third)[:, None]
        return numpy.array(pairs), table, places

    def _couplings(self) -> tuple[Couplings, dict[Pole, int]]:
        """C in the form that the kernel takes, and the place of each pole in its sums."""
        groups: list[tuple[int, int]] = []
        counts, columns, factors, slots = [], [], [], {}
        for l3 in numpy.unique(self.ells[:, 2]).tolist():
            alike = [pole for pole in self.poles if pole[2] == l3]
            for start in range(0, len(alike), 3):
                count = numpy.zeros((3, 2 * l3 + 1), "i8")
                for n, pole in enumerate(alike[start : start + 3]):
                    C, slots[pole] = numpy.moveaxis(coupling(pole), 2, 0), 3 * len(groups) + n
                    count[n] = numpy.count_nonzero(C, axis=(1, 2))
                    columns.append(numpy.argwhere(C)[:, 1:] + self._first[[*pole[:2]]])
                    factors.append(C[C != 0])
                groups.append((self._first[l3], 2 * l3 + 1))
                counts.append(count.ravel())
        starts = numpy.concatenate([[0], *counts]).cumsum()
        entries = numpy.ascontiguousarray(numpy.concatenate(columns)), numpy.concatenate(factors)
        return Couplings(numpy.array(groups), starts, *entries), slots
