import numpy
import pytest
from numpy.polynomial.legendre import legvander
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from nbodykit_hermes.kernels._harmonics import contract, harmonics, rotations


def test_rotations():
    quaternions = numpy.random.default_rng(0).normal(size=(5, 4))
    assert_allclose(rotations(quaternions), Rotation.from_quat(quaternions).as_matrix(), atol=1e-14)


@pytest.mark.parametrize("lmax", [0, 1, 14, 200])
def test_addition_theorem(lmax):
    random = numpy.random.default_rng(0)
    a, b = (x / numpy.linalg.norm(x, axis=0) for x in random.normal(size=(2, 3, 30)))
    a[:, 0] = 0, 0, 1
    u, v, w = random.random((3, 30))

    def evaluated(directions, weights):
        rows = [sum(2 * ell + 1 for ell in range(parity, lmax + 1, 2)) for parity in (0, 1)]
        Y = [numpy.empty((count, 30)) for count in rows]
        harmonics(directions, weights, lmax, *Y)
        return numpy.vstack(Y).T

    poles, homes = numpy.zeros((2, 1, lmax + 1)), numpy.arange(30) // 20
    both = numpy.array([evaluated(a, u), evaluated(b, v)])
    contract(both, numpy.array([[0, 1]]), w, homes, poles)
    expected = (u * v * w * (homes == [[0], [1]])) @ legvander((a * b).sum(axis=0), lmax)
    assert_allclose(poles[:, 0] / (2 * numpy.arange(lmax + 1) + 1), expected, atol=1e-11)
