import numpy
import pytest
from scipy.integrate import simpson
from scipy.special import hyp2f1

from nbodykit_hermes import Gaussian, TopHat, theory
from tests.mocks import wiggly_power


@pytest.mark.parametrize("filter", [TopHat(8), TopHat(40), Gaussian(5)])
def test_variance_is_the_integral_over_k(filter):
    k = numpy.geomspace(1e-5, 100, 200001)
    exact = simpson(wiggly_power(k) * (k * filter.fourier(k)) ** 2, x=k) / (2 * numpy.pi**2)
    assert theory.cell_variance(wiggly_power, filter, b1=2) == pytest.approx(4 * exact, rel=1e-4)


@pytest.mark.parametrize("r", [4, 15, 60])
def test_top_hat_skewness_follows_the_slope_of_the_variance(r):
    low, high = (theory.cell_variance(wiggly_power, TopHat(r * f)) for f in (1 / 1.01, 1.01))
    slope = numpy.log(high / low) / (2 * numpy.log(1.01))
    assert theory.cell_skewness(wiggly_power, TopHat(r)) == pytest.approx(34 / 7 + slope, abs=3e-3)


@pytest.mark.parametrize("n", [-2, -1, 0])
def test_gaussian_skewness_of_power_laws(n):
    a = (n + 3) / 2
    exact = 3 * hyp2f1(a, a, 1.5, 0.25) - (n + 8 / 7) * hyp2f1(a, a, 2.5, 0.25)
    assert theory.cell_skewness(lambda k: k**n, Gaussian(3)) == pytest.approx(exact, abs=5e-3)


def test_bias_is_that_of_the_three_point_function_of_a_vanishing_triangle():
    bias, cell = {"b1": 1.6, "b2": -0.7, "bs2": 0.9}, Gaussian(6)
    zeta = theory.three_point(wiggly_power, 0.1, 0.1, [1.0], cell, **bias)["zeta"][0]
    variance = theory.cell_variance(wiggly_power, cell, 1.6)
    assert theory.cell_skewness(wiggly_power, cell, **bias) == pytest.approx(
        zeta / variance**2, rel=2e-3
    )
