"""The nonlocal part of the redshift-space three-point function, averaged over orientations.

The bispectrum has a term A(p, q, z) P_2(mu_k) P(p) P(q), where k = p + q (see `_kernel`). Let A be
the sum of A_{l l' L} S_{l l' L}(p, q, z). Its mean over lines of sight z keeps L = 2, with the
direction of k in place of z, and in real space it is

    -1/5 sum of i^(l + l') A_{l l' 2} int G(u) xi_l(x) xi_l'(y) S_{l l' 2}(x, y, u) d^3u.

The second-order field is at the origin, and x and y are the vectors from u to the other vertices.
xi_l is the transform of the filtered P(k) with j_l. G is that of the origin's filter W with j_2,
which is the mean of W within u minus W(u), and 3 / (4 pi u^3) outside the filter.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import cache

import numpy
from numpy.polynomial import Legendre, Polynomial
from scipy.special import roots_legendre

from ..windows._base import Array
from ..windows._filters import Filter
from ..windows._poles import wigner_3j
from ._couplings import products

ORDERS = 0, 2, 4  # the values that l and l' take
PAIRS = [(a, b) for a, b in itertools.product(ORDERS, repeat=2) if abs(a - b) <= 2 <= a + b]
# The numbers of Gauss nodes in each interval of radius, in each of polar angle, and in azimuth.
NODES = 5, 10, 10
# The radii of the integral, from a fraction of the shorter side to a multiple of the longer one.
NEAREST, FARTHEST = 1 / 4, 16
GROWTH = 2.5  # the largest ratio of the ends of an interval of radius

Transforms = Callable[[Array], Array]  # gives xi_0, xi_2 and xi_4 along a new last axis


def templates(
    filter: Filter | None, first: Transforms, second: Transforms, b_z: float, c_x: float, c_z: float
) -> Array:
    """The nonlocal part of each template, for a second-order field with `filter` at the origin.

    The vertex with the transforms `first` is at (0, 0, b_z), and the other at (c_x, 0, c_z). The
    intervals of the integral end at both vertices, where its integrand has peaks.
    """
    u, radial = _radial_rule(filter, b_z, math.hypot(c_x, c_z))
    theta, polar = _gauss_rule([0, math.atan2(c_x, c_z), math.pi], NODES[1])
    phi, azimuthal = _gauss_rule([0, math.pi], NODES[2])
    u, theta, polar = u[:, None, None], theta[:, None], polar[:, None]
    weights = radial[:, None, None] * (polar * numpy.sin(theta) * azimuthal / (2 * math.pi))

    # These are the components of the two vertices along u.
    b_u = b_z * numpy.cos(theta)
    c_u = c_z * numpy.cos(theta) + c_x * numpy.sin(theta) * numpy.cos(phi)
    tiny = (1e-7 * b_z) ** 2
    x = numpy.sqrt((b_z**2 + u * (u - 2 * b_u)).clip(tiny))
    y = numpy.sqrt((c_x**2 + c_z**2 + u * (u - 2 * c_u)).clip(tiny))
    xu, yu = (b_u - u) / x, (c_u - u) / y
    xy = ((b_z * c_z + u * (u - b_u - c_u)) / (x * y)).clip(-1, 1)

    # With x as the polar axis, S is a sum over m of P_l'^m(xy) P_2^m(xu) cos(m azimuth).
    across = yu - xy * xu
    factors = 1.5 * xu**2 - 0.5, 3 * xu * across, 6 * across**2 - 3 * (1 - xy**2) * (1 - xu**2)
    f, g = first(x), second(y)
    total = 0.0
    for (l1, l2), (coefficients, polynomials) in zip(PAIRS, _basis(), strict=True):
        S = sum(each(xy) * factor for each, factor in zip(polynomials, factors, strict=False))
        total = total + coefficients * (weights * f[..., l1 // 2] * g[..., l2 // 2] * S).sum()
    return numpy.asarray(total)


@cache
def _basis() -> list[tuple[Array, list[Polynomial]]]:
    """For each pair (l, l'), its factor in each template, and the parts of S_{l l' 2} by order m.

    A part is the m-th derivative of P_l', times the constants that go with it in S.
    """
    basis: list[tuple[Array, list[Polynomial]]] = []
    for l1, l2 in PAIRS:
        parts = []
        for m in range(min(l2, 2) + 1):
            norm = math.sqrt(1 / (math.perm(l2 + m, 2 * m) * math.perm(2 + m, 2 * m)))
            symbol = wigner_3j(l1, l2, 2, 0, m, -m) / wigner_3j(l1, l2, 2, 0, 0, 0)
            derivative = Legendre.basis(l2).deriv(m).convert(kind=Polynomial)
            parts.append((2 if m else 1) * (-1) ** m * symbol * norm * derivative)
        basis.append((-products((l1, l2, 2), 0, ell=2) / 5, parts))
    return basis


def _radial_rule(filter: Filter | None, *sides: float) -> tuple[Array, Array]:
    """Radii u, and weights for 4 pi u^2 G(u) du, with intervals that end at the two `sides`."""
    sizes = [filter._radius, filter.reach] if filter else []
    marks = numpy.unique([*sides, *sizes]).clip(1e-4 * max(sides))
    marks = numpy.array([NEAREST * marks[0], *marks, FARTHEST * marks[-1]])
    ends = [0.0]
    for low, high in itertools.pairwise(marks):
        ends += list(numpy.geomspace(low, high, math.ceil(math.log(high / low, GROWTH)) + 1))
    u, du = _gauss_rule(ends, NODES[0])
    if filter is None:
        return u, 3 * du / u
    x, dx = _gauss_rule([0, 1], 24)
    inside = numpy.minimum(u, filter.reach)
    enclosed = 4 * math.pi * inside**3 * (filter.profile(inside[:, None] * x) @ (x**2 * dx))
    return u, (3 * enclosed / u - 4 * math.pi * u**2 * filter.profile(u)) * du


def _gauss_rule(ends: list[float], count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights, `count` of them in each interval between `ends`."""
    nodes, weights = _legendre_nodes(count)
    edges = numpy.unique(ends)
    half = numpy.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


_legendre_nodes = cache(roots_legendre)
