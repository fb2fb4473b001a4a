import functools
import math

import numpy
import pytest
from nbodykit.cosmology import (
    CorrelationFunction,
    HalofitPower,
    LinearPower,
    Planck15,
    ZeldovichPower,
)
from numpy.testing import assert_allclose
from scipy.interpolate import (
    CubicSpline,
    InterpolatedUnivariateSpline,
    interp1d,
    make_interp_spline,
)
from scipy.stats import norm

from nbodykit_hermes import (
    Cylinder,
    CylinderShell,
    Disk,
    Gaussian,
    GaussianShell,
    RadialWindow,
    ResolutionWarning,
    Ring,
    Shell,
    SmoothedShell,
    Sphere,
    ThinShell,
    TopHat,
    theory,
)
from tests import mocks

R = numpy.array([2.0, 5, 20, 60, 85, 105, 160])  # xi crosses zero near 120
WINDOWS = {
    "ThinShell": ThinShell(R),
    "Shell": Shell(R, R + 5),
    "Shell from zero": Shell(0, R),
    "Shell of no width": Shell(R, R),
    "Sphere": Sphere(R),
    "GaussianShell": GaussianShell(R, 3),
    "adaptive GaussianShell": GaussianShell(R, 0.03 * R),
    "GaussianShell of no width": GaussianShell(R, [0, 1e-14, 1e-9, 1e-5, 0, 1e-3, 0]),
    "SmoothedShell": SmoothedShell(R, 4),
    "RadialWindow": RadialWindow(R, lambda s, r: (3 - abs(s - r)).clip(0)),
    "Fourier RadialWindow": RadialWindow(R, fourier=lambda k, r: numpy.exp(-((k * r) ** 2))),
}


K = numpy.arange(5e-4, 18, 1e-3)
transform_of = functools.cache(lambda window: window.fourier(K))


def direct(power, window, filters=()):
    """The integral over k as it is written, cut off smoothly."""
    terms = 1e-3 * K**2 * power(K) * numpy.exp(-((K / 12) ** 6)) / (2 * numpy.pi**2)
    return transform_of(window) @ math.prod([f.fourier(K) for f in filters if f], start=terms)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow) if "Fourier" in name else name for name in WINDOWS],
)
def test_against_direct_integration(name):
    worst = 0
    for ends in [(None, None), (TopHat(5), None), (TopHat(8), TopHat(8)), (Gaussian(3), TopHat(4))]:
        ours = theory.correlation(mocks.wiggly_power, WINDOWS[name], ends)
        worst = max(worst, abs(ours / direct(mocks.wiggly_power, WINDOWS[name], ends) - 1).max())
    print(f"{name}: {worst:.1e}")
    assert worst < 1e-3


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_gaussian_in_closed_form_in_any_unit(unit):
    r, variance = numpy.array([0, 1, 5, 10.0]), 2 * 2**2 + 2 * 1.5**2
    power = mocks.thomas_power(1e-4 / unit**3, 2 * unit)
    xi = theory.correlation(power, ThinShell(r * unit), Gaussian(1.5 * unit))
    expected = 1e4 * numpy.exp(-(r**2) / (2 * variance)) / (2 * numpy.pi * variance) ** 1.5
    assert_allclose(xi, expected, rtol=2e-4)


def test_axial_windows_of_an_anisotropic_gaussian():
    def power(k, mu):
        return numpy.exp(-(k**2) * (4 + 21 * mu**2) / 2)

    rp, pi = numpy.array([0.5, 2, 5]), numpy.array([1, 8.0])
    across = (
        numpy.exp(-(rp**2) / 8) / (8 * numpy.pi),
        -numpy.expm1(-(rp**2) / 8) / (numpy.pi * rp**2),
    )
    along = norm.pdf(pi, scale=5), (norm.cdf(pi, scale=5) - 0.5) / pi
    for kind, (i, j) in {
        Ring: (0, 0),
        Disk: (1, 0),
        CylinderShell: (0, 1),
        Cylinder: (1, 1),
    }.items():
        xi = theory.correlation(power, kind(rp, pi))
        assert_allclose(xi, numpy.outer(across[i], along[j]), rtol=1e-3)


def test_shot_noise_is_the_overlap_of_the_filters():
    xi = theory.correlation(lambda k: 100.0, ThinShell([0, 5, 12]), TopHat(5))
    assert_allclose(xi * (4 / 3 * numpy.pi * 5**3) / 100, [1, 5 / 16, 0], atol=5e-3)


@pytest.mark.parametrize(
    "kind",
    [
        LinearPower,
        *(pytest.param(each, marks=pytest.mark.slow) for each in (HalofitPower, ZeldovichPower)),
    ],
)
def test_against_nbodykit(kind):
    power, r = kind(Planck15, 0.5), R[2:]
    ours = theory.correlation(power, ThinShell(r))
    if kind is ZeldovichPower:  # which diverges at high k, where nbodykit's cut rings
        theirs = CorrelationFunction(power)(r, smoothing=0.7)
        ours = theory.correlation(power, ThinShell(r), Gaussian(0.7))
    else:
        theirs = CorrelationFunction(power)(r)
    print(f"{kind.__name__}: {abs(ours / theirs - 1).max():.1e}")
    assert_allclose(ours, theirs, rtol=1e-3)


def test_zeldovich_is_tabulated_once_for_each_setting(monkeypatch):
    calls = []
    power = ZeldovichPower(Planck15, 0, transfer="EisensteinHu")
    monkeypatch.setattr(ZeldovichPower, "__call__", lambda self, k: calls.append(k) or self.Plin(k))
    today = theory.correlation(power, ThinShell(20))
    calls.clear()
    theory.correlation(power, Sphere(50), TopHat(5))
    assert not calls
    power.redshift = 1
    growth = Planck15.scale_independent_growth_factor(1)
    assert theory.correlation(power, ThinShell(20)) == pytest.approx(today * growth**2, rel=1e-3)


def test_wide_bins_lie_below_the_thin_shell():
    xi = theory.correlation(mocks.linear_power(), Shell(20, 20 + numpy.array([0, 3, 8, 15])))
    print("percent below:", (100 * (1 - xi[1:] / xi[0])).round(3))
    assert_allclose(100 * (1 - xi[1:] / xi[0]), [15.0, 34.7, 53.9], atol=0.05)


def in_logs(k, P):
    spline = CubicSpline(numpy.log(k), numpy.log(P))
    return lambda k: numpy.exp(spline(numpy.log(k)))


def wrapped(kind):
    return lambda k, P: (lambda spline: lambda x: 4 * spline(x))(kind(k, P / 4))


@pytest.mark.parametrize(
    "kind",
    [
        CubicSpline,
        InterpolatedUnivariateSpline,
        make_interp_spline,
        interp1d,
        in_logs,
        wrapped(CubicSpline),
        wrapped(interp1d),
        lambda k, P: lambda x: math.exp(numpy.interp(math.log(x), numpy.log(k), numpy.log(P))),
    ],
)
def test_tables_are_not_trusted_beyond_their_ends(kind):
    k, window = numpy.geomspace(1e-3, 5, 1500), Shell(R[1:], R[1:] + 5)
    xi = theory.correlation(kind(k, mocks.wiggly_power(k)), window, TopHat(3))
    assert_allclose(xi, direct(mocks.wiggly_power, window, [TopHat(3)] * 2), rtol=1e-3)


def test_spectrum_may_change_sign():
    def wiggles(k):
        return mocks.wiggly_power(k) - mocks.wiggly_power(1.05 * k)

    xi = theory.correlation(wiggles, Shell(R, R + 5))
    assert_allclose(xi, direct(wiggles, Shell(R, R + 5)), rtol=1e-3)


def test_warns_where_the_table_ends_too_soon():
    k = numpy.geomspace(1e-3, 0.5, 300)
    with pytest.warns(ResolutionWarning, match="outside k = 0.001 to 0.5") as caught:
        theory.correlation(CubicSpline(k, mocks.wiggly_power(k)), ThinShell([2, 50]))
    assert caught[0].filename == __file__
    with pytest.warns(ResolutionWarning, match="separations of 0"):
        theory.correlation(mocks.wiggly_power, ThinShell([0, 50]))


@pytest.mark.parametrize(
    ("kmin", "kmax", "kind"),
    [
        (1e-4, 0.12, CubicSpline),
        (0.02, 10, CubicSpline),
        (1e-4, 0.3, wrapped(CubicSpline)),
        (1e-4, 0.12, lambda k, P: lambda x: numpy.interp(x, k, P)),
    ],
)
def test_warns_where_missing_waves_change_the_baryon_peak(kmin, kmax, kind):
    k = numpy.geomspace(kmin, kmax, 600)
    with pytest.warns(ResolutionWarning, match="only a guess"):
        theory.correlation(kind(k, mocks.wiggly_power(k)), ThinShell([60, 80, 100]))


@pytest.mark.parametrize(
    ("power", "message"),
    [
        (numpy.ones((100, 2)), "wrap a table"),
        (lambda k: k * numpy.nan, "must be finite"),
        (lambda k: k**3 * mocks.wiggly_power(k), r"not k\^3 P"),
        (CubicSpline([-9, -5, -2, -1], [1, 2, 3, 4]), "not of log k"),
        (lambda k: 1 / 0, "division by zero"),
    ],
)
def test_refuses_what_is_no_spectrum(power, message):
    with pytest.raises((TypeError, ValueError, ZeroDivisionError), match=message):
        theory.correlation(power, ThinShell(R))
