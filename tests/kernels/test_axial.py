import numpy
import pytest
from numpy.polynomial.legendre import legval
from numpy.testing import assert_allclose

from nbodykit_hermes.kernels._axial import deposit_axial
from nbodykit_hermes.kernels._harmonics import times_harmonic

LOS = numpy.array([0.48, -0.6, 0.64])


def test_deposit_axial():
    random = numpy.random.default_rng(0)
    plane, rows = random.normal(size=(6, 30)), random.normal(size=(20, 6))
    y, z, histogram = (
        numpy.linspace(-14, 14, 20),
        numpy.linspace(-13, 13, 30),
        numpy.zeros((12, 24)),
    )
    deposit_axial(plane, rows, 3.3, y, z, LOS, histogram)
    x = numpy.stack(numpy.broadcast_arrays(3.3, y[:, None], z), axis=-1)
    s, pi = numpy.linalg.norm(x, axis=-1), x @ LOS
    across = (1 - abs(numpy.sqrt(s**2 - pi**2)[..., None] - numpy.arange(12))).clip(0)
    along = (1 - abs(pi[..., None] - numpy.arange(-12, 12))).clip(0)
    expected = numpy.einsum("jk,jka,jkb", rows @ plane * (s < 10.999), across, along)
    assert_allclose(histogram, expected, atol=1e-11)


@pytest.mark.parametrize("ell", [2, 4])
def test_harmonics_add_up_to_a_legendre_polynomial(ell):
    a, b, total = numpy.array([1.0, -2, 0.5]), numpy.array([0.3, 4, 2]), 0.0
    for m in range(-ell, ell + 1):
        out = numpy.full((1, 1), 3.0)
        for x in (a, b):
            times_harmonic(out.copy(), x[0], x[1:2], x[2:], ell, m, out)
        total += out[0, 0]
    mu = a @ b / numpy.sqrt((a @ a) * (b @ b))
    assert total == pytest.approx(3 * (2 * ell + 1) * legval(mu, numpy.eye(5)[ell]))
