"""The multipoles of zeta in radial bins, triplet by triplet, with none of the package's code."""

import itertools
from functools import cache
from math import factorial, sqrt

import numpy
from numpy.polynomial.chebyshev import Chebyshev, chebpts1
from scipy.integrate import lebedev_rule
from scipy.special import eval_legendre, roots_legendre, sph_harm_y

from tests.reference.triplets import distinct_weight, separations

Z = numpy.array([0.0, 0.0, 1.0])


@cache
def three_j(a, b, c, x, y, z):
    """Racah's formula."""
    if x + y + z or abs(x) > a or abs(y) > b or abs(z) > c:
        return 0.0
    f = factorial
    norm = f(a + b - c) * f(a - b + c) * f(b + c - a) / f(a + b + c + 1)
    norm *= f(a + x) * f(a - x) * f(b + y) * f(b - y) * f(c + z) * f(c - z)
    terms = (
        (-1) ** k
        / (
            f(k)
            * f(c - b + k + x)
            * f(c - a + k - y)
            * f(a + b - c - k)
            * f(a - k - x)
            * f(b - k + y)
        )
        for k in range(max(0, b - c - x, a - c + y), min(a + b - c, a - x, b + y) + 1)
    )
    return (-1) ** (a - b - z) * sqrt(norm) * sum(terms)


def y(ell, vectors):
    """sqrt(4 pi / (2l + 1)) Y_lm as [..., m + l]."""
    x, y, z = numpy.moveaxis(numpy.asarray(vectors, float), -1, 0)[..., None]
    angles = numpy.arctan2(numpy.hypot(x, y), z), numpy.arctan2(y, x)
    return sqrt(4 * numpy.pi / (2 * ell + 1)) * sph_harm_y(
        ell, numpy.arange(-ell, ell + 1), *angles
    )


@cache
def _symbols(l1, l2, L):
    orders = itertools.product(*(range(-n, n + 1) for n in (l1, l2, L)))
    symbols = numpy.reshape([three_j(l1, l2, L, *m) for m in orders], (2 * l1 + 1, 2 * l2 + 1, -1))
    return symbols / three_j(l1, l2, L, 0, 0, 0)


def S(pole, first, second, los):
    """The basis function of Sugiyama et al. 2019, for vectors [..., 3] that broadcast."""
    matrix = numpy.einsum("abc,...c->...ab", _symbols(*pole), y(pole[2], los))
    half = numpy.einsum("...a,...ab->...b", y(pole[0], first), matrix)
    return numpy.einsum("...b,...b->...", half, y(pole[1], second)).real


def norms(poles):
    """One over the mean square of each basis function."""
    return numpy.array(
        [numpy.prod(2 * numpy.array(p) + 1) * three_j(*p, 0, 0, 0) ** 2 for p in poles]
    )


def sharp(edges):
    """The profiles [bin, distance] of bins with these edges, each of unit integral."""
    inner, outer = numpy.array([edges[:-1], edges[1:]], float)[..., None]
    return lambda d: ((inner <= d) & (d < outer)) / (4 / 3 * numpy.pi * (outer**3 - inner**3))


def _neighbors(primaries, others, profile, box):
    """For each primary: its index, and its neighbors' indices, separations and weights by bin."""
    for i, x in enumerate(separations(primaries, others, box)):
        d = numpy.linalg.norm(x, axis=1)
        weights = profile(d) * others.mass * (d > 0)
        near = numpy.flatnonzero(weights.any(axis=0))
        yield i, near, x[near], weights[:, near]


def triplets(samples, profile, poles, box, los, chosen=True):
    """The sum over distinct triplets, over their whole weight, as [bin, bin, pole].

    With no `los`, it is the direction of the primary. `chosen` marks the primaries that count.
    """
    a, b, c = samples
    total, mass = 0, a.mass * chosen
    for (i, js, u, wu), (_, ks, v, wv) in zip(
        _neighbors(a, b, profile, box), _neighbors(a, c, profile, box), strict=True
    ):
        distinct = (js[:, None] != ks) | (b is not c)
        n = a.position[i] if los is None else los
        total += mass[i] * numpy.stack(
            [wu @ (S(pole, u[:, None], v, n) * distinct) @ wv.T for pole in poles], axis=-1
        )
    return total * norms(poles) / distinct_weight(samples)


def _with_one_uniform(a, b, profile, poles, box, los):
    """The multipoles [bin, pole] of the pairs, for poles (l, 0, l), and zero for the others."""
    sums = sum(
        a.mass[i]
        * w
        @ numpy.array(
            [eval_legendre(L, u @ los / numpy.linalg.norm(u, axis=1)) for *_, L in poles]
        ).T
        for i, _, u, w in _neighbors(a, b, profile, box)
    )
    return box**3 * sums * norms(poles) * [l2 == 0 for _, l2, _ in poles] / distinct_weight([a, b])


def _overlap(pole, bin1, bin2, d):
    """The integral of S over the places of a primary that has one point in each of two bins.

    The points are `d` apart along the line of sight. The variables are the two distances.
    """
    x, w = roots_legendre(10)
    kinks = [k for edge in bin2 for k in (edge - d, edge + d, d - edge) if bin1[0] < k < bin1[1]]
    cuts = numpy.array(sorted([*bin1, *kinks, *[d] * bool(bin1[0] < d < bin1[1])]))[:, None]
    r1, w1 = (
        (cuts[:-1] + numpy.diff(cuts, axis=0) * (x + 1) / 2).ravel(),
        (numpy.diff(cuts, axis=0) * w / 2).ravel(),
    )
    low, high = numpy.maximum(abs(r1 - d), bin2[0]), numpy.minimum(r1 + d, bin2[1])
    span = (high - low).clip(0)[:, None]
    r1, r2 = r1[:, None], low[:, None] + span * (x + 1) / 2
    along = (r2**2 - r1**2 - d**2) / (2 * d)
    across = numpy.sqrt((r1**2 - along**2).clip(0))
    first, second = (numpy.stack([across, 0 * across, z], -1) for z in (along, along + d))
    return w1 @ (S(pole, first, second, Z) * r1 * r2 * span) @ w * numpy.pi / d


@cache
def _overlaps(pole, edges):
    """Chebyshev series of that integral between its kinks, as [interval][bin, bin]."""
    kinks = numpy.unique([abs(a + sign * b) for a in edges for b in edges for sign in (1, -1)])
    bins, series = list(itertools.pairwise(edges)), []
    for low, high in itertools.pairwise(kinks):
        d = low + (high - low) * (chebpts1(10) + 1) / 2
        series.append(
            [Chebyshev.fit(d, [_overlap(pole, s, t, x) for x in d], 9) for s in bins for t in bins]
        )
    return kinks, series


def _around_uniform(b, c, edges, poles, box, los):
    x = separations(b, c, box).reshape(-1, 3)
    d, weight = numpy.linalg.norm(x, axis=1), numpy.outer(b.mass, c.mass).ravel()
    sums = numpy.zeros((len(poles), (len(edges) - 1) ** 2))
    for n, pole in enumerate(poles):
        kinks, series = _overlaps(pole, tuple(edges))
        for low, high, functions in zip(kinks[:-1], kinks[1:], series, strict=True):
            i = (low < d) & (d <= high)
            sums[n] += [
                f(d[i]) @ (weight[i] * eval_legendre(pole[2], x[i] @ los / d[i])) for f in functions
            ]
    volumes = 4 / 3 * numpy.pi * numpy.diff(numpy.array(edges, float) ** 3)
    sums = sums.T.reshape(len(volumes), len(volumes), -1) / numpy.outer(volumes, volumes)[..., None]
    return box**3 * sums * norms(poles) / distinct_weight([b, c])


def box_zeta(samples, edges, poles, box, los=Z):
    """The eight terms of (D - R)^3 for a uniform R, in a cubic box."""
    (a, b, c), profile = samples, sharp(edges)
    m1, m2, m3 = (each.mass.sum() / each.weight.sum() for each in samples)
    swapped = [(l2, l1, L) for l1, l2, L in poles]
    return (
        box**6 * triplets(samples, profile, poles, box, los)
        - m3 * _with_one_uniform(a, b, profile, poles, box, los)[:, None]
        - m2 * _with_one_uniform(a, c, profile, swapped, box, los)[None]
        - m1 * _around_uniform(b, c, edges, poles, box, los)
        + 2 * m1 * m2 * m3 * numpy.array([pole == (0, 0, 0) for pole in poles])
    )


def survey_zeta(data, randoms, profile, poles, los=None, box=1e6):
    """The solution of (D - R)^3 = zeta R^3, with all three cut off at these `poles`."""
    mean = data.mass.sum() / data.weight.sum()
    terms = {
        kinds: triplets([(data, randoms)[k] for k in kinds], profile, poles, box, los)
        for kinds in itertools.product([0, 1], repeat=3)
    }
    N, R = sum((-mean) ** sum(kinds) * term for kinds, term in terms.items()), terms[1, 1, 1]
    points, weights = lebedev_rule(15)
    basis = numpy.array([S(pole, points.T[:, None], points.T, Z).ravel() for pole in poles])
    weights = numpy.outer(weights, weights).ravel() / (4 * numpy.pi) ** 2
    coupling = numpy.einsum(
        "stn,pn,qn->stpq", R @ basis * weights, basis * norms(poles)[:, None], basis
    )
    return numpy.linalg.solve(coupling, N[..., None])[..., 0]


def stretched_thomas(density, sigmas, edges, poles, draws=400_000):
    """zeta of a Thomas process with this density of parents and widths across and along z.

    It is the distribution of the two sides between three children, over the density squared.
    """
    children = (
        numpy.random.default_rng(0).normal(size=(3, draws, 3)) * numpy.array(sigmas)[[0, 0, 1]]
    )
    u, v = children[1:] - children[0]
    wu, wv = (sharp(edges)(numpy.linalg.norm(x, axis=1)) for x in (u, v))
    keep = wu.any(axis=0) & wv.any(axis=0)
    sums = [wu[:, keep] * S(pole, u[keep], v[keep], Z) @ wv[:, keep].T for pole in poles]
    return numpy.stack(sums, axis=-1) * norms(poles) / draws / density**2
