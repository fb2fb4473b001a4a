"""The tree-level three-point function in redshift space."""

import functools

import numpy
import pytest
from numpy.polynomial.legendre import leggauss
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.special import factorial, lpmv, spherical_jn

from nbodykit_hermes import (
    Cylinder,
    Gaussian,
    GaussianShell,
    RadialWindow,
    ResolutionWarning,
    Shell,
    ThinShell,
    TopHat,
    theory,
)
from nbodykit_hermes.theory import _multipoles
from nbodykit_hermes.windows._poles import wigner_3j
from tests import mocks

BIAS = {"b1": 1.5, "b2": -0.6, "bs2": 0.7, "f": 0.9}
POLES = [(0, 0, 0), (1, 1, 0), (2, 2, 0), (2, 0, 2), (1, 1, 2), (1, 3, 2), (2, 2, 4), (4, 0, 4)]


def damped(k):
    """A spectrum that is smooth at k = 0, so that a plain quadrature converges quickly."""
    return 3e6 * k**2 * numpy.exp(-((8 * k) ** 2))


def gauss(count, low, high):
    x, w = leggauss(count)
    return low + (high - low) * (x + 1) / 2, w * (high - low) / 2


@functools.cache
def bispectrum():
    """B from the textbook kernels, on a grid [k2, k3, their cosine, mu of k2, azimuth of z]."""
    b1, b2, bs2, f = BIAS.values()
    (k, dk), (c, dc), (mu, dmu) = gauss(40, 0, 0.75), gauss(28, -1, 1), gauss(7, -1, 1)
    k2, k3, c, mu2, phi = numpy.ix_(k, k, c, mu, (numpy.arange(7) + 0.5) * numpy.pi / 7)
    mu3 = c * mu2 + numpy.sqrt((1 - c**2) * (1 - mu2**2)) * numpy.cos(phi)
    k1 = numpy.sqrt(k2**2 + k3**2 + 2 * k2 * k3 * c)
    sides = [(k1, -(k2 * mu2 + k3 * mu3) / k1), (k2, mu2), (k3, mu3)]
    B = 0
    for n in range(3):
        (s, mu_s), (p, mu_p), (q, mu_q) = sides[n:] + sides[:n]
        x = (s**2 - p**2 - q**2) / (2 * p * q)
        F2 = 5 / 7 + x / 2 * (p / q + q / p) + 2 / 7 * x**2
        G2 = 3 / 7 + x / 2 * (p / q + q / p) + 4 / 7 * x**2
        Zp, Zq = b1 + f * mu_p**2, b1 + f * mu_q**2
        Z2 = b1 * F2 + b2 / 2 + bs2 / 2 * (x**2 - 1 / 3) + f * mu_s**2 * G2
        Z2 = Z2 - f * mu_s * s / 2 * (mu_p / p * Zq + mu_q / q * Zp)
        B = B + 2 * Zp * Zq * Z2 * damped(p) * damped(q)
    weights = dc[:, None, None] * dmu[:, None] / 28
    return k, k**2 * dk / (2 * numpy.pi**2), k1, (c, mu2, phi), B * weights


def quadrature(pole, r, shares, filters=(None, None, None)):
    """One pole for bins that are made of thin shells r [bin, shell], as an array [bin, bin]."""
    k, measure, k1, (c, mu, phi), B = bispectrum()
    l1, l2, L = pole

    def y(ell, m, x):
        return lpmv(m, ell, x) * numpy.sqrt(factorial(ell - m) / factorial(ell + m))

    top = min(l2, L)
    S = sum(
        wigner_3j(*pole, 0, m, -m) * y(l2, m, c) * y(L, -m, mu) * numpy.cos(m * phi)
        for m in range(-top, top + 1)
    )
    W1, W2, W3 = (each.fourier if each else numpy.ones_like for each in filters)
    norm = (2 * l1 + 1) * (2 * l2 + 1) * (2 * L + 1) * wigner_3j(*pole, 0, 0, 0)
    B = norm * (B * W1(k1) * S).sum(axis=(2, 3, 4))
    a, b = (
        (shares[..., None] * spherical_jn(ell, r[..., None] * k)).sum(axis=1) * measure * W(k)
        for ell, W in ((l1, W2), (l2, W3))
    )
    return (-1) ** ((l1 + l2) // 2) * a @ B @ b.T


def assert_poles_close(actual, expected, tolerance):
    size = abs(expected).max(axis=(0, 1))
    assert_allclose(actual / size, expected / size, rtol=0, atol=tolerance)


def test_3j_symbols():
    assert wigner_3j(1, 1, 0, 1, -1, 0) == pytest.approx(3**-0.5)
    assert wigner_3j(1, 1, 1, 1, -1, 0) == pytest.approx(6**-0.5)
    assert wigner_3j(2, 2, 2, 0, 0, 0) == pytest.approx(-((2 / 35) ** 0.5))
    assert wigner_3j(1, 1, 3, 0, 0, 0) == wigner_3j(1, 1, 2, 1, 0, 0) == 0


def test_against_the_reference_table():
    table = numpy.loadtxt(mocks.reference_file("tree_level_poles.txt"))
    linear, edges = mocks.linear_power(), numpy.arange(15, 66, 10)
    poles = [(0, 0, 0), (1, 1, 0), (2, 2, 0), (2, 0, 2), (0, 2, 2), (1, 1, 2), (2, 2, 2)]
    power = CubicSpline(linear.x, linear(linear.x) * numpy.exp(-16 * linear.x**2))
    zeta = theory.three_point_poles(
        power, Shell(edges[:-1], edges[1:]), poles, 2, 0.3, -4 / 7, 0.75
    )
    assert_poles_close(zeta, table[:, 4:].reshape(5, 5, 7), 1e-3)


@pytest.mark.parametrize(
    ("window", "low", "high"),
    [
        (Shell([0, 20], [12, 30]), [0, 20], [12, 30]),
        (GaussianShell([6, 25], 3), [0, 7], [24, 43]),
        (
            RadialWindow([12, 24], profile=lambda s, r: (s - r) * (abs(s - r) < 5)),
            [7, 19],
            [17, 29],
        ),
    ],
    ids=["sharp", "Gaussian", "custom"],
)
def test_windows_against_quadrature(window, low, high):
    r, dr = gauss(24, numpy.c_[low], numpy.c_[high])
    profile = window.profile(r)[[0, 1], [0, 1]]
    if isinstance(window, RadialWindow):
        profile = r - window.r[:, None]
    shares = r**2 * dr * profile / (r**2 * dr * profile).sum(axis=1, keepdims=True)
    expected = numpy.stack([quadrature(pole, r, shares) for pole in POLES], axis=-1)
    assert_poles_close(theory.three_point_poles(damped, window, POLES, **BIAS), expected, 1e-3)


@pytest.mark.parametrize(
    "filters",
    [(None, TopHat(6), TopHat(6)), (TopHat(9), Gaussian(3), TopHat(5)), (Gaussian(2), None, None)],
    ids=repr,
)
def test_filtered_triangles_against_quadrature(filters):
    r = numpy.array([[12.0], [25.0]])
    expected = [quadrature((ell, ell, 0), r, r / r, filters)[0, 1] for ell in range(4)]
    zeta = theory.three_point_poles(damped, 12, 25, 3, filters, **BIAS)["zeta"]
    assert_allclose(zeta, expected, rtol=0, atol=3e-4 * max(map(abs, expected)))


@pytest.mark.parametrize("f", [0, 0.8])
def test_thin_shells_against_unfiltered_triangles(f):
    """The two forms integrate in different ways, and this spectrum is not damped."""
    poles, bias = [(ell, ell, 0) for ell in (0, 1, 2, 5)], {**BIAS, "f": f}
    zeta = theory.three_point_poles(mocks.wiggly_power, ThinShell([20, 45]), poles, **bias)[0, 1]
    expected = theory.three_point_poles(mocks.wiggly_power, 20, 45, 5, **bias)["zeta"][[0, 1, 2, 5]]
    assert_allclose(zeta, expected, rtol=0, atol=1e-4 * abs(expected).max())


def test_zeta_H_is_made_of_kaiser_monopoles():
    real, shifted = (theory.three_point(damped, 12, 25, 2, b1=2, f=f) for f in (0, 1))
    assert_allclose(shifted["zeta_H"], real["zeta_H"] * (1 + 1 / 3 + 1 / 20) ** 2)


def test_templates_are_reused_but_never_stale(monkeypatch):
    class Changing:
        amplitude, bump = 1, 0

        def __call__(self, k):
            return self.amplitude * damped(k) * (1 + self.bump * (abs(k - 0.1) < 0.01))

    power, request = Changing(), (Shell([10, 20], [20, 30]), [(0, 0, 0)])
    first = theory.three_point_poles(power, *request)
    with monkeypatch.context() as patch:
        patch.setattr(_multipoles, "_RadialIntegrals", None)
        assert_allclose(theory.three_point_poles(Changing(), *request, b1=2), 8 * first)
    power.amplitude = 3
    assert_allclose(theory.three_point_poles(power, *request), 9 * first, rtol=1e-6)
    power.amplitude, power.bump = 1, 1
    assert abs(theory.three_point_poles(power, *request) / first - 1).max() > 0.01


def test_both_forms_take_keywords():
    zeta = theory.three_point_poles(
        power=damped, poles=[(1, 1, 0), (1, 0, 1)], window=ThinShell([12, 25])
    )
    table = theory.three_point_poles(power=damped, r13=25, r12=12, lmax=1)
    assert zeta[0, 1, 0] == pytest.approx(table["zeta"][1], 1e-4)
    assert not zeta[..., 1].any()


def test_a_diagonal_that_needs_the_smallest_scales_warns_every_time():
    for _ in range(2):
        with pytest.warns(ResolutionWarning, match="r12 = r13"):
            theory.three_point_poles(lambda k: k**-1.2, ThinShell(20), [(0, 0, 0)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Shell(10, 20), [(2, 2, 1)]), "must be even.*L = 0, 2, 4"),
        ((Shell(10, 20), [(2, 0, 0)]), "from .l1 - l2. to.*L = 2"),
        ((Shell(10, 20), (0, 0, 0)), "a list of"),
        ((Shell(10, 20), [(0, 0, 0)] * 2), "twice"),
        ((Shell(10, 20), [(0.5, 0, 0)]), "integer"),
        ((Shell(10, 20), [(99, 99, 0)]), "leave out the higher"),
        ((Shell(10, 20),), "three_point_poles.*missing.*poles"),
        ((Cylinder(10, 20), [(0, 0, 0)]), "radial window"),
        (([10, 20], [(0, 0, 0)]), "needs a window"),
        ((10, 20, 2, None, 3, 1, 0, 0, None), "f must be"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        theory.three_point_poles(damped, *arguments)
