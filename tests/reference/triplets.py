"""Sums over all triplets of a few hundred objects, in plain numpy, for top-hats at two vertices."""

import functools
import itertools
from collections import Counter

import numpy
from numpy.polynomial.legendre import legint, legvander
from numpy.polynomial.polynomial import Polynomial
from scipy.special import roots_legendre


class Sample:
    def __init__(self, position, Weight=None, Value=1.0):
        self.position = position
        self.weight = numpy.ones(len(position)) if Weight is None else Weight
        self.mass = self.weight * Value
        self.mean = self.mass.sum() / self.weight.sum()


def distinct_weight(samples):
    """That of all ways to take a different object from each of these."""
    total = 1.0
    for sample, count in Counter(samples).items():
        w1, w2, w3 = ((sample.weight**n).sum() for n in (1, 2, 3))
        total *= [w1, w1**2 - w2, w1**3 - 3 * w1 * w2 + 2 * w3][count - 1]
    return total


def separations(a, b, box):
    steps = b.position - a.position[:, None]
    return steps if box is None else steps - box * numpy.rint(steps / box)


def ball_poles(d, r, R, lmax):
    """Half the integral of P_l over the cosines at which a ball at the distance r holds d."""
    lowest = ((r**2 + d**2 - R**2) / (2 * r * d.clip(1e-100))).clip(-1, 1)
    return -legvander(lowest, lmax + 1) @ _integrals(lmax) / (8 / 3 * numpy.pi * R**3)


@functools.cache
def _integrals(lmax):
    return legint(numpy.eye(lmax + 1), lbnd=1)


def triplet_poles(samples, sides, radii, lmax, box):
    """The multipoles of the triplets, over their distinct weight."""
    first, *others = samples
    steps = [separations(first, each, box) for each in others]
    total = numpy.zeros(lmax + 1)
    for i, mass in enumerate(first.mass):
        near = []
        for each, step, r, R in zip(others, steps, sides, radii, strict=True):
            d = numpy.linalg.norm(step[i], axis=1)
            index = numpy.flatnonzero(abs(d - r) < R)
            index = index[(index != i) | (each is not first)]
            U = each.mass[index, None] * ball_poles(d[index], r, R, lmax)
            near.append((index, step[i, index] / d[index, None], U))
        (j, u, U), (k, v, V) = near
        distinct = (j[:, None] != k) | (others[0] is not others[1])
        total += mass * numpy.einsum("jk,jl,kl,jkl->l", distinct, U, V, legvander(u @ v.T, lmax))
    return (2 * numpy.arange(lmax + 1) + 1) * total / distinct_weight(samples)


def pairs_at(a, b, r, radii, box):
    """The pairs at the distances r, over their distinct weight, with balls at one end or both."""
    d = numpy.linalg.norm(separations(a, b, box), axis=2)
    keep = (d < r.max() + sum(radii)) & ~(numpy.eye(*d.shape, dtype=bool) & (a is b))
    d, mass, r = d[keep], numpy.outer(a.mass, b.mass)[keep], r[:, None]
    if len(radii) == 1:
        return ball_poles(d, r, radii[0], 0)[..., 0] @ mass / distinct_weight([a, b])
    # s times the volume of the lens that two balls share at the distance s.
    (small, big), s = sorted(radii), Polynomial([0, 1])
    lens = (big + small - s) ** 2 * (s**2 + 2 * s * (big + small) - 3 * (big - small) ** 2)
    lens = (numpy.pi / 12 * lens).integ(lbnd=big - small)

    def integral(x):
        inside = 2 / 3 * numpy.pi * small**3 * x.clip(0, big - small) ** 2
        return inside + lens(x.clip(big - small, big + small))

    shells = (integral(r + d) - integral(abs(r - d))) / (2 * r * d)
    return shells @ mass / (4 / 3 * numpy.pi) ** 2 / (small * big) ** 3 / distinct_weight([a, b])


def r23_at(sides, mu):
    return numpy.sqrt((sides[0] - sides[1]) ** 2 + 2 * sides[0] * sides[1] * (1 - mu)).clip(1e-4)


def box_poles(samples, sides, radii, lmax, box):
    """zeta_l in a periodic box."""
    (a, b, c), volume = samples, numpy.prod(box)
    poles = volume**2 * triplet_poles(samples, sides, radii, lmax, box)
    mu, weights = roots_legendre(1000)
    far = volume * pairs_at(b, c, r23_at(sides, mu), radii, box)
    poles -= a.mean * (numpy.arange(lmax + 1) + 0.5) * ((weights * far) @ legvander(mu, lmax))
    for end, other, r, R in zip((b, c), (c, b), sides, radii, strict=True):
        poles[0] -= other.mean * volume * pairs_at(a, end, numpy.array([r]), [R], box)[0]
    poles[0] += 2 * a.mean * b.mean * c.mean
    return poles


def survey_zeta_H(samples, randoms, sides, radii, theta):
    """From the estimator of Landy and Szalay on each side."""
    terms = [[(D, 1), (R, -D.mean)] for D, R in zip(samples, randoms, strict=True)]

    def xi(a, b, r, radii):
        pairs = itertools.product(terms[a], terms[b])
        excess = sum(f * g * pairs_at(p, q, r, radii, None) for (p, f), (q, g) in pairs)
        # The product of the means is wanted over distinct pairs, which matters with marks.
        D, E = samples[a], samples[b]
        distinct = (D.mass.sum() * E.mass.sum() - (D is E) * (D.mass**2).sum()) / distinct_weight(
            [D, E]
        )
        return (
            excess / pairs_at(randoms[a], randoms[b], r, radii, None) + D.mean * E.mean - distinct
        )

    xi12, xi13 = (xi(0, n + 1, numpy.array([sides[n]]), [radii[n]]) for n in (0, 1))
    return xi12 * xi13 + (xi12 + xi13) * xi(1, 2, r23_at(sides, numpy.cos(theta)), radii)


def survey_zeta(samples, randoms, sides, radii, lmax, theta):
    """(D - R)^3 / R^3 at each angle, with both cut off at lmax."""
    excess = 0
    for terms in itertools.product(
        *([(D, 1), (R, -D.mean)] for D, R in zip(samples, randoms, strict=True))
    ):
        chosen, factors = zip(*terms, strict=True)
        excess += numpy.prod(factors) * triplet_poles(chosen, sides, radii, lmax, None)
    P = legvander(numpy.cos(theta), lmax)
    return (P @ excess) / (P @ triplet_poles(randoms, sides, radii, lmax, None))
