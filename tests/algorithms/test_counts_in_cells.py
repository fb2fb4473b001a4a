import itertools
import math
import pickle
import re
import warnings
from functools import cache
from pathlib import Path

import numpy
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy.spatial import cKDTree
from scipy.stats import qmc

from nbodykit_hermes import (
    CountsInCells,
    DaubechiesMesh,
    Ensemble,
    Gaussian,
    ResolutionWarning,
    TopHat,
    theory,
)
from nbodykit_hermes.catalog._tracer import Tracer
from nbodykit_hermes.cells._fields import CellFields
from nbodykit_hermes.errors import _cells
from nbodykit_hermes.estimators._moments import cumulants
from nbodykit_hermes.mesh._fields import Fields
from tests import mocks

pytestmark = pytest.mark.filterwarnings("ignore:the PDF is of smoothed")
coarse = pytest.mark.filterwarnings("ignore:cells of")

BOX, R = 96, 6
SHARE = 4 / 3 * math.pi * (R / BOX) ** 3
GRID = (numpy.indices((67,) * 3).reshape(3, -1).T + 0.3) * BOX / 67
CLUSTERS = {"sparse": (500, 4, 1.5), "dense": (500, 40, 1.5), "tight": (1500, 8, 0.3)}
SAVED = Path(__file__).parent / "saved" / "v1-cells.json"


@cache
def clusters(name):
    if name == "poisson":
        return mocks.poisson(5000, BOX, 1)
    if name == "lattice":  # with a spacing of R, as in the initial conditions of a simulation
        lattice = R * numpy.indices((BOX // R,) * 3).reshape(3, -1).T
        return numpy.random.default_rng(1).normal(lattice, 0.05 * R) % BOX
    return mocks.thomas(*CLUSTERS[name], BOX, seed=1)


def counts(points, centers):
    return cKDTree(points, boxsize=BOX).query_ball_point(centers % BOX, R, return_length=True)


@cache
def grid_counts(name):
    return counts(clusters(name), GRID)


def falling(count, total):
    """For n = 0 to 4, the n-tuples of distinct objects in each cell over the expected number."""
    steps = [(count - n) / ((total - n) * SHARE) for n in range(4)]
    return numpy.cumprod([numpy.ones(len(count)), *steps], axis=0)


def literal(count, total, mean):
    raw = [((count / mean) ** n).mean() for n in range(1, 5)]
    return raw, falling(count, total)[1:].mean(axis=1)


def connected(m1, m2, m3, m4):
    fourth = m4 - 4 * m1 * m3 - 3 * m2**2 + 12 * m1**2 * m2 - 6 * m1**4
    return numpy.array([m1, m2 - m1**2, m3 - 3 * m1 * m2 + 2 * m1**3, fourth])


def literal_columns(count, total, mean, edges):
    """The columns of `moments` and of `pdf`, from integer counts."""
    raw, distinct = literal(count, total, mean)
    kappa, below = connected(*distinct), (count[:, None] / mean < edges).mean(axis=0)
    moments = {"moment": distinct, "raw_moment": raw, "S": kappa / kappa[1] ** numpy.arange(4)}
    moments.update(cumulant=kappa, raw_cumulant=connected(*raw))
    return moments, {"pdf": numpy.diff(below) / numpy.diff(edges), "cdf": below[1:]}


def error_ratio(table, column, exact):
    """The rms of the estimated error over that of the true one."""
    norm = numpy.linalg.norm
    return norm(table[f"{column}_mesh_error"]) / norm(table[column] - exact)


@coarse
@pytest.mark.parametrize(("name", "cells"), list(itertools.product(CLUSTERS, [3, 4, 6])))
def test_moments_are_those_of_literal_counts(name, cells):
    N = len(clusters(name))
    raw, distinct = literal(grid_counts(name), N, N * SHARE)
    measured = CountsInCells(mocks.catalog(clusters(name), BOX), TopHat(R), cells * BOX // R)
    assert_allclose(measured.moments["raw_moment"], raw, rtol=0.02)
    assert_allclose(measured.moments["moment"], distinct, rtol=0.02)
    _, m2, m3, _ = distinct
    assert measured.variance == pytest.approx(m2 - 1, rel=0.02)
    assert_allclose(measured.S3, (m3 - 3 * m2 + 2) / (m2 - 1) ** 2, rtol=0.03)
    if name == "dense":  # in the others, the fourth cumulant is a small difference of moments
        kappa = connected(*distinct)
        assert_allclose(measured.moments["cumulant"], kappa, rtol=0.03)
        assert_allclose(measured.moments["raw_cumulant"], connected(*raw), rtol=0.03)
        assert_allclose(measured.S4, kappa[3] / kappa[1] ** 3, rtol=0.03)


@coarse
@pytest.mark.parametrize("name", ["sparse", "tight", "poisson", "lattice"])
def test_mesh_error_is_the_distance_from_literal_counts(name):
    # On so coarse a mesh, these errors stand above the noise of the reference's own grid.
    N, cells = len(clusters(name)), CountsInCells(mocks.catalog(clusters(name), BOX), TopHat(R), 32)
    exact = literal_columns(grid_counts(name), N, N * SHARE, cells.attrs["edges"])
    for table, columns in zip((cells.moments, cells.pdf), exact, strict=True):
        for column, values in columns.items():
            if (name, column) != ("poisson", "S"):  # which is zero over zero
                assert 1 / 2 < error_ratio(table, column, values) < 2, column


@coarse
def test_mesh_error_about_objects(monkeypatch):
    points = clusters("tight")
    N, cat = len(points), mocks.catalog(points, BOX)
    cells = CountsInCells(cat, TopHat(R), 32, centers="objects")
    exact = literal_columns(counts(points, points) - 1, N - 1, N * SHARE, cells.attrs["edges"])
    for table, columns in zip((cells.moments, cells.pdf), exact, strict=True):
        for column, values in columns.items():  # every cell of so few is counted again
            true = abs(table[column] - values)
            assert_allclose(table[f"{column}_mesh_error"], true, rtol=1e-4, atol=1e-8)
    monkeypatch.setattr(_cells, "FEWEST", N // 4)
    sampled = CountsInCells(cat, TopHat(R), 32, centers="objects").moments
    assert 0.8 < error_ratio(sampled, "moment", exact[0]["moment"]) < 1.25


@coarse
def test_the_noise_of_the_sample_is_taken_out(monkeypatch):
    # In narrow bins of the PDF, the errors of the cells are independent. A quarter of the cells
    # gives sqrt(4) times the true error as it is, and about 1.6 times without its own noise.
    cat, edges = mocks.catalog(clusters("poisson"), BOX), numpy.linspace(0.5, 2, 1000)
    options = {"filter": Gaussian(4), "Nmesh": 32, "edges": edges, "centers": "objects"}
    true = CountsInCells(cat, **options).pdf["pdf_mesh_error"]
    monkeypatch.setattr(_cells.Recount, "_chance", lambda _, x: numpy.full(len(x), 1 / 4))
    monkeypatch.setattr(_cells.Recount, "_affordable", lambda _: (1 / 4, 1))
    sampled = CountsInCells(cat, **options).pdf["pdf_mesh_error"]
    assert 1 < numpy.linalg.norm(sampled) / numpy.linalg.norm(true) < 1.9


@coarse
def test_cells_do_not_keep_step_with_a_lattice():
    # Every second node would put the cells one spacing apart, and the mean off by several percent.
    cat = mocks.catalog(numpy.indices((64,) * 3).reshape(3, -1).T * BOX / 64, BOX)
    assert CountsInCells(cat, TopHat(3), 128).moments["moment"][0] == pytest.approx(1, abs=0.003)


def test_the_warning_names_a_mesh_that_would_do():
    points = clusters("dense")
    cat, N = mocks.catalog(points, BOX), len(points)
    with pytest.warns(ResolutionWarning, match=r"^cells of 6 .* cumulant of order") as caught:
        CountsInCells(cat, TopHat(R), 16)
    Nmesh = int(re.search(r"Use Nmesh=(\d+)", str(caught.pop(ResolutionWarning).message))[1])
    assert Nmesh <= 160
    with warnings.catch_warnings():
        warnings.simplefilter("error", ResolutionWarning)
        cumulant = CountsInCells(cat, TopHat(R), Nmesh).moments["cumulant"]
    assert_allclose(cumulant, connected(*literal(grid_counts("dense"), N, N * SHARE)[1]), rtol=0.01)


def test_errors_under_the_poisson_noise_draw_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ResolutionWarning)
        table = CountsInCells(mocks.catalog(clusters("poisson"), BOX), TopHat(R), 48).moments
    assert (table["cumulant_mesh_error"] > 0.01 * abs(table["cumulant"])).any()


# The few centers of one sparse catalog leave a scatter of 2% in the fourth moment.
@coarse
@pytest.mark.parametrize(
    ("name", "catalogs"), [pytest.param("sparse", 16, marks=pytest.mark.slow), ("dense", 1)]
)
def test_conditional_moments_leave_the_center_out(name, catalogs):
    ratios = []
    for seed in range(1, 1 + catalogs):
        points = mocks.thomas(*CLUSTERS[name], BOX, seed)
        exact = literal(counts(points, points) - 1, len(points) - 1, len(points) * SHARE)
        table = CountsInCells(mocks.catalog(points, BOX), TopHat(R), 64, centers="objects").moments
        ratios.append(numpy.divide([table["raw_moment"], table["moment"]], exact))
    assert_allclose(numpy.mean(ratios, axis=0), 1, rtol=0.02)


@pytest.mark.parametrize(
    "wavelet",
    [
        pytest.param("db1", marks=pytest.mark.slow),
        "db2",
        pytest.param("db4", marks=pytest.mark.slow),
    ],
)
def test_an_object_is_taken_out_of_its_own_cell_exactly(wavelet):
    random = numpy.random.default_rng(0)
    lattice = 32 * numpy.indices((3, 3, 3)).reshape(3, -1).T
    points, weight = lattice + random.random((27, 3)) * 2, random.random(27) + 0.5
    cat = mocks.catalog(points, BOX, Weight=weight)
    mesh = DaubechiesMesh(cat, 48, wavelet=wavelet, dtype="f8")
    tracer, projected = Tracer(mesh._catalog), Fields(mesh._domain, mesh._basis)
    fields = CellFields(tracer, projected, TopHat(R), "objects", 0, None, 0)
    assert fields.read(points).density.min() > 10
    alone = fields.read(points, weight / weight.sum())
    assert_allclose(alone.density, 0, atol=1e-6)
    assert_allclose(alone.distinct[:, 0], [1, -1, 1, -1, 1], atol=1e-3)


@coarse
def test_weights_and_values_against_sums_over_objects():
    random = numpy.random.default_rng(2)
    points = mocks.thomas(300, 4, 2, BOX, seed=2)
    weight, value = random.uniform(0.3, 2, (2, len(points)))
    cat = mocks.catalog(points, BOX, Weight=weight, Value=1e15 * value)
    trees = (cKDTree(each, boxsize=BOX) for each in (GRID, points))
    pairs = cKDTree.sparse_distance_matrix(*trees, R, output_type="ndarray")
    u = weight * value / (weight @ value)

    def distinct(p1, p2, p3, p4):
        fourth = p1**4 - 6 * p1**2 * p2 + 3 * p2**2 + 8 * p1 * p3 - 6 * p4
        return numpy.array([p1, p1**2 - p2, p1**3 - 3 * p1 * p2 + 2 * p3, fourth])

    sums = [
        numpy.bincount(pairs["i"], (u[pairs["j"]] / SHARE) ** k, len(GRID)) for k in range(1, 5)
    ]
    expected = distinct(*sums).mean(axis=1) / distinct(*((u**k).sum() for k in range(1, 5)))
    moments = CountsInCells(cat, TopHat(R), 64).moments
    assert_allclose(moments["moment"], expected, rtol=0.02)
    assert_allclose(moments["raw_moment"], [(sums[0] ** n).mean() for n in range(1, 5)], rtol=0.02)
    moments = CountsInCells(cat, TopHat(R), 16).moments
    assert 2 / 3 < error_ratio(moments, "moment", expected) < 3 / 2


@pytest.mark.parametrize("centers", ["volume", "objects"])
def test_gaussian_cells_against_direct_sums(centers):
    points, cell = mocks.thomas(40, 5, 3, 48, seed=3), Gaussian(4)
    N, on_objects = len(points), centers == "objects"
    where = points if on_objects else 2.4 * numpy.indices((20,) * 3).reshape(3, -1).T
    distance = numpy.linalg.norm((where[:, None] - points + 24) % 48 - 24, axis=-1)
    u = 48**3 / N * cell.profile(distance) * (1 - numpy.eye(N) if on_objects else 1)
    sums = numpy.eye(5, 1) * numpy.ones(len(where))
    for each in u.T:  # the elementary symmetric polynomials
        sums[1:] += each * sums[:-1]
    shares = numpy.array([math.comb(N - on_objects, n) / N**n for n in range(1, 5)])
    moments = CountsInCells(mocks.catalog(points, 48), cell, 32, centers=centers).moments
    assert_allclose(moments["moment"], sums[1:].mean(axis=1) / shares, rtol=0.01)
    raw = [(u.sum(axis=1) ** n).mean() for n in range(1, 5)]
    assert_allclose(moments["raw_moment"], raw, rtol=0.01)
    assert 2 / 3 < error_ratio(moments, "raw_moment", raw) < 3 / 2


def test_cumulants_of_a_known_distribution():
    # x = a + c and y = b + c, for Poisson numbers whose every cumulant is 1, 2 and 0.5.
    n = numpy.arange(30)
    a, b, c = numpy.meshgrid(n, n, n, indexing="ij", sparse=True)
    factorial = numpy.cumprod(n.clip(1.0))
    chance = math.exp(-3.5) * 2.0**b * 0.5**c / (factorial[a] * factorial[b] * factorial[c])
    moments = [[(chance * (a + c) ** p * (b + c) ** q).sum() for q in range(5)] for p in range(5)]
    expected = numpy.full((5, 5), 0.5)
    expected[0], expected[:, 0], expected[0, 0] = 2.5, 1.5, 0
    assert_allclose(cumulants(numpy.array(moments)), expected, rtol=1e-6)


@pytest.mark.slow
def test_poisson_points_have_only_shot_noise():
    catalogs = (mocks.catalog(mocks.poisson(1000, BOX, seed), BOX) for seed in range(12))
    ensemble = Ensemble(CountsInCells(each, TopHat(R), 48) for each in catalogs)
    shot_noise = (1000 * SHARE) ** -numpy.arange(4.0)
    for column, expected in {"cumulant": [1, 0, 0, 0], "raw_cumulant": shot_noise}.items():
        error = ensemble.std[column] / 12**0.5
        assert (error < 0.1 * shot_noise).all()
        assert (abs(ensemble.mean[column] - expected) < 3.5 * error + 1e-3).all()


def test_pdf_is_that_of_literal_counts_in_full_cells():
    points = mocks.thomas(600, 100, 5, BOX, seed=4)
    mean = len(points) * SHARE
    edges = (numpy.arange(20, 131, 10) + 0.5) / mean
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cells = CountsInCells(mocks.catalog(points, BOX), TopHat(R), 64, edges=edges)
    density = counts(points, GRID[::3]) / mean
    below = (density[:, None] < edges).mean(axis=0)
    assert_allclose(cells.pdf["cdf"], below[1:], atol=0.006)
    assert_allclose(cells.pdf["pdf"], numpy.diff(below) / numpy.diff(edges), atol=0.02)
    assert_allclose([cells.attrs["below"], 1 - cells.attrs["above"]], below[[0, -1]], atol=0.006)
    assert cells.attrs["mean_count"] == pytest.approx(mean)


@pytest.mark.parametrize("centers", ["volume", "objects"])
def test_pairs_of_cells_against_literal_counts(centers):
    random, edges = numpy.random.default_rng(5), numpy.array([-1, 0.5, 1.5, 3, 30])
    points = mocks.thomas(12, 3000, 11, BOX, seed=5)
    N, on_objects = len(points), centers == "objects"
    first = points if on_objects else GRID[::3]
    steps = random.normal(size=first.shape)
    second = first + 16 * steps / numpy.linalg.norm(steps, axis=1, keepdims=True)
    a, b = counts(points, first) - on_objects, counts(points, second)
    moments = falling(a, N) @ falling(b, N).T / len(a)
    histogram = numpy.histogram2d(a / (N * SHARE), b / (N * SHARE), [edges] * 2, density=True)[0]
    if not on_objects:
        moments, histogram = (moments + moments.T) / 2, (histogram + histogram.T) / 2
    cat = mocks.catalog(points, BOX)
    cells = CountsInCells(cat, TopHat(R), 64, edges=edges, centers=centers, separation=16)
    table, kappa = cells.correlators, cumulants(moments)
    # Both sides draw their directions at random, which leaves noise on the scale of the variances.
    p, q = table["p"], table["q"]
    scale = kappa[2, 0] ** (p / 2) * kappa[0, 2] ** (q / 2)
    assert_allclose(table["cumulant"] / scale, kappa[p, q] / scale, rtol=0.03, atol=0.03)
    assert table["C"][1] == pytest.approx(kappa[2, 1] / kappa[1, 1] / kappa[2, 0], abs=0.04)
    areas = numpy.outer(numpy.diff(edges), numpy.diff(edges))
    assert_allclose(cells.joint["pdf"] * areas, histogram * areas, atol=0.008)


@coarse
def test_correlators_of_a_plane_wave():
    # Evenly spread points of the density 1 + cos(k x) / 2 + cos(2 k x) / 2.
    # A cell's density depends on x alone, and a partner's offset in x is uniform in (-24, 24).
    x, k, random = numpy.linspace(0, BOX, 961), 2 * math.pi / BOX, numpy.random.default_rng(6)
    mass = x + numpy.sin(k * x) / (2 * k) + numpy.sin(2 * k * x) / (4 * k)
    points = qmc.Sobol(3, seed=random).random_base2(16) * BOX
    points[:, 0] = numpy.interp(points[:, 0], mass, x)

    def delta(x):
        waves = ((n * k * 12, numpy.cos(n * k * x) / 2) for n in (1, 2))
        return sum(3 * (math.sin(y) - y * math.cos(y)) / y**3 * wave for y, wave in waves)

    a, b = delta(x[1:, None]), delta(x[1:, None] + 0.24 * (numpy.arange(200) - 99.5))
    xi, variance = (a * b).mean(), (a * a).mean()
    k21, k31 = (a * a * b).mean(), (a**3 * b).mean() - 3 * variance * xi
    k22 = (a * a * b * b).mean() - variance**2 - 2 * xi**2
    kappa = numpy.array([xi, k21, k21, k31, k22, k31])
    table = CountsInCells(mocks.catalog(points, BOX), TopHat(12), 64, separation=24).correlators
    # These points have hardly any shot noise, so the raw columns are those of the wave.
    # The random directions leave a noise of about 1e-4, which is 4% of the small (2, 2).
    assert_allclose(table["raw_cumulant"], kappa, rtol=0.02, atol=2e-4)
    assert_allclose(table["cumulant"], kappa, rtol=0.02, atol=2e-4)
    variance -= 1 / (8 * SHARE * len(points))  # the shot noise that is taken out all the same
    scale = xi * variance ** numpy.array([0, 1, 1, 2, 2, 2])
    assert_allclose(table["C"] * scale, kappa, rtol=0.02, atol=2e-4)


@coarse
def test_mesh_error_of_correlators():
    points, steps = clusters("lattice"), numpy.random.default_rng(8).normal(size=GRID.shape)
    second = counts(points, GRID + 13.5 * steps / numpy.linalg.norm(steps, axis=1, keepdims=True))
    a, b = (falling(each, len(points)) for each in (grid_counts("lattice"), second))
    table = CountsInCells(mocks.catalog(points, BOX), TopHat(R), 24, separation=13.5).correlators
    exact = cumulants(a @ b.T / len(GRID))[table["p"], table["q"]]
    assert 2 / 3 < error_ratio(table, "cumulant", exact) < 3 / 2


@coarse
def test_mesh_error_with_randoms():
    points, randoms = clusters("tight"), mocks.catalog(mocks.poisson(300_000, BOX, 7), BOX)
    N, cat = len(points), mocks.catalog(points, BOX)
    edges = numpy.linspace(-2, 10, 121)
    cells = CountsInCells(cat, TopHat(R), 32, edges=edges, randoms=randoms, completeness=0.5)
    table, mean = cells.moments, 0.1 * cells.pdf["pdf"] @ cells.pdf["density"]
    assert mean == pytest.approx(1, abs=0.015)  # the noise of the randoms adds 0.006
    exact = literal(grid_counts("tight"), N, N * SHARE)[1]
    assert 2 / 3 < error_ratio(table, "cumulant", connected(*exact)) < 3 / 2


@coarse
@pytest.mark.filterwarnings("ignore:a cell holds only")
def test_the_shot_noise_of_few_randoms_is_taken_out():
    # Ten of the subtracted randoms are in a cell, which adds 0.1 to the variance, and -0.01 to the
    # third cumulant. No cell is cut.
    options = {"randoms": mocks.catalog(mocks.poisson(20_000, BOX, 9), BOX), "completeness": 1e-3}
    even = CountsInCells(
        mocks.catalog(mocks.poisson(50_000, BOX, 10), BOX), TopHat(R), 48, **options
    )
    assert (abs(even.moments["cumulant"][1:3]) < [0.01, 0.005]).all()
    N, cat = len(clusters("dense")), mocks.catalog(clusters("dense"), BOX)
    exact = connected(*literal(grid_counts("dense"), N, N * SHARE)[1])
    assert CountsInCells(cat, TopHat(R), 48, **options).variance == pytest.approx(
        exact[1], rel=0.04
    )


def surveyed(*arguments):
    position, weight = mocks.survey(*arguments)
    return mocks.catalog(position, 1, Weight=weight)


@pytest.fixture(scope="module")
def survey():
    randoms = DaubechiesMesh(surveyed(500_000, 0, None, 99), 80, padding=32)

    def measure(count, *arguments, **options):
        options.update(randoms=randoms, periodic=False)
        catalogs = (surveyed(*arguments, seed) for seed in range(count))
        return Ensemble(CountsInCells(each, TopHat(16), **options) for each in catalogs)

    return measure


@pytest.mark.filterwarnings("ignore:cells of")  # unclustered points need no fourth cell
@pytest.mark.parametrize("centers", ["volume", "objects"])
def test_poisson_survey_has_no_cumulants(survey, centers):
    mean = survey(2, 60_000, 0, None, centers=centers).mean
    # The shot noise of the data is 0.05, and that of the randoms 0.012.
    assert (abs(mean["cumulant"] - [1, 0, 0, 0]) < [0.02, 0.004, 0.001, 0.0005]).all()
    assert 0.04 < mean["raw_cumulant"][1] < 0.06


@pytest.mark.slow
def test_masked_thomas_process_has_its_closed_form(survey):
    ensemble, density = survey(8, 6000, 10, (5, 5)), 6000 / (270 * 400 * 300)
    # A cumulant is the integral of the n-th power of the share of a cluster that is in the cell.
    s, k = numpy.linspace(0, 50, 501)[:, None], numpy.linspace(0, 1.5, 1501)
    modes = k**2 * TopHat(16).fourier(k) * numpy.exp(-12.5 * k**2) / (2 * math.pi**2) * k[1]
    inside = numpy.sinc(k * s / math.pi) @ modes
    exact = [0.4 * math.pi * s[:, 0] ** 2 @ inside**n / density ** (n - 1) for n in (2, 3)]
    mean, error = ensemble.mean["cumulant"][1:3], ensemble.std["cumulant"][1:3] / 8**0.5
    assert (error < [0.04, 0.15] * mean).all()
    assert (abs(mean - exact) < 3 * error).all()
    predicted = ensemble.predict(mocks.thomas_power(density, 5))
    assert predicted["cumulant"][1] == pytest.approx(exact[0], rel=1e-3)


def test_completeness_keeps_the_cells_inside():
    data, randoms = (mocks.catalog(mocks.poisson(n, 100, n), 100) for n in (20_000, 400_000))
    for completeness, depth in (0.5, 0), (0.9, 0.608):  # in radii, under a flat face
        cells = CountsInCells(
            data, TopHat(9), 64, randoms=randoms, periodic=False, completeness=completeness
        )
        assert cells.attrs["cells"] * (cells.attrs["BoxSize"] / 64).prod() == pytest.approx(
            (100 - 2 * 9 * depth) ** 3, rel=0.1
        )


def small(seed=1, source=None, **options):
    if source is None:
        source = mocks.catalog(mocks.thomas(50, 40, 9, 100, seed), 100)
    options = {"edges": [0.1, 0.5, 1, 3], "separation": 45, "Nmesh": 24, **options}
    return CountsInCells(source, options.pop("filter", TopHat(15)), **options)


def assert_same(a, b):
    for name in ("moments", "pdf", "joint", "correlators"):
        for column in getattr(a, name).variables:
            assert_array_equal(getattr(a, name)[column], getattr(b, name)[column])


def test_saving_pickling_and_meshes(tmp_path):
    cells = small()
    cells.save(tmp_path / "cells.json")
    mesh = DaubechiesMesh(mocks.catalog(mocks.thomas(50, 40, 9, 100, 1), 100), 24)
    loaded = CountsInCells.load(tmp_path / "cells.json")
    for other in loaded, pickle.loads(pickle.dumps(cells)), small(source=mesh):
        assert_same(cells, other)
        assert_equal(cells.attrs, other.attrs)
    predicted = CountsInCells.load(SAVED).predict(mocks.wiggly_power, 2, 0.5)
    assert predicted["cumulant"][1] == theory.cell_variance(mocks.wiggly_power, TopHat(15), 2)
    assert predicted["S"][2] == theory.cell_skewness(mocks.wiggly_power, TopHat(15), 2, 0.5)


def test_ensembles_and_plots(tmp_path):
    results = [small(seed) for seed in range(3)]
    assert Ensemble(results).mean["S"][2] == pytest.approx(numpy.mean([r.S3 for r in results]))
    for table, column in {"pdf": "pdf", "joint": "pdf", "correlators": "cumulant"}.items():
        Ensemble(results, table).save(tmp_path / "ensemble.json")
        ensemble = Ensemble.load(tmp_path / "ensemble.json")
        assert_array_equal(ensemble.samples()[1], getattr(results[1], table)[column])
        assert ensemble.plot(Figure().subplots(), getattr(results[0], table)).has_data()
    assert_array_equal(
        results[0].plot(Figure().subplots()).lines[0].get_ydata(), results[0].pdf["pdf"]
    )
    ax = results[0].plot(Figure().subplots(), mocks.wiggly_power)
    assert_array_equal(
        ax.lines[1].get_ydata(), results[0].predict(mocks.wiggly_power)["cumulant"][1:]
    )
    with pytest.raises(ValueError, match="differ in centers"):
        Ensemble([results[0], small(centers="objects", Nmesh=28)])
    with pytest.raises(ValueError, match="in every bin"):
        Ensemble(results).chi2(mocks.wiggly_power)
    with pytest.raises(ValueError, match="only centers='volume'"):
        small(centers="objects", Nmesh=28).predict(mocks.wiggly_power)


def test_warnings():
    sparse = mocks.catalog(mocks.poisson(100, 100, 1), 100)
    with pytest.warns(UserWarning, match=r"not of integer ones: a cell holds 1.41"):
        small(source=sparse)
    with pytest.warns(UserWarning, match="randoms, whose noise"):
        small(randoms=mocks.catalog(mocks.poisson(4000, 100, 2), 100))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filter": 8}, "must be TopHat"),
        ({"filter": TopHat(30), "separation": None}, "more than half"),
        ({"separation": 29}, "overlap .* use 30 or more"),
        ({"filter": Gaussian(8)}, "overlap .* use 48 or more"),
        ({"separation": 51}, "at most half"),
        ({"centers": "halos"}, "centers must be one of"),
        ({"edges": 20}, "two or more increasing"),
        ({"edges": [1, 0.5]}, "two or more increasing"),
        ({"completeness": 0.8}, "pass randoms"),
        ({"periodic": False}, "needs randoms"),
        ({"jackknife": 4}, "unexpected keyword"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        small(**options)


def test_bad_sources():
    points = mocks.poisson(1000, 100, 1)
    with pytest.raises(ValueError, match="no clear positive mean"):
        small(source=mocks.catalog(points, 100, Value=(-1.0) ** numpy.arange(1000)))
    with pytest.raises(ValueError, match="unfiltered"):
        small(source=DaubechiesMesh(mocks.catalog(points, 100), 24).filtered(TopHat(9)))
    slab, randoms = (mocks.catalog(mocks.poisson(n, [100, 100, 4], n), 100) for n in (99, 9999))
    with pytest.raises(ValueError, match=r"no cell of .* is complete"):
        small(source=slab, randoms=randoms, periodic=False, Nmesh=48)
