"""The tree-level three-point function by the Legendre expansion of Yue et al. 2024.

zeta_n = sum over l, m of C_lmn times the integral over k1 and k2 of
j_n(k1 r12) j_n(k2 r13) W_2(k1) W_3(k2) G_m(k1, k2) B_l(k1, k2). It shares nothing with the
package's route, which works in real space. Filters are as in tests/reference/exact.py.
"""

import numba
import numpy
from numpy.polynomial.legendre import leggauss
from scipy.special import gammaln, ive, spherical_jn


def fourier(filter, k):
    if filter is None:
        return numpy.ones_like(k)
    x = k * filter[1]
    return 3 * spherical_jn(1, x) / x if filter[0] == "tophat" else numpy.exp(-(x**2) / 2)


def G(filter, k, mmax):
    """The first vertex's filter at |k1 + k2| is the sum of (-1)^m (2m + 1) G_m P_m."""
    if filter is None:
        return numpy.ones((1, len(k), len(k)))
    m, x = numpy.arange(mmax + 1)[:, None, None], k * filter[1]
    if filter[0] == "gaussian":  # with the scaled Bessel function, which does not overflow
        y = x[:, None] * x
        return (
            numpy.sqrt(numpy.pi / (2 * y)) * ive(m + 0.5, y) / numpy.exp((x[:, None] - x) ** 2 / 2)
        )
    # The integral itself, since its closed form is 0 / 0 at k1 = k2.
    nodes, weights = leggauss(mmax + 10)
    s = (nodes + 1) / 2
    j = spherical_jn(m, x[:, None] * s)
    return (j * (1.5 * s**2 * weights)) @ j.transpose(0, 2, 1)


def C(ell, m, n):
    """(-1)^(m + n) (2l + 1)(2m + 1)(2n + 1) / 4 pi, times the square of the 3j symbol."""
    g, odd = numpy.divmod(ell + m + n, 2)
    allowed = (odd == 0) & (g >= numpy.maximum(numpy.maximum(ell, m), n))
    log = 2 * gammaln(g + 1) - gammaln(2 * g + 2)
    for j in (ell, m, n):
        rest = numpy.maximum(g - j, 0)
        log = log + gammaln(2 * rest + 1) - 2 * gammaln(rest + 1)
    degeneracy = (2 * ell + 1) * (2 * m + 1) * (2 * n + 1)
    return (-1.0) ** (m + n) * degeneracy * numpy.exp(log) * allowed / (4 * numpy.pi)


@numba.njit(cache=True)
def _kernel(ka, kb, kc, b1, b2, bs2):
    """The bispectrum over P(ka) P(kb), with the second-order field at kc."""
    mu = (kc * kc - ka * ka - kb * kb) / (2 * ka * kb)
    F2 = 5 / 7 + mu / 2 * (ka / kb + kb / ka) + 2 / 7 * mu * mu
    return b1 * b1 * (2 * b1 * F2 + b2 + bs2 * (mu * mu - 1 / 3))


@numba.njit(cache=True, parallel=True, fastmath=True)
def _B(k, table, step, nodes, weights, lmax, b1, b2, bs2):
    """B_l = 2 pi times the integral of B P_l over mu, taken in k3, in which B has its structure."""
    out = numpy.zeros((len(k), len(k), lmax + 1))
    for i in numba.prange(len(k)):
        mu, now, before = numpy.empty((3, len(nodes)))
        for j in range(i + 1):
            k1, k2 = k[i], k[j]
            P1, P2 = table[int(k1 / step)], table[int(k2 / step)]
            for q in range(len(nodes)):
                k3 = k1 + k2 * nodes[q]
                P3 = table[int(k3 / step)]
                B = P1 * P2 * _kernel(k1, k2, k3, b1, b2, bs2)
                B += P3 * (
                    P1 * _kernel(k1, k3, k2, b1, b2, bs2) + P2 * _kernel(k2, k3, k1, b1, b2, bs2)
                )
                mu[q] = (k3 * k3 - k1 * k1 - k2 * k2) / (2 * k1 * k2)
                now[q], before[q] = 2 * numpy.pi * B * weights[q] * k3 / k1, 0.0
            for ell in range(lmax + 1):
                total, up, down = 0.0, (2 * ell + 1) / (ell + 1), ell / (ell + 1)
                for q in range(len(nodes)):
                    total += now[q]
                    now[q], before[q] = up * mu[q] * now[q] - down * before[q], now[q]
                out[i, j, ell] = out[j, i, ell] = total
    return out


def multipoles(power, r12, r13, filters, bias, kmax, nmax=50):
    (first, second, third), dk = filters, kmax / 480
    k, step = numpy.arange(dk / 2, kmax, dk), dk / 1001
    g = G(first, k, int(kmax * first[1] * (1.3 if first[0] == "tophat" else 2)) + 4 if first else 0)
    lmax = nmax + len(g) - 1
    table = power(numpy.arange(step / 2, 2 * kmax + step, step))
    B = _B(k, table, step, *leggauss(lmax + 60), lmax, *map(float, bias)).reshape(-1, lmax + 1)
    measure = k**2 * dk / (2 * numpy.pi**2) * numpy.exp(-((1.25 * k / kmax) ** 8))
    ell, m, poles = numpy.arange(lmax + 1), numpy.arange(len(g))[:, None], []
    for n in range(nmax + 1):
        a, b = (
            measure * spherical_jn(n, k * r) * fourier(f, k)
            for r, f in ((r12, second), (r13, third))
        )
        integrals = (g * numpy.outer(a, b)).reshape(len(g), -1) @ B
        poles.append((C(ell, m, n) * integrals).sum())
    return numpy.array(poles)
