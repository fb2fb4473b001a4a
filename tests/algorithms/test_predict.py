import pickle
import re

import numpy
import pytest
from numpy.polynomial.legendre import leggauss, legval
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import erf, eval_legendre

from nbodykit_hermes import (
    DaubechiesMesh,
    Disk,
    Ensemble,
    FilteredCorrelation,
    GaussianShell,
    RadialWindow,
    Shell,
    Sphere,
    ThinShell,
    TopHat,
    TriSphere3PCF,
    theory,
)
from nbodykit_hermes.mesh._basis import basis_of
from tests import mocks

pytestmark = pytest.mark.filterwarnings("ignore:cells of:nbodykit_hermes.ResolutionWarning")
BOX = numpy.array([128.0, 128.0, 150.0])
CAT = mocks.catalog(mocks.poisson(200, BOX, seed=1), BOX)


@pytest.mark.parametrize(
    ("sigma", "options"),
    [
        (0.3, {"edges": numpy.arange(0, 41, 2.0)}),
        pytest.param(1.5, {"edges": numpy.arange(0, 41, 2.0)}, marks=pytest.mark.slow),
        pytest.param(
            1.0, {"edges": numpy.arange(0, 10, 0.5), "wavelet": "db1"}, marks=pytest.mark.slow
        ),
        pytest.param(
            1.0,
            {"window": ThinShell(numpy.arange(10.0)), "filter": TopHat(2), "wavelet": "db4"},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["tight", "loose", "db1", "filtered"],
)
@pytest.mark.slow
def test_mean_of_thomas_processes(sigma, options):
    """Cells are 2 long."""
    parents, count = 8000, 40
    catalogs = (mocks.catalog(mocks.thomas(parents, 6, sigma, BOX, n), BOX) for n in range(count))
    ensemble = Ensemble(FilteredCorrelation(cat, Nmesh=64, **options) for cat in catalogs)
    power = mocks.thomas_power(parents / BOX.prod(), sigma)
    mean, error = ensemble.mean["corr"], ensemble.std["corr"] / count**0.5
    sigmas = (mean - ensemble.predict(power, box=True)["corr"]) / error
    print(f"{abs(sigmas).max():.1f} sigma; innermost {sigmas[0]:.1f}, of {error[0] / mean[0]:.1e}")
    assert abs(sigmas).max() < 3.5
    assert abs(mean - ensemble.predict(power, mesh=False)["corr"])[0] > 10 * error[0]


@pytest.mark.parametrize("wavelet", ["db1", "db2", pytest.param("db5", marks=pytest.mark.slow)])
def test_response_is_the_lattice_integral(wavelet):
    """Gaussians separate by axis, so both integrals over A are products of three 1D ones."""
    sigmas, widths = numpy.array([0.2, 2.0, 9.0, 25.0]), numpy.array([1.0, 3.0, 10.0, 20.0])
    result = FilteredCorrelation(CAT, Nmesh=64, window=GaussianShell(0, widths), wavelet=wavelet)
    basis = basis_of(wavelet)
    lags = numpy.arange(-120, 121)[:, None]

    def on_lattice(rms, points):
        x = numpy.arange(-10, 10, 1 / points)
        values = numpy.exp(-(((x + lags) / rms) ** 2) / 2) / (rms * numpy.sqrt(2 * numpy.pi))
        return values @ basis.autocorrelation(x) / points

    for sigma in sigmas:
        expected = [  # a measurement samples its window at four points a cell
            numpy.prod([on_lattice(sigma / h, 128) @ on_lattice(a / h, 4) / h for h in BOX / 64])
            for a in widths
        ]
        ours = result.predict(lambda k, s=sigma: numpy.exp(-((k * s) ** 2) / 2))["corr"]
        # Sampling the kink in db1's A at 32 points a cell costs 1.5e-3 of the narrowest peak.
        assert_allclose(ours, expected, rtol=2e-3 if wavelet == "db1" else 1e-3)


def test_box_is_a_sum_over_its_modes():
    result = FilteredCorrelation(CAT, Nmesh=32, window=GaussianShell([0, 20, 40], 5))

    def power(k):
        return 3e5 * k * numpy.exp(-((12 * k) ** 2))

    n = numpy.indices((41, 41, 41)).reshape(3, -1).T - 20
    k = numpy.linalg.norm(2 * numpy.pi * n / BOX, axis=1)
    expected = result.window.fourier(k) @ power(k) / BOX.prod()
    assert_allclose(result.predict(power, mesh=False, box=True)["corr"], expected, atol=2e-6)
    assert abs(result.predict(power, mesh=False)["corr"] - expected).min() > 1e-4


@pytest.mark.parametrize(
    ("options", "tables"),
    [
        ({"mode": "2d", "Nmu": 3, "poles": [0, 2, 4], "exact_below": 8}, ["corr", "poles"]),
        ({"mode": "projected", "pimax": 6, "exact_below": 8}, ["corr", "wp"]),
        ({"window": Disk([8, 12], [0, 7]), "edges": None, "filter": TopHat(3)}, ["corr"]),
    ],
    ids=["wedges", "projected", "axial"],
)
@pytest.mark.slow
def test_mean_of_stretched_clusters(options, tables):
    parents, count, los = 3000, 30, (0.6, 0, 0.8)
    catalogs = (mocks.stretched(parents, 6, (2.5, 5), BOX, n, los) for n in range(count))
    options = {"Nmesh": 64, "edges": [0, 2, 5, 8, 12, 16, 20], "los": los, **options}
    results = [FilteredCorrelation(mocks.catalog(x, BOX), **options) for x in catalogs]

    def power(k, mu):
        return numpy.exp(-(k**2) * (2.5**2 + (5**2 - 2.5**2) * mu**2)) * BOX.prod() / parents

    for table in tables:
        ensemble = Ensemble(results, table)
        prediction = ensemble.predict(power)
        for name in (each for each in prediction.variables if re.fullmatch(r"corr(_\d)?", each)):
            # The box lacks the mode k = 0.
            offset = {"corr": 12 if table == "wp" else 1, "corr_0": 1}.get(name, 0) / parents
            difference = ensemble.mean[name] + offset - prediction[name]
            assert abs(difference / ensemble.std[name]).max() * count**0.5 < 3.7


@pytest.mark.parametrize("mesh", [False, True])
def test_anisotropic_gaussian_in_closed_form(mesh):
    """db1's A is a triangle of variance h^2 / 6, and it widens xi twice along each axis."""
    across, along = numpy.array([25.0, 64.0]) + mesh * 2**2 / 3
    options = {"Nmesh": (64, 64, 75), "wavelet": "db1"}

    def power(k, mu):
        return numpy.exp(-(k**2) * (25 + 39 * mu**2) / 2)

    r, (mu, weights) = numpy.array([4.0, 8, 12]), leggauss(30)
    result = FilteredCorrelation(CAT, window=ThinShell(r), poles=[0, 2, 4], **options)
    poles = result.predict(power, mesh=mesh, table="poles")
    xi = numpy.exp(-numpy.outer(r**2, (1 - mu**2) / across + mu**2 / along) / 2)
    xi /= (2 * numpy.pi) ** 1.5 * across * along**0.5
    for ell in (0, 2, 4):
        expected = (ell + 0.5) * xi @ (weights * eval_legendre(ell, mu))
        assert_allclose(poles[f"corr_{ell}"], expected, atol=5e-3 * expected.max())

    result = FilteredCorrelation(CAT, "projected", edges=r, pimax=10, **options)
    annuli = -numpy.diff(numpy.exp(-(r**2) / (2 * across))) / (numpy.pi * numpy.diff(r**2))
    expected = annuli * erf(10 / (2 * along) ** 0.5)
    assert_allclose(result.predict(power, mesh=mesh, table="wp")["corr"], expected, rtol=5e-3)


def test_kaiser_multipoles():
    """With xi-bar and xi-double-bar as in Hamilton 1992."""
    r, (b, c), f = numpy.array([20.0, 50.0]), (2.0, 1.3), 0.7
    result = FilteredCorrelation(CAT, Nmesh=32, window=ThinShell(r), poles=[0, 1, 2, 4])
    poles = result.predict(mocks.wiggly_power, (b, c), f, mesh=False, table="poles")
    windows = ThinShell(r), Sphere(r), RadialWindow(r, lambda s, r: s**2 * (s < r))
    xi, bar, double = (theory.correlation(mocks.wiggly_power, each) for each in windows)
    assert_allclose(poles["corr_0"], (b * c + (b + c) * f / 3 + f**2 / 5) * xi, rtol=1e-3)
    assert_allclose(poles["corr_2"], (2 * (b + c) * f / 3 + 4 * f**2 / 7) * (xi - bar), rtol=1e-3)
    assert_allclose(poles["corr_4"], 8 * f**2 / 35 * (xi + 2.5 * bar - 3.5 * double), rtol=1e-3)
    assert_allclose(poles["corr_1"], 0, atol=1e-12)
    with pytest.raises(ValueError, match="box=True serves"):
        result.predict(mocks.wiggly_power, box=True)


def test_xi_carries_its_own_settings():
    mesh = DaubechiesMesh(CAT, 64).filtered(TopHat(4))
    result = pickle.loads(pickle.dumps(FilteredCorrelation(mesh, edges=[20, 30, 50])))
    expected = 4 * theory.correlation(mocks.wiggly_power, Shell([20, 30], [30, 50]), TopHat(4))
    prediction = result.predict(mocks.wiggly_power, b1=2, mesh=False)
    assert_allclose(prediction["corr"], expected)
    assert_allclose(result.predict(mocks.wiggly_power, b1=2)["corr"], expected, rtol=1e-3)
    assert prediction.variables == result.corr.variables
    assert_array_equal(prediction.edges["r"], [20, 30, 50])
    assert "b1" not in result.attrs


@pytest.mark.parametrize("options", [{"lmax": 6}, {"method": "montecarlo", "Nrot": 2, "lmax": 6}])
def test_q_carries_its_own_settings(options):
    result = TriSphere3PCF(CAT, 12, 30, 7, filter=TopHat(6), spheres=2, Nmesh=32, **options)
    arguments = TopHat(6), 2, 1.5, 0.3, -0.2
    expected = theory.three_point(mocks.wiggly_power, 12, 30, 7, *arguments)
    poles = theory.three_point_poles(mocks.wiggly_power, 12, 30, 6, *arguments)["zeta"]
    prediction = result.predict(mocks.wiggly_power, 1.5, 0.3, -0.2)
    zeta = expected["zeta"] if "Nrot" in options else legval(numpy.cos(expected["theta"]), poles)
    assert prediction.variables == result.corr.variables
    assert_allclose(prediction["Q"], zeta / expected["zeta_H"])
    assert_allclose(
        result.predict(mocks.wiggly_power, 1.5, 0.3, -0.2, table="poles")["zeta"], poles
    )
