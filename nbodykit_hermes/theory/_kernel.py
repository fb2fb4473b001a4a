"""The tree-level bispectrum in redshift space, as a polynomial in the bias and in directions.

Let p and q be the wavevectors of the two linear fields, k = p + q that of the second-order field,
c the cosine between p and q, and mu_p, mu_q and mu_k the cosines to the line of sight. Each vertex
in turn holds the second-order field, and adds 2 Z1(p) Z1(q) Z2(p, q) P(p) P(q) to the bispectrum
(Scoccimarro, Couchman and Frieman 1999), where Z1 = b1 + f mu^2. With the velocity kernel written
as G2 = c k^2 / (2 p q) + 3/7 (1 - c^2),

    2 Z2 = b1 (10/7 + 4/7 c^2) + b2 + bs2 (c^2 - 1/3)
           + f [2/7 (1 - c^2) + 2 c mu_p mu_q + mu_p^2 Z1(q) + mu_q^2 Z1(p)]
           + (c + f mu_p mu_q) [Z1(p) p / q + Z1(q) q / p]
           + 4/7 f (1 - c^2) P_2(mu_k).

Only the last line depends on the direction of k. It is nonlocal: in real space it is an integral
over all positions, whereas the other lines are products of Hankel transforms of P(k).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy

from ..windows._base import Array

PARAMETERS = "b1", "b2", "bs2", "f"
#: The powers of b1, b2, bs2 and f in each template. A prediction is a sum of the templates, each
#: times its monomial.
MONOMIALS = [(n, 0, 0, m) for n in range(4) for m in range(5) if n + m in (3, 4)] + [
    (n, *second, 2 - n) for second in ((1, 0), (0, 1)) for n in range(3)
]
MOST_COSINES = 2, 5, 5  # the highest powers of c, mu_p and mu_q

# A sum of products. Each is a coefficient and the names of its factors, such as (2, "f c c").
Polynomial = list[tuple[float, str]]


class Term(NamedTuple):
    """A part of 2 Z1 Z1 Z2: (p / q)^n P_ell(mu_k) times a polynomial, with ell = 0 or 2."""

    n: int
    ell: int
    #: An array [monomial, J, a, b] of the coefficients of P_J(c) mu_p^a mu_q^b.
    coefficients: Array


def monomials(bias: Mapping[str, float]) -> Array:
    """The factor of each template, for these values of b1, b2, bs2 and f."""
    return (numpy.array([bias[name] for name in PARAMETERS], "f8") ** MONOMIALS).prod(axis=1)


def kaiser_monopole(b1: float, f: float) -> float:
    """The mean of (b1 + f mu^2)^2 over directions."""
    return b1**2 + 2 / 3 * b1 * f + f**2 / 5


def _product(*factors: Polynomial) -> Polynomial:
    return [
        (math.prod(value for value, _ in parts), " ".join(names for _, names in parts))
        for parts in itertools.product(*factors)
    ]


def _terms() -> list[Term]:
    Z1_p: Polynomial = [(1, "b1"), (1, "f mu_p mu_p")]
    Z1_q: Polynomial = [(1, "b1"), (1, "f mu_q mu_q")]
    displacement: Polynomial = [(1, "c"), (1, "f mu_p mu_q")]
    local: Polynomial = [
        *[(10 / 7, "b1"), (4 / 7, "b1 c c"), (1, "b2"), (1, "bs2 c c"), (-1 / 3, "bs2")],
        *[(2 / 7, "f"), (-2 / 7, "f c c"), (2, "f c mu_p mu_q")],
        *_product([(1, "f mu_p mu_p")], Z1_q),
        *_product([(1, "f mu_q mu_q")], Z1_p),
    ]
    parts: dict[tuple[int, int], Polynomial] = {
        (0, 0): local,
        (1, 0): _product(displacement, Z1_p),
        (-1, 0): _product(displacement, Z1_q),
        (0, 2): [(4 / 7, "f"), (-4 / 7, "f c c")],
    }
    to_legendre = numpy.array([[1, 0, 0], [0, 1, 0], [1 / 3, 0, 2 / 3]])  # rows for 1, c and c^2
    terms = []
    for (n, ell), part in parts.items():
        coefficients = numpy.zeros((len(MONOMIALS), *(most + 1 for most in MOST_COSINES)))
        for value, names in _product(Z1_p, Z1_q, part):
            *powers, c, a, b = map(names.split().count, (*PARAMETERS, "c", "mu_p", "mu_q"))
            row = [list(each) for each in MONOMIALS].index(powers)
            coefficients[row, :, a, b] += value * to_legendre[c]
        terms.append(Term(n, ell, coefficients))
    return terms


TERMS = _terms()
