import pickle

import numpy
import pytest
from numpy.testing import assert_allclose

from nbodykit_hermes import GaussianShell, RadialWindow, Shell, SmoothedShell, Sphere

R = numpy.array([10.0, 40.0])
K = numpy.linspace(0, 2, 41)


def test_profile_is_normalized():
    window = RadialWindow(R, profile=lambda s, r: 7.0 * (abs(s - r) < 2))
    assert_allclose(window.fourier(K), Shell(R - 2, R + 2).fourier(K), atol=5e-5)
    assert_allclose(window.profile(11.0), Shell(R - 2, R + 2).profile(11.0), rtol=1e-4)


def test_distant_part_of_a_profile_is_kept():
    window = RadialWindow(10, lambda s, r: (abs(s - r) < 1) | (abs(s - 5 * r) < 1))
    volumes = numpy.array([11**3 - 9**3, 51**3 - 49**3])
    expected = volumes @ Shell([9, 49], [11, 51]).fourier(K) / volumes.sum()
    assert_allclose(window.fourier(K)[0], expected, atol=5e-4)


def test_smooth_profile():
    window = RadialWindow(R, profile=lambda s, r: GaussianShell(r, 0.1 * r).profile(s)[0])
    assert_allclose(window.fourier(K), GaussianShell(R, 0.1 * R).fourier(K), atol=2e-5)


@pytest.mark.parametrize("kind", [lambda r: SmoothedShell(r, 2), Sphere])
def test_fourier_form(kind):
    window = RadialWindow(R, fourier=lambda k, r: kind(r).fourier(k)[0])
    assert_allclose(window.fourier(K), kind(R).fourier(K), atol=2e-5)


def test_compensated_window_must_not_be_normalized():
    def difference(s, r):
        return Sphere(r).profile(s)[0] - Sphere(2 * r).profile(s)[0]

    with pytest.raises(ValueError, match="normalize=False"):
        RadialWindow(R, difference)
    expected = Sphere(R).fourier(K) - Sphere(2 * R).fourier(K)
    assert_allclose(RadialWindow(R, difference, normalize=False).fourier(K), expected, atol=2e-4)


def test_pickles_without_its_function():
    window = RadialWindow(R, lambda s, r: s < r)
    assert_allclose(pickle.loads(pickle.dumps(window)).fourier(K), Sphere(R).fourier(K), atol=5e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "one function"),
        ({"profile": numpy.add, "fourier": numpy.add}, "one function"),
        ({"profile": lambda s, r: 1 / (1 + s)}, "has not fallen to zero"),
        ({"profile": lambda s, r: 0 * s}, "zero everywhere"),
        ({"profile": lambda s, r: s * numpy.nan}, "real and finite"),
    ],
)
def test_refuses_bad_functions(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        RadialWindow(R, **arguments)


def test_a_function_for_single_numbers_is_told_what_to_do():
    with pytest.raises(ValueError, match=r"numpy\.where"):
        RadialWindow([20], profile=lambda s, r: 1.0 if s < r else 0.0)
