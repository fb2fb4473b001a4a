"""gaussian_cov against sums over modes that share no code with it."""

import copy
import functools
import itertools
import math

import numpy
import pytest
from matplotlib.figure import Figure
from nbodykit.source.catalog import ArrayCatalog
from numpy.testing import assert_allclose
from scipy import fft
from scipy.special import eval_legendre, ndtri, spherical_jn
from scipy.stats import qmc

from benchmarks.covariance import CASES, compare
from nbodykit_hermes import (
    Ensemble,
    FilteredCorrelation,
    Gaussian,
    GaussianShell,
    Multipole3PCF,
    fit_bias,
)
from tests import mocks
from tests.test_plots import drawn

pytestmark = pytest.mark.filterwarnings("ignore:cells of")
BOX, CELLS, COUNT = 128.0, 96, 400
EDGES = numpy.array([10, 18, 24, 32.0])
F, BIASES = 0.8, (1.5, 0.7)


def power(k):
    return 3e4 * (6 * k) ** 2 * numpy.exp(-((6 * k) ** 2)) / 4


def nothing(k):
    return 0 * k


@functools.cache
def catalog(count=COUNT, box=BOX):
    return mocks.catalog(mocks.poisson(count, box, count), box)


def assert_alike(cov, expected, tolerance):
    sigma = numpy.sqrt(expected.diagonal())
    assert_allclose(*(each / numpy.outer(sigma, sigma) for each in (cov, expected)), atol=tolerance)


@functools.cache
def lattice():
    """The distance rp, pi and r of each point of a fine grid from its origin."""
    x = fft.fftfreq(CELLS, 1 / BOX)
    rp, pi = numpy.hypot(x[:, None, None], x[:, None]), x * numpy.ones((CELLS, CELLS, 1))
    return rp, pi, numpy.hypot(rp, pi).clip(1e-9)


def mode_sum(windows, noise, biases=BIASES[:1] * 2, shared=True, width=0.0):
    """The covariance of bins that are given on that grid, by Wick's theorem in the periodic box."""
    _, along, k = (each * 2 * math.pi * CELLS / BOX**2 for each in lattice())
    Z1, Z2 = (b + F * (along / k) ** 2 for b in biases)
    auto = (Z1**2 * power(k) + noise[0]) * (Z2**2 * power(k) + noise[1])
    cross = (Z1 * Z2 * power(k) + shared * noise[0]) ** 2
    damping = numpy.exp(-((k * width) ** 2)) * (k > 1e-6)
    W = numpy.array([(fft.fftn(each.astype("f4")) * damping).ravel() for each in windows])
    return (W * auto.ravel() @ W.conj().T + W * cross.ravel() @ W.T).real / BOX**6


def shells(angular=1.0):
    r = lattice()[2]
    inside = [(low <= r) & (r < high) for low, high in itertools.pairwise(EDGES)]
    return [each * angular / each.sum() for each in inside]


def pole(ell):
    return (2 * ell + 1) * eval_legendre(ell, lattice()[1] / lattice()[2])


NOISE = [BOX**3 / COUNT] * 2


def test_wedges_and_multipoles_of_counted_pairs():
    xi = FilteredCorrelation(catalog(), "2d", 16, Nmu=2, poles=[2, 0], edges=EDGES, exact_below=32)
    expected = mode_sum(shells(pole(2)) + shells(), NOISE)
    assert_alike(xi.gaussian_cov(power, BIASES[0], F, table="poles"), expected, 0.03)
    steep = abs(lattice()[1] / lattice()[2]) >= 0.5
    wedges = [each * side / (each * side).sum() for each in shells() for side in (~steep, steep)]
    assert_alike(xi.gaussian_cov(power, BIASES[0], F), mode_sum(wedges, NOISE), 0.03)

    def anisotropic(k, mu):
        return (BIASES[0] + F * mu**2) ** 2 * power(k)

    assert_alike(xi.gaussian_cov(anisotropic, table="poles"), expected, 0.03)


def test_a_filtered_cross_correlation_with_its_dipole():
    options = {"second": catalog(900), "poles": [0, 1], "edges": EDGES, "filter": Gaussian(4)}
    xi = FilteredCorrelation(catalog(), Nmesh=64, **options)
    noise = BOX**3 / COUNT, BOX**3 / 900
    expected = mode_sum(shells() + shells(pole(1)), noise, BIASES, False, 4.0)
    assert_alike(xi.gaussian_cov(power, BIASES, F, table="poles"), expected, 0.03)


def test_wp_and_its_bins_of_pi():
    xi = FilteredCorrelation(catalog(), "projected", 16, edges=EDGES, pimax=18, exact_below=32)
    rp, pi, _ = lattice()
    rings = [(a <= rp) & (rp < b) & (abs(pi) < 18) for a, b in itertools.pairwise(EDGES)]
    cov = xi.gaussian_cov(power, BIASES[0], F, table="wp")
    assert_alike(cov, mode_sum([36 * each / each.sum() for each in rings], NOISE), 0.03)
    summed = 4 * xi.gaussian_cov(power, BIASES[0], F).reshape(3, 18, 3, 18).sum(axis=(1, 3))
    assert_alike(summed, cov, 0.005)


def test_the_mesh_smooths_the_noise_of_narrow_bins():
    edges = [12, 16, 20, 24]
    options = {"Nmesh": 16, "edges": edges}
    xi, exact = (
        FilteredCorrelation(catalog(200, 64.0), **options, exact_below=x) for x in (None, 24)
    )
    counted = exact.gaussian_cov(nothing)
    volumes = 4 * math.pi / 3 * numpy.diff(numpy.power(edges, 3))
    assert_allclose(counted, 2 / 200**2 * (numpy.diag(64**3 / volumes) - 1), rtol=1e-6)

    # The mesh weighs the lag l by the integral of W(x) A(x / h - l), with A the interpolating
    # function of Deslauriers and Dubuc, and the lags of Poisson points are independent.
    A = numpy.array([1.0])
    for _ in range(3):
        A = numpy.convolve(numpy.kron(A, [1, 0])[:-1], numpy.array([-1, 0, 9, 16, 9, 0, -1]) / 16)
    x = numpy.arange(-64, 64)
    along = numpy.array(
        [numpy.interp(x - 8 * n, numpy.arange(-21, 22), A, 0, 0) for n in range(-8, 8)]
    )
    r = numpy.sqrt(x[:, None, None] ** 2 + x[:, None] ** 2 + x**2) / 2
    inside = [(a <= r) & (r < b) for a, b in itertools.pairwise(edges)]
    lags = [numpy.einsum("xyz,ix,jy,kz", W / W.sum(), *[along] * 3, optimize=True) for W in inside]
    lags = numpy.reshape(lags, (3, -1))
    assert_alike(xi.gaussian_cov(nothing), 2 / 200**2 * (16**3 * lags @ lags.T - 1), 0.04)
    assert xi.gaussian_cov(nothing)[1, 1] < 0.8 * counted[1, 1]


RADII, WIDTH = numpy.array([14.0, 24.0]), 4.0
POLES = [(0, 0, 0), (1, 1, 0), (2, 0, 2), (1, 1, 2)]


def triangle_sum(biases, noise):
    """The covariance of those poles times the volume, by quasi-random triangles of wavevectors."""
    scale, r = 0.17, numpy.linspace(0, 50, 501)[1:]
    u, z, angle = qmc.Sobol(6, seed=1).random_base2(16).T.reshape(3, 2, -1)
    length, z, angle = scale * ndtri((1 + u) / 2), 2 * z - 1, 2 * math.pi * angle
    ring = numpy.sqrt(1 - z**2) * [numpy.cos(angle), numpy.sin(angle)]
    k2, k3 = (length * numpy.array([*ring, z])).swapaxes(0, 1)
    density = math.sqrt(2 / math.pi) / scale * numpy.exp(-((length / scale) ** 2) / 2)
    weights = (length**2 / (2 * math.pi**2 * density)).prod(axis=0)
    vectors = numpy.array([-k2 - k3, k2, k3])
    k = numpy.linalg.norm(vectors, axis=1)
    unit, grid = vectors / k[:, None], numpy.linspace(0, k.max(), 800)
    shares = GaussianShell(RADII, WIDTH).profile(r) * 4 * math.pi * r**2 * r[0]
    tables = [shares @ spherical_jn(ell, r[:, None] * grid) for ell in range(3)]
    bessel = numpy.array([[numpy.interp(k, grid, each) for each in table] for table in tables])

    def estimator(i, j):
        """i^(l1 + l2) S over its mean square, times both bins, as [r12 r13 pole, triangle]."""
        c, a, b = (unit[i] * unit[j]).sum(0), unit[i, 2], unit[j, 2]
        shapes = 1 + 0 * c, -3 * c, -5 * (1.5 * a**2 - 0.5), -6 * (1.5 * a * b - 0.5 * c)
        rows = [
            bessel[p[0], :, None, i] * bessel[p[1], :, j] * S
            for p, S in zip(POLES, shapes, strict=True)
        ]
        return numpy.stack(rows, axis=2).reshape(-1, len(c))

    def spectrum(i, j):
        mu = unit[i, 2]
        return (biases[i] + F * mu**2) * (biases[j] + F * mu**2) * power(k[i]) + noise[i][j]

    total = 0
    for order in [(0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)]:
        legs = math.prod(spectrum(i, j) for j, i in enumerate(order))
        total = total + estimator(1, 2) * (weights * legs) @ estimator(*order[1:]).T
    return total / len(weights)


@functools.cache
def zeta(cross=False):
    options = {"window": GaussianShell(RADII, WIDTH), "poles": POLES, "method": "direct"}
    return Multipole3PCF(
        catalog(box=2000.0), third=catalog(300, 2000.0) if cross else None, **options
    )


@pytest.mark.parametrize("cross", [False, True])
def test_three_point_multipoles(cross):
    a, b = 3000.0, 1000.0 if cross else 3000.0
    biases = (1.5, 1.5, 0.7 if cross else 1.5)
    noise = [[a, a, 0], [a, a, 0], [0, 0, b]] if cross else numpy.full((3, 3), a)
    cov = zeta(cross).gaussian_cov(power, biases, F, nbar=[1 / a, 1 / a, 1 / b], volume=1)
    assert_alike(cov, triangle_sum(biases, noise), 0.02)


def test_poisson_noise_of_sharp_bins():
    """A triangle is counted again from another vertex, if its third side lies in a bin too."""
    result = Multipole3PCF(catalog(box=2000.0), [5, 10, 40, 41], lmax=2, method="direct")
    variance = result.gaussian_cov(nothing, nbar=1e-3, volume=1).diagonal().reshape(3, 3, 3)
    volumes = 4 * math.pi / 3 * numpy.diff([5**3, 10**3, 40**3, 41**3])
    near = numpy.linspace(5, 10, 201)[1::2, None, None]
    far, third = (numpy.linspace(40, 41, 21)[1::2].reshape(shape) for shape in ((-1, 1), -1))
    mu, other = ((near**2 + x**2 - y**2) / (2 * near * x) for x, y in ((far, third), (third, far)))
    share = near**2 * far**2 / (near**2 * far**2).sum() * third * 0.1 / (2 * near * far)
    for ell in range(3):
        again = (2 * ell + 1) * (share * eval_legendre(ell, mu) * eval_legendre(ell, other)).sum()
        expected = (2 * ell + 1) * 1e9 / (volumes[0] * volumes[2]) * (1 + again)
        assert variance[0, 2, ell] == pytest.approx(expected, rel=0.01)


def test_effective_values_of_a_box_and_of_a_survey():
    weights = numpy.random.default_rng(0).uniform(0.2, 2, COUNT)
    box = mocks.catalog(mocks.poisson(COUNT, BOX, 0), BOX, Weight=weights)
    attrs = FilteredCorrelation(box, Nmesh=16, edges=EDGES).attrs
    assert_allclose(attrs["effective_nbar"], weights.sum() ** 2 / (weights**2).sum() / BOX**3)
    assert attrs["effective_volume"] == BOX**3

    # A cube of side 200 whose density n rises along x, with the weights w = 1 / sqrt(n).
    def survey(count):
        position = mocks.poisson(count, 1.0, count)
        position[:, 0] = numpy.sqrt(1 + 8 * position[:, 0]) / 2 - 0.5
        weight = (0.5 + position[:, 0]) ** -0.5
        return mocks.catalog(200 * position + 500, 1, Weight=weight), weight

    (data, weights), (randoms, _) = survey(2000), survey(20000)
    for each in (data, randoms):
        del each.attrs["BoxSize"]
    xi = FilteredCorrelation(data, Nmesh=32, edges=[40, 70], randoms1=randoms, periodic=False)
    mean_square = 13 / 12  # of n, whose mean is 1
    assert xi.attrs["effective_volume"] == pytest.approx(200**3 / mean_square, rel=0.03)
    nbar = 2000 / 1.1 / 200**3 * math.sqrt(mean_square)
    assert_allclose(xi.attrs["effective_nbar"], nbar, rtol=0.03)

    # Poisson pairs: the variance is the sum of squared weights of pairs over their squared sum.
    position = data["Position"].compute()
    distance = numpy.linalg.norm(position[:, None] - position, axis=2)
    pairs = numpy.outer(weights, weights)[(distance >= 40) & (distance < 70)]
    variance = (
        2
        * 1.1**2
        * ((pairs**2).sum() / pairs.sum() ** 2 - (weights**2).sum() ** 2 / weights.sum() ** 4)
    )
    xi.attrs["exact_below"] = 70
    assert xi.gaussian_cov(nothing)[0, 0] == pytest.approx(variance, rel=0.08)


def cube(count, low, high, seed):
    position = numpy.random.default_rng(seed).uniform(low, high, (count, 3))
    return ArrayCatalog({"Position": position})


def test_a_small_survey_within_a_large_one_has_the_errors_of_their_overlap():
    large, small = (
        [cube(n, *limits, n) for n in (count, 10 * count)]
        for count, limits in ((4000, (500, 900)), (1000, (600, 800)))
    )
    for (a, Ra), (b, Rb), order in (large, small, 1), (small, large, -1):
        options = {"second": b, "randoms1": Ra, "randoms2": Rb, "periodic": False}
        attrs = FilteredCorrelation(a, Nmesh=32, edges=[40, 70], **options).attrs
        assert attrs["effective_volume"] == pytest.approx(200**3, rel=0.25)
        densities = numpy.array([4000 / 400**3, 1000 / 200**3]) / 1.1
        assert_allclose(attrs["effective_nbar"], densities[::order], rtol=0.25)


def test_the_edge_correction_of_a_slab_raises_the_noise_of_zeta():
    """Counting alone would give 0.6 of the scatter, which 40 mocks know to 5% in all."""
    low, high, poles = [1000, -150, -150], [1035, 150, 150], [(0, 0, 0), (2, 0, 2), (2, 2, 0)]
    options = {"poles": poles, "periodic": False, "method": "direct"}
    results = [
        Multipole3PCF(
            cube(800, low, high, n), [12, 20, 28], randoms=cube(3000, low, high, 99 + n), **options
        )
        for n in range(40)
    ]
    scatter = numpy.std([each.poles["zeta"] for each in results], axis=0, ddof=1).ravel()
    ratio = scatter / numpy.sqrt(results[0].gaussian_cov(nothing).diagonal())
    assert ratio.mean() == pytest.approx(1, abs=0.2)


def test_it_survives_saving_and_scales_with_the_volume(tmp_path):
    xi = FilteredCorrelation(catalog(), Nmesh=16, edges=EDGES)
    xi.save(tmp_path / "xi.json")
    loaded = FilteredCorrelation.load(tmp_path / "xi.json")
    assert_allclose(loaded.gaussian_cov(power, volume=2 * BOX**3), xi.gaussian_cov(power) / 2)
    for name in ("effective_nbar", "effective_volume", "shared_noise", "edge_factors"):
        del loaded.attrs[name]  # as in a file of the first release
    assert_allclose(loaded.gaussian_cov(power), xi.gaussian_cov(power))
    loaded.attrs["randoms"] = True
    with pytest.raises(ValueError, match="pass nbar= and volume="):
        loaded.gaussian_cov(power)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nbar": 0}, "nbar must be positive"),
        ({"volume": -1}, "volume"),
        ({"b1": [1, 2]}, "3 for the vertices"),
        ({"table": "wp"}, "table"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        zeta().gaussian_cov(power, **options)


def test_plots_draw_it():
    xi = FilteredCorrelation(catalog(), Nmesh=16, edges=EDGES, poles=[2, 0])
    cov = xi.gaussian_cov(power, table="poles")
    for ax in (
        xi.plot(Figure().subplots(), table="poles", cov=cov),
        Ensemble([xi], "poles").plot(Figure().subplots(), cov=cov),
    ):
        assert_allclose(drawn(ax)[1], xi.poles["r"] ** 2 * numpy.sqrt(cov.diagonal()[:3]))
    with pytest.raises(ValueError, match=r"shape \(3, 3\)"):
        xi.plot(Figure().subplots(), cov=cov)

    cov = zeta().gaussian_cov(power)
    ax = zeta().plot(Figure().subplots(), pole=(2, 0, 2), r12=24, cov=cov)
    sigma = numpy.sqrt(cov.diagonal()).reshape(2, 2, 4)[1, :, 2]
    assert_allclose(drawn(ax)[1], sigma * (24 * RADII) ** 2 / 100**4)
    with pytest.raises(ValueError, match="no error bars"):
        zeta().plot(Figure().subplots(), cov=cov)


def test_fit_bias_uses_it():
    result, spectrum = copy.copy(zeta()), mocks.wiggly_power
    cov = result.gaussian_cov(spectrum, 1.8, F, nbar=1e-3)

    def model(b1, b2):
        return result.predict(spectrum, b1, b2, f=F)["zeta"].ravel()

    # The pseudo-inverse counts each repeated number once.
    weights, random = numpy.linalg.pinv(cov, 1e-9), numpy.random.default_rng(2)
    data = model(1.8, -0.5) + random.multivariate_normal(numpy.zeros(16), cov, method="eigh")
    result.poles["zeta"] = data.reshape(2, 2, 4)
    fit = fit_bias(result, spectrum, f=F, cov=cov)
    best = model(fit.b1, fit.b2)
    slopes = (
        numpy.array([model(fit.b1 + 1e-6, fit.b2), model(fit.b1, fit.b2 + 1e-6)]) - best
    ) / 1e-6
    assert_allclose(fit.cov, numpy.linalg.inv(slopes @ weights @ slopes.T), rtol=1e-3)
    assert_allclose(fit.cov @ slopes @ weights @ (data - best), 0, atol=1e-5)
    assert fit.chi2 == pytest.approx((data - best) @ weights @ (data - best), rel=1e-3)
    assert fit.dof == 3 + 3 + 4 + 3 - 2 and abs(fit.b1 - 1.8) < 3 * fit.b1_error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("b1", [0, 0.4])
@pytest.mark.parametrize("case", CASES)
def test_the_scatter_of_mocks(case, b1):
    """With 300 mocks, a ratio of sigmas varies by 0.04, and a correlation by 0.06."""
    for ratio, difference in compare(CASES[case], b1, 300).values():
        assert abs(ratio.mean() - 1) < 0.1 and abs(ratio - 1).max() < 0.2
        assert numpy.sqrt(numpy.mean(difference**2)) < 0.1
