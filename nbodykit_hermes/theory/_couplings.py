"""The angular integrals that take the tree-level bispectrum to the multipoles of zeta.

Let k1, k2 and k3 be the wavevectors at the three vertices. Writing the delta function of their sum
as the integral over u of three plane waves separates a term A(directions) f1(k1) f2(k2) f3(k3) of
the bispectrum. Its multipole (l1, l2, L) is then

    sum over j1, j2, j3 of C_{j1 j2 j3} int 4 pi u^2 R1(u) R2(u) R3(u) du,

where R2(u) = int f2(k) j_l1(k r12) j_j2(k u) k^2 dk / 2 pi^2, R3 is the same with l2 and r13, and
R1 has no Bessel function of a side. This module gives the couplings

    C = N H^2 i^(l1 + l2) < A S_{l1 l2 L}(k2, k3, z) prod_v i^jv (2 jv + 1) P_jv(k_v . u) >,

with the mean taken over the directions of k1, k2, k3 and u, N = (2 l1 + 1)(2 l2 + 1)(2 L + 1), and
H = (l1 l2 L; 0 0 0). They depend on neither P(k) nor the bins.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy
from scipy.special import gammaln, lpmv, roots_legendre

from ..windows._base import Array, Ints
from ..windows._poles import Pole, wigner_3j
from ._kernel import MOST_COSINES, TERMS

SPREAD = 5  # the bispectrum's highest degree in one direction, and so the most that j and l differ
ROUNDING = 1e-10  # a coupling below this is one that a selection rule forbids


class Coupling(NamedTuple):
    """One radial integral, by its place in the bispectrum, and its share of each template."""

    #: The power n of p / q, and the degree ell in mu_k, of the `Term` that it comes from.
    n: int
    ell: int
    #: The orders of the Bessel functions of k u, p u and q u.
    j_k: int
    j_p: int
    j_q: int
    #: An array [monomial].
    weights: Array


@lru_cache(1024)
def couplings(pole: Pole, vertex: int) -> list[Coupling]:
    """The couplings of a pole that are not zero, for the second-order field at `vertex`, 1 or 2.

    The wavevector q is that of vertex 3, and p is that of the remaining vertex.
    """
    l1, l2, L = pole
    mu, weights = roots_legendre(l1 + l2 + 2 * SPREAD + 2)
    top = max(l1, l2) + SPREAD
    y = _harmonics(top, mu)

    def parts(values: Array, m: Ints, ell: int) -> tuple[Ints, Array]:
        """Split functions [m, M, power, mu] of azimuthal order m[m, M] by their degree j."""
        j = numpy.arange(max(ell - SPREAD, 0), ell + SPREAD + 1)
        basis = numpy.moveaxis(y[j][:, m], 0, 2)
        amplitudes = (values * weights) @ basis.swapaxes(2, 3) * (j + 0.5)
        return j, amplitudes[..., None] * basis[:, :, None]

    # The sum over m is that of S, and the sum over M is that of the addition theorem for P_J(c).
    m = numpy.arange(-min(l1, l2), min(l1, l2) + 1)[:, None]
    symbols = numpy.array([[wigner_3j(*pole, each, -each, 0)] for each in m[:, 0].tolist()])
    (l_k, m_k), (l_p, m_p) = [(0, 0 * m), (l1, m)][:: 1 if vertex == 1 else -1]
    powers = mu ** numpy.arange(MOST_COSINES[1] + 1)[:, None]
    legendre = numpy.array([y[0, 0], y[2, 0]])
    means = []
    for J in range(MOST_COSINES[0] + 1):
        M = numpy.arange(-J, J + 1)
        j_k, k = parts(y[l_k, m_k + 0 * M][:, :, None] * legendre, m_k + 0 * M, l_k)
        j_p, p = parts((y[l_p, m_p] * y[J, M])[:, :, None] * powers, m_p + M, l_p)
        j_q, q = parts((y[l2, -m] * y[J, -M])[:, :, None] * powers, -m - M, l2)
        near = abs(j_k - l_k) <= 2
        j_k, k = j_k[near], k[:, :, :, near] * (symbols * (-1.0) ** M)[..., None, None, None]
        pairs = numpy.einsum("mMekx,mMapx->ekapmMx", k * weights / 2, p)
        means.append(numpy.tensordot(pairs, q, ([4, 5, 6], [0, 1, 4])))

    norm = (2 * l1 + 1) * (2 * l2 + 1) * (2 * L + 1) * wigner_3j(*pole, 0, 0, 0)
    found = []
    for n, ell, coefficients in TERMS:
        mean = numpy.array(means)[:, ell // 2]
        total = norm * numpy.tensordot(mean, coefficients, ([0, 2, 4], [1, 2, 3]))
        for a, b, c in numpy.argwhere(abs(total).max(axis=-1) > ROUNDING):
            orders = int(j_k[a]), int(j_p[b]), int(j_q[c])
            sign = (-1) ** ((l1 + l2 + sum(orders)) // 2)
            found.append(Coupling(n, ell, *orders, sign * total[a, b, c]))
    return found


def products(pole: Pole, n: int, ell: int = 0) -> Array:
    """The factor of xi_l1^n(x) xi_l2^-n(y) S(x, y, z) in each template, from one `Term`.

    Here xi_l^n is the transform of k^n P(k) with j_l. The term's P_ell(mu_k) is left out.
    """
    term = next(each for each in TERMS if (each.n, each.ell) == (n, ell))
    l1, l2, L = pole
    mu, weights = roots_legendre(max(l1, l2) + SPREAD + 1)
    y = _harmonics(max(l1, l2, MOST_COSINES[0]), mu)
    powers = weights / 2 * mu ** numpy.arange(MOST_COSINES[1] + 1)[:, None]
    total = numpy.zeros(len(term.coefficients))
    for J in range(MOST_COSINES[0] + 1):
        for m in range(-min(l1, l2, J), min(l1, l2, J) + 1):
            p, q = powers @ (y[l1, m] * y[J, -m]), powers @ (y[l2, -m] * y[J, m])
            total += (-1) ** m * wigner_3j(*pole, m, -m, 0) * (term.coefficients[:, J] @ q @ p)
    norm = (2 * l1 + 1) * (2 * l2 + 1) * (2 * L + 1) * wigner_3j(*pole, 0, 0, 0)
    return (-1) ** ((l1 + l2) // 2) * norm * total


def _harmonics(top: int, mu: Array) -> Array:
    """y_lm = sqrt(4 pi / (2l + 1)) Y_lm at zero azimuth, as an array [l, m, mu] for l to `top`.

    A negative m is a negative index, and y_lm is 0 where |m| exceeds l.
    """
    y = numpy.zeros((top + 1, 2 * top + 1, len(mu)))
    ell, m = (each[:, None] for each in numpy.tril_indices(top + 1))
    values = lpmv(m, ell, mu) * numpy.exp((gammaln(ell - m + 1) - gammaln(ell + m + 1)) / 2)
    y[ell[:, 0], -m[:, 0]] = (-1.0) ** m * values
    y[ell[:, 0], m[:, 0]] = values
    return y
