import numpy
import pytest
from numpy.polynomial.legendre import legvander
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from scipy.special import sph_harm_y

from nbodykit_hermes.kernels._harmonics import contract, harmonics, rotations, times_harmonic


def real_harmonic(ell, m, x, y, z):
    """scipy's Y_lm, with a mean square of 1 and no Condon-Shortley sign; m < 0 is the sine."""
    Y = sph_harm_y(ell, abs(m), numpy.arctan2(numpy.hypot(x, y), z), numpy.arctan2(y, x))
    return (-1) ** abs(m) * numpy.sqrt((8 if m else 4) * numpy.pi) * (Y.imag if m < 0 else Y.real)


@pytest.mark.parametrize("lmax", [0, 1, 14, 41])
def test_each_harmonic_against_scipy(lmax):
    random = numpy.random.default_rng(1)
    directions = numpy.hstack([numpy.eye(3), -numpy.eye(3), random.normal(size=(3, 24))])
    directions /= numpy.linalg.norm(directions, axis=0)
    weights = random.normal(size=30)
    labels = [
        [
            (ell, m)
            for ell in range(parity, lmax + 1, 2)
            for m in sorted(range(-ell, ell + 1), key=abs)  # 0, -1, 1, -2, 2, ...
        ]
        for parity in (0, 1)
    ]
    Y = numpy.full(((lmax + 1) ** 2, 30), numpy.nan)
    harmonics(directions, weights, lmax, Y)
    for label, row in zip(labels[0] + labels[1], Y, strict=True):
        expected = weights * real_harmonic(*label, *directions)
        assert_allclose(row, expected, atol=1e-11, err_msg=f"(l, m) = {label}")


@pytest.mark.parametrize("x", [0.0, -1.7])
def test_each_harmonic_on_a_plane_against_scipy(x):
    y, z = numpy.array([-2.0, 0, 0.4, 3]), numpy.array([-1.5, 0, 0.7])
    field, out = numpy.random.default_rng(2).normal(size=(2, 4, 3))
    has_direction = x**2 + y[:, None] ** 2 + z**2 > 0
    for ell in range(7):
        for m in range(-ell, ell + 1):
            times_harmonic(field, x, y, z, ell, m, out)
            expected = field * has_direction * real_harmonic(ell, m, x, y[:, None], z)
            assert_allclose(out, expected, atol=1e-12, err_msg=f"(l, m) = {ell, m}")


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
        Y = numpy.empty(((lmax + 1) ** 2, 30))
        harmonics(directions, weights, lmax, Y)
        return Y.T

    poles, homes = numpy.zeros((2, 1, lmax + 1)), numpy.arange(30) // 20
    both = numpy.array([evaluated(a, u), evaluated(b, v)])
    contract(both, numpy.array([[0, 1]]), w, homes, poles)
    expected = (u * v * w * (homes == [[0], [1]])) @ legvander((a * b).sum(axis=0), lmax)
    assert_allclose(poles[:, 0] / (2 * numpy.arange(lmax + 1) + 1), expected, atol=1e-11)
