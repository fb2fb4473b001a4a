import numpy
import pytest
from numpy.polynomial.legendre import legvander
from numpy.testing import assert_allclose

from nbodykit_hermes.kernels._harmonics import contract, harmonics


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
        return [part.T.copy() for part in Y]

    poles = numpy.zeros(lmax + 1)
    for parity, pair in enumerate(zip(evaluated(a, u), evaluated(b, v), strict=True)):
        contract(*pair, w, parity, poles)
    expected = (u * v * w) @ legvander((a * b).sum(axis=0), lmax)
    assert_allclose(poles / (2 * numpy.arange(lmax + 1) + 1), expected, atol=1e-11)
