"""The reference that other tests lean on, against a literal sum and against Corrfunc."""

import numpy
from Corrfunc.theory import DD
from numpy.testing import assert_allclose
from scipy.integrate import lebedev_rule

from tests import mocks
from tests.reference import exact


def test_pairs_against_corrfunc():
    points, edges = mocks.thomas(200, 10, 3, 100, seed=1), numpy.linspace(2, 30, 15)
    counts = DD(1, 1, edges, *points.T.copy(), boxsize=100.0)["npairs"]
    RR = len(points) * (len(points) - 1) * 4 / 3 * numpy.pi * numpy.diff(edges**3) / 100**3
    assert_allclose(1 + exact.Points(points, 100, 30).xi_binned(edges)[0], counts / RR, rtol=3e-4)


def test_triplets_against_filters_placed_one_by_one():
    box, r12, r13, theta, filter = 100, 5, 8, numpy.array([0.3, 2.0]), ("gaussian", 3)
    points = mocks.thomas(4, 6, 4, box, seed=2)
    N, reference = len(points), exact.Points(points, box, 45)
    d = ((points - points[:, None] + box / 2) % box - box / 2)[~numpy.eye(N, dtype=bool)]

    def counts(offsets):
        """[center, neighbor, direction]"""
        s = numpy.linalg.norm(d[:, None] - offsets, axis=-1)
        return exact.profile(filter, s).reshape(N, N - 1, -1) * box**3

    directions, weights = lebedev_rule(29)
    along, weights = directions.T, weights / weights.sum()
    u = numpy.cross(along, [0.3, 0.5, 0.7])
    u /= numpy.linalg.norm(u, axis=1, keepdims=True)
    v, second = numpy.cross(along, u), counts(r12 * along)
    expected = numpy.zeros(2)
    for n, angle in enumerate(theta):
        for turn in numpy.arange(16) * numpy.pi / 8:
            across = numpy.cos(turn) * u + numpy.sin(turn) * v
            third = counts(r13 * (numpy.cos(angle) * along + numpy.sin(angle) * across))
            distinct = second.sum(axis=1) * third.sum(axis=1) - (second * third).sum(axis=1)
            expected[n] += distinct.mean(axis=0) @ weights / (16 * (N - 1) * (N - 2))
    r23 = numpy.sqrt(r12**2 + r13**2 - 2 * r12 * r13 * numpy.cos(theta))
    expected -= 1 + reference.xi_filtered(r23, filter, filter)
    expected -= reference.xi_filtered([r12, r13], None, filter).sum()
    zeta, _, _ = reference.three_point(r12, r13, theta, [None, filter, filter], lmax=14)
    assert_allclose(zeta, expected, rtol=5e-4)
