"""The multipoles of the four-point function in plain numpy, with none of the package's code."""

import itertools
from collections import Counter
from functools import cache

import numpy
from scipy.integrate import lebedev_rule
from scipy.spatial.transform import Rotation

from tests.reference.multipoles import three_j, y
from tests.reference.triplets import Sample, separations

FOUR_PI = 4 * numpy.pi


def all_poles(lmax, odd):
    poles = itertools.product(range(lmax + 1), repeat=3)
    return [p for p in poles if 2 * max(p) <= sum(p) and (odd or sum(p) % 2 == 0)]


def Y(ell, vectors):
    return y(ell, vectors) * numpy.sqrt((2 * ell + 1) / FOUR_PI)


@cache
def symbols(pole):
    orders = itertools.product(*(range(-n, n + 1) for n in pole))
    values = [(-1) ** sum(pole) * three_j(*pole, *m) for m in orders]
    return numpy.reshape(values, [2 * n + 1 for n in pole])


def P(pole, *vectors):
    """The basis function of Cahn and Slepian 2023, for three vectors [..., 3] that broadcast."""
    return numpy.einsum("abc,...a,...b,...c->...", symbols(pole), *map(Y, pole, vectors))


def stored(zeta, poles):
    """The real part of the even poles, and the imaginary part of the odd ones."""
    return numpy.where(numpy.sum(poles, axis=1) % 2, zeta.imag, zeta.real)


def distinct_weight(samples):
    """That of all ways to take a different object from each sample. None is the uniform density."""
    total = 1.0
    for sample, count in Counter(filter(None, samples)).items():
        total *= abs(numpy.poly(sample.weight)[count]) * numpy.prod(range(1, count + 1))
    return total


def quadruplets(samples, profile, poles, box):
    """The coefficients [triple of bins, pole] of the distinct quadruplets, taken one by one."""
    first, *others = samples
    total = 0
    for mass, *steps in zip(first.mass, *(separations(first, x, box) for x in others), strict=True):
        distances = [numpy.linalg.norm(x, axis=1) for x in steps]
        weights = [profile(d) * s.mass * (d > 0) for d, s in zip(distances, others, strict=True)]
        rows = []
        for bins in itertools.combinations(range(len(weights[0])), 3):
            near = [numpy.flatnonzero(w[n]) for w, n in zip(weights, bins, strict=True)]
            index = numpy.array(list(itertools.product(*near)), int).reshape(-1, 3).T
            if not index.size:
                rows.append([0j] * len(poles))
                continue
            w = numpy.prod([w[n, i] for w, n, i in zip(weights, bins, index, strict=True)], axis=0)
            vectors = [x[i] for x, i in zip(steps, index, strict=True)]
            rows.append([w @ P(pole, *vectors).conj() for pole in poles])
        total += mass * numpy.array(rows)
    return total * FOUR_PI**3 * box**9 / distinct_weight(samples)


class Estimator:
    """The estimator from complex a_lm, term by term. `grid` stands for any uniform first vertex.

    `chosen` says which positions count as primaries, and `factors` are those of D and R in D - R.
    """

    def __init__(self, data, subtracted, randoms, profile, lmax, box, local=False, grid=None):
        self.data, self.subtracted, self.randoms = data, subtracted, randoms
        self.profile, self.lmax, self.box, self.local, self.grid = profile, lmax, box, local, grid
        self.triples = list(itertools.combinations(range(len(profile(numpy.ones(1)))), 3))
        self.a = cache(self._a)
        self.chosen, self.factors = (lambda x: True), (1, -data.mean)

    def _a(self, primary, sample):
        """For each l, the sum over neighbors of W Y* as [primary, bin, m]."""
        primary = primary or self.grid
        shape = len(primary.mass), len(self.profile(numpy.ones(1)))
        a = [numpy.zeros((*shape, 2 * ell + 1), complex) for ell in range(self.lmax + 1)]
        if sample is None:
            a[0] += FOUR_PI**-0.5
            return a
        steps = separations(primary, sample, self.box)
        d = numpy.linalg.norm(steps, axis=-1)
        weights = self.profile(d.ravel()).reshape(-1, *d.shape) * sample.mass * (d > 0)
        bins, p, q = numpy.nonzero(weights)
        steps, weights = steps[p, q], weights[bins, p, q] * (self.box or 1) ** 3
        if self.local:
            x, y, z = primary.position[p].T
            angles = numpy.transpose([numpy.arctan2(y, x), numpy.arctan2(numpy.hypot(x, y), z)])
            steps = Rotation.from_euler("ZY", angles).inv().apply(steps)
        for ell, each in enumerate(a):
            numpy.add.at(each, (p, bins), weights[:, None] * Y(ell, steps).conj())
        return a

    def counts(self, vertices, degrees, bins):
        """The sum over the terms at each vertex of the product of their a_lm, as [m, m', ...]."""
        total, letters = 0, ",".join(f"p{m}" for m in "abc"[: len(bins)])
        for terms in itertools.product(*vertices):
            (primary, *others), factors = zip(*terms, strict=True)
            points = primary or self.grid
            mass = points.mass * self.chosen(points.position) / (1 if primary else len(points.mass))
            parts = zip(others, degrees, bins, strict=True)
            a = [self.a(primary, each)[ell][:, n] for each, ell, n in parts]
            sums = numpy.einsum(f"p,{letters}->{'abc'[: len(bins)]}", mass, *a, optimize=True)
            total += numpy.prod(factors) * sums / distinct_weight([primary, *others])
        return total

    def coefficients(self, E, poles):
        """[the whole and the three products of pairs, triple, pole], with E at all the vertices."""
        R, out = [(self.randoms, 1)], numpy.zeros((4, len(self.triples), len(poles)), complex)
        counts = cache(lambda n, *rest: self.counts([R if n == 2 else E, *[E] * n], *rest))
        for (t, bins), (n, pole) in itertools.product(enumerate(self.triples), enumerate(poles)):
            out[0, t, n] = (symbols(pole) * counts(3, pole, bins)).sum()
            for v in range(3):
                one = counts(1, pole[v : v + 1], bins[v : v + 1])
                two = counts(2, pole[:v] + pole[v + 1 :], bins[:v] + bins[v + 1 :])
                C = numpy.moveaxis(symbols(pole), v, 0)
                out[v + 1, t, n] = numpy.einsum("abc,a,bc", C, one, two)
        return out * FOUR_PI**3

    def __call__(self, poles):
        """The connected and the disconnected zeta. With randoms, all the `poles` are coupled."""
        E = list(zip((self.data, self.subtracted), self.factors, strict=True))
        zeta = self.coefficients(E, poles)
        if self.randoms:
            R = self.coefficients([(self.randoms, 1)], poles)
            zeta = _divided(zeta, R, poles)
        return stored(zeta[0] - zeta[1:].sum(axis=0), poles), stored(zeta[1:].sum(axis=0), poles)


def _divided(N, R, poles):
    """The coefficients of the function whose product with R has the coefficients N."""
    points, weights = lebedev_rule(3 * max(map(max, poles)) // 2 * 2 + 1)
    values = numpy.array([P(p, [0, 0, 1], points.T[:, None], points.T).ravel() for p in poles])
    weights = FOUR_PI * numpy.outer(weights, weights).ravel()
    coupling = values.conj() * (weights * (R @ values))[..., None, :] @ values.T
    return numpy.linalg.solve(coupling, N[..., None])[..., 0]


def grid(side, box):
    return Sample((numpy.indices([side] * 3).reshape(3, -1).T + 0.37) * box / side)
