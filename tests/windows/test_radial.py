import pickle

import numpy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad

from nbodykit_hermes import Gaussian, GaussianShell, Shell, SmoothedShell, Sphere, ThinShell

K = numpy.array([0, 1e-5, 0.05, 0.4, 1.3])


@pytest.mark.parametrize(
    "window",
    [
        Shell(0, 5),
        Shell(20, 23),
        Sphere(7),
        GaussianShell(20, 3),
        GaussianShell(2, 3),
        GaussianShell(0, 3),
        SmoothedShell(20, 2),
        SmoothedShell(1, 2),
        SmoothedShell(0, 2),
    ],
    ids=repr,
)
def test_fourier_is_the_transform_of_the_profile(window):
    def transform(k):
        def integrand(s):
            return 4 * numpy.pi * s**2 * window.profile(s)[0] * numpy.sinc(k * s / numpy.pi)

        return quad(integrand, 0, window.reach[0], points=[min(20, window.reach[0])])[0]

    assert window.fourier(0.0) == pytest.approx(1)
    assert_allclose(window.fourier(K)[0], [transform(k) for k in K], atol=2e-6)


@pytest.mark.parametrize("width", [0, 1e-9])
def test_no_width_is_a_thin_shell(width):
    expected = numpy.sinc(20 * K / numpy.pi)
    kinds = ThinShell(20), Shell(20, 20 + width), GaussianShell(20, width), SmoothedShell(20, width)
    for window in kinds:
        assert_allclose(window.fourier(K)[0], expected, atol=1e-9)


def test_smoothed_shell_has_a_gaussian_filter_at_each_end():
    expected = ThinShell(20).fourier(K) * Gaussian(2).fourier(K) ** 2
    assert_allclose(SmoothedShell(20, 2).fourier(K), expected)


def test_arguments_broadcast():
    r = numpy.array([10.0, 20.0, 40.0])
    assert_array_equal(GaussianShell(r, 2).width, [2, 2, 2])
    adaptive = GaussianShell(r, 0.06 * r).fourier(K)
    assert_allclose(adaptive[2], GaussianShell(40, 2.4).fourier(K)[0])


def test_is_an_immutable_value():
    r = numpy.array([10.0, 20.0])
    window = ThinShell(r)
    r[0] = 0
    assert window == ThinShell([10, 20]) != Sphere([10, 20])
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(pickle.dumps(window)).r[0] = 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Shell(5, 4), "must not exceed outer"),
        (lambda: ThinShell([1, -1]), "must not be negative"),
        (lambda: ThinShell([]), "1D array"),
        (lambda: GaussianShell([1, 2, 3], [1, 2]), "same length"),
        (lambda: SmoothedShell(1, numpy.inf), "width of SmoothedShell must be finite"),
    ],
)
def test_refuses_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
