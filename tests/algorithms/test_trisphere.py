import itertools

import numpy
import pytest
from numpy.polynomial.legendre import legval
from numpy.testing import assert_allclose, assert_array_equal

from nbodykit_hermes import DaubechiesMesh, Gaussian, ResolutionWarning, TopHat, TriSphere3PCF
from nbodykit_hermes.harmonics._primaries import LatticePrimaries
from nbodykit_hermes.harmonics._sampling import sample
from nbodykit_hermes.triplets import _mesh
from tests import mocks
from tests.reference import exact

BOX = numpy.array([150.0, 160.0, 170.0])
POINTS = mocks.thomas(500, 8, 5, BOX, seed=1)
_random = numpy.random.default_rng(2)
MARKS = {
    "Weight": _random.lognormal(0, 0.5, len(POINTS)),
    "Value": _random.normal(1.3, 0.5, len(POINTS)),
}
# With five cells in a top-hat's radius, the mesh moves about this share of counts across its edge.
MESH_ERROR = 0.005
# For tests of something else than accuracy, which are quicker on a coarse mesh.
coarse = pytest.mark.filterwarnings("ignore:cells of")
unchecked = pytest.mark.usefixtures("unchecked")


@pytest.fixture(scope="module")
def mesh():
    return DaubechiesMesh(mocks.catalog(POINTS, BOX), 96)


def measure(source, r12, r13, filters, **options):
    spheres = 3 if filters[0] else 2
    return TriSphere3PCF(source, r12, r13, 8, filter=filters, spheres=spheres, **options)


def counted(result, points, box=BOX, weight=None, value=None):
    filters = [each and (type(each).__name__.lower(), each.r) for each in result.filters]
    return exact.Points(points, box, numpy.min(box) / 2, weight, value).three_point(
        *(result.attrs[name] for name in ("r12", "r13", "theta")),
        filters,
        result.attrs["lmax"] + 10,
        jitters=8,
    )


CASES = {
    "two top-hats": (10, 15, (None, TopHat(5), TopHat(5)), {}),
    "three top-hats": (10, 15, (TopHat(5),) * 3, {}),
    "all overlap": (6, 6, (TopHat(5),) * 3, {}),
    "center in a sphere": (4, 12, (None, TopHat(6), Gaussian(2.5)), {"Weight": MARKS["Weight"]}),
    "mixed and marked": (12, 8, (Gaussian(3), TopHat(6), Gaussian(2.5)), MARKS),
}

QUICK = {("mixed and marked", "mesh")}  # test_grids.py holds "montecarlo" to the exact sums too


@pytest.mark.parametrize(
    ("case", "method"),
    [
        each if each in QUICK else pytest.param(*each, marks=pytest.mark.slow)
        for each in itertools.product(CASES, ["mesh", "montecarlo"])
    ],
)
@unchecked
def test_against_exact_triplets(case, method):
    r12, r13, filters, columns = CASES[case]
    effort = {"sampling": 16} if method == "mesh" else {"Nrot": 1500}
    cat = mocks.catalog(POINTS, BOX, **columns)
    result = measure(cat, r12, r13, filters, Nmesh=160, method=method, **effort)
    zeta, zeta_H, poles = counted(result, POINTS, BOX, columns.get("Weight"), columns.get("Value"))
    corr = result.corr
    assert_allclose(corr["zeta_H"], zeta_H, rtol=MESH_ERROR)
    # The reference jitters its first vertex too, with about our sampling error.
    sigmas = 4 if filters[0] else 3
    assert corr["Q_sampling_error"].max() < 0.04
    if method == "mesh":
        assert numpy.sqrt(numpy.mean((corr["Q"] - zeta / zeta_H) ** 2)) < 0.02
        zeta = legval(numpy.cos(corr["theta"]), poles[:-10])
    assert (abs(corr["Q"] - zeta / zeta_H) < sigmas * corr["Q_sampling_error"] + MESH_ERROR).all()
    difference = abs(result.poles["zeta"] - poles[:-10])
    assert (difference < 4 * result.poles["zeta_sampling_error"] + MESH_ERROR * poles[0]).all()
    assert_allclose(corr["Q"] * corr["zeta_H"], corr["zeta"])


@pytest.mark.parametrize("method", ["mesh", "montecarlo"])
@unchecked
@pytest.mark.slow
def test_dense_catalog_is_averaged_over_the_volume(method):
    """A thousand children trace a Gaussian about their parent, to 0.3% in this sum."""
    parents = mocks.poisson(150, 100, seed=3)
    random = numpy.random.default_rng(4)
    points = (parents[:, None] + 2 * random.normal(size=(150, 1000, 3))).reshape(-1, 3)
    effort = {"sampling": 4} if method == "mesh" else {"Nrot": 100}
    cat = mocks.catalog(points, 100)
    result = measure(cat, 6, 8, [Gaussian(2)] * 3, Nmesh=96, method=method, **effort)
    assert result.attrs["centers"] == "volume"

    expected = exact.zeta_of_blobs(parents, 100, numpy.hypot(2, 2), 6, 8, result.corr["theta"])
    error = abs(result.corr["zeta"] - expected)
    assert result.corr["zeta_sampling_error"][0] < 0.015 * expected[0]
    assert (error < 3 * result.corr["zeta_sampling_error"] + 0.01 * expected).all()


@unchecked
def test_thomas_process_in_closed_form():
    parents, box, blurs = 20000, 500.0, (2.5, 3.0, 3.5)
    cat = mocks.catalog(mocks.thomas(parents, 5, 3, box, seed=5), box)
    result = measure(cat, 5, 6, [Gaussian(each) for each in blurs], Nmesh=200)
    zeta, zeta_H = mocks.thomas_q(parents, 3, box, (5, 6, result.corr["r23"]), blurs)
    # The scatter of one realization: about 3 / sqrt(parents).
    assert_allclose(result.corr["zeta"], zeta, rtol=0.06)
    assert_allclose(result.corr["zeta_H"], zeta_H, rtol=0.06)


@unchecked
@pytest.mark.slow
def test_montecarlo_converges_on_mesh(mesh):
    filters = None, TopHat(5), TopHat(5)
    quadrature = measure(mesh, 10, 15, filters, sampling=30, lmax=24)
    turned = measure(mesh, 10, 15, filters, method="montecarlo", Nrot=6000)
    running = turned.convergence["Q"]
    assert running.shape == (6000, 8)
    assert_allclose(running[-1], turned.corr["Q"])
    assert quadrature.convergence is None
    # In units of the final error, the distance falls as sqrt(6000 / rotations).
    distance = ((running - quadrature.corr["Q"]) / turned.corr["Q_sampling_error"]) ** 2
    early, late = numpy.sqrt([distance[10:60].mean(), distance[-1].mean()])
    assert late < 1.8
    assert early > 4 * late


@unchecked
def test_convergence_holds_the_mean_of_the_first_rotations(mesh):
    filters = None, TopHat(5), TopHat(5)
    quadrature = measure(mesh, 10, 15, filters)
    turned = measure(mesh, 10, 15, filters, method="montecarlo", Nrot=400)
    running = turned.convergence["Q"]
    assert running.shape == (400, 8) and quadrature.convergence is None
    assert_allclose(running[-1], turned.corr["Q"])
    distance = ((running - quadrature.corr["Q"]) / turned.corr["Q_sampling_error"]) ** 2
    early, late = numpy.sqrt([distance[:4].mean(), distance[-1].mean()])
    assert late < 1.8
    assert early > 4 * late


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "options"),
    [
        (None, {}),
        (TopHat(5), {"sampling": 2.5}),
        (TopHat(5), {"method": "montecarlo", "Nrot": 20}),
    ],
    ids=repr,
)
@unchecked
def test_sampling_error_is_the_scatter_over_seeds(first, options):
    mesh = DaubechiesMesh(mocks.catalog(POINTS, BOX), 54)
    filters = first, TopHat(7), TopHat(7)
    runs = [measure(mesh, 10, 15, filters, seed=seed, **options) for seed in range(50)]
    for table, name in (("corr", "Q"), ("corr", "zeta"), ("poles", "zeta")):
        values, errors = (
            numpy.array([getattr(run, table)[column] for run in runs])
            for column in (name, f"{name}_sampling_error")
        )
        ratio = numpy.sqrt((errors**2).mean(axis=0)) / values.std(axis=0, ddof=1)
        print(f"{table} {name}: reported / scatter from {ratio.min():.2f} to {ratio.max():.2f}")
        assert ratio.min() > 1 / 1.5 and ratio.max() < 1.5


@unchecked
@pytest.mark.slow
def test_sampling_error_finds_one_dominant_cluster():
    cluster = 200 + 8 * numpy.random.default_rng(6).normal(size=(4000, 3))
    points = numpy.vstack([mocks.poisson(200_000, 500, seed=7), cluster])
    mesh = DaubechiesMesh(mocks.catalog(points, 500), 100)
    options = {"filter": TopHat(12), "spheres": 2, "sampling": 0.3}
    runs = [TriSphere3PCF(mesh, 15, 20, [0.0], seed=seed, **options).corr for seed in range(12)]
    scatter = numpy.std([run["zeta"] for run in runs], ddof=1)
    ratios = numpy.array([run["zeta_sampling_error"] for run in runs]) / scatter
    assert ratios.min() > 0.3 and ratios.max() < 3  # in every run, not just on average


@pytest.mark.parametrize("first", [None, pytest.param(TopHat(5), marks=pytest.mark.slow)], ids=repr)
@unchecked
def test_sampling_error_falls_as_the_square_root(first, mesh):
    filters = first, TopHat(5), TopHat(5)
    low, high = (measure(mesh, 10, 15, filters, sampling=each).poles for each in (1, 9))
    ratio = low["zeta_sampling_error"] / high["zeta_sampling_error"]
    assert ratio.mean() == pytest.approx(3, rel=0.2)


@pytest.mark.parametrize(
    ("r12", "r13", "first", "weighted"),
    [
        pytest.param(20, 40, None, False, marks=pytest.mark.slow),
        pytest.param(8, 8, None, False, marks=pytest.mark.slow),
        (3, 7, None, True),
        pytest.param(8, 8, TopHat(6), False, marks=pytest.mark.slow),
        pytest.param(3, 5, Gaussian(4), True, marks=pytest.mark.slow),
    ],
)
@unchecked
def test_poisson_points_have_no_zeta(r12, r13, first, weighted):
    """Where spheres overlap, one object at two vertices would add 0.1 to 1."""
    samples = []
    for seed in range(12):
        weight = numpy.random.default_rng(seed).uniform(1 - 0.8 * weighted, 1, 8000)
        cat = mocks.catalog(mocks.poisson(8000, 150, seed=100 + seed), 150, Weight=weight)
        result = measure(cat, r12, r13, (first, TopHat(6), TopHat(6)), Nmesh=64, seed=seed)
        samples.append(result.corr["zeta"])
    error = numpy.std(samples, axis=0, ddof=1) / numpy.sqrt(len(samples))
    assert error.max() < 0.005
    assert abs(numpy.mean(samples, axis=0) / error).max() < 4  # Student's t: 1 in 500


@pytest.mark.filterwarnings("ignore:zeta_H is")
@pytest.mark.parametrize("centers", ["objects", "volume"])
@unchecked
def test_mesh_takes_away_coincident_objects(centers, monkeypatch):
    """With three objects in a sphere, those at several vertices would add far more than 3%."""
    if centers == "volume":
        monkeypatch.setattr(_mesh, "lattice_spacing", lambda *_: 1e3)
        lattice = _mesh.LatticePrimaries
        monkeypatch.setattr(_mesh, "LatticePrimaries", lambda a, _, *b: lattice(a, 1.5, *b))
    points, filters = mocks.thomas(40, 4, 2, 48, seed=8), (TopHat(5),) * 3
    cat = mocks.catalog(points, 48)
    result = measure(cat, 4, 5, filters, Nmesh=40, sampling=1 if centers == "volume" else 8)
    assert result.attrs["centers"] == centers
    expected = measure(cat, 4, 5, filters, method="direct", sampling=16).corr["zeta"]
    assert_allclose(result.corr["zeta"], expected, atol=0.03 * expected.max())


@unchecked
@pytest.mark.filterwarnings("ignore:zeta_H is")
def test_mesh_is_the_direct_sum_for_five_objects():
    """Dividing each term by its own distinct triplets moves zeta by 2 / ((N - 1) (N - 2)) = 1/6."""
    cat, filters = mocks.catalog(mocks.poisson(5, 40, seed=2), 40), (None, TopHat(10), TopHat(10))
    ours = measure(cat, 7, 12, filters, Nmesh=32, sampling=30).corr
    expected = measure(cat, 7, 12, filters, method="direct").corr["zeta"]
    assert ours["zeta_sampling_error"].max() < 0.03
    assert (abs(ours["zeta"] - expected) < 4 * ours["zeta_sampling_error"]).all()


@unchecked
@pytest.mark.filterwarnings("ignore:zeta_H is")
def test_shot_noise_at_the_edges_of_spheres_on_a_coarse_mesh():
    """An object's counts in two spheres vary together with its place in a cell, which adds 0.3."""
    cat, filters = mocks.catalog(mocks.poisson(4000, 200, seed=0), 200), (TopHat(5),) * 3
    ours, expected = (
        measure(cat, 5, 5, filters, sampling=2, **options).corr
        for options in ({"Nmesh": 48}, {"method": "direct"})
    )
    error = numpy.hypot(ours["zeta_sampling_error"], expected["zeta_sampling_error"])
    assert error.max() < 0.025
    assert (abs(ours["zeta"] - expected["zeta"]) < 4 * error).all()


def test_sampling_error_of_a_known_variance():
    """Each tile adds a number of unit variance to each of 4000 sums, in each of two draws."""
    domain = DaubechiesMesh(mocks.catalog(POINTS, BOX), 8)._domain
    primaries = LatticePrimaries(domain, 30, seed=0)

    def noise(batch):
        return numpy.random.default_rng([batch.tile, batch.draw]).normal(size=(1, 4000))

    deviations = sample(primaries, noise, (4000,), 2, False).deviations
    expected = primaries.tiles.prod() / 2
    # The number of repeats of each tile is random too, by about 1% in all.
    assert (deviations**2).sum(axis=0).mean() == pytest.approx(expected, rel=0.03)


@unchecked
@pytest.mark.slow
def test_shot_noise_cancels_where_two_spheres_coincide():
    """The mean of delta_2 delta_3 is 1.2 at theta = 0, with a cusp that is sharpest for db1."""
    options = {"filter": TopHat(5), "spheres": 2, "Nmesh": 48, "wavelet": "db1"}
    options.update(method="montecarlo", Nrot=50, lmax=0)
    catalogs = (mocks.catalog(mocks.poisson(5000, 150, seed), 150) for seed in range(25))
    zeta = [TriSphere3PCF(cat, 20, 20, [0.0], **options).corr["zeta"] for cat in catalogs]
    error = numpy.std(zeta, ddof=1) / 5
    assert abs(numpy.mean(zeta)) < 3 * error < 0.006


@unchecked
def test_angles_sides_and_multipoles(mesh):
    result = TriSphere3PCF(mesh, 9, 12, filter=TopHat(5))
    assert_allclose(result.corr["theta"], numpy.linspace(0, numpy.pi, 20))
    assert result.filters == (TopHat(5),) * 3
    chosen = TriSphere3PCF(mesh, 9, 12, [0, numpy.pi / 2, numpy.pi], filter=TopHat(5))
    assert_allclose(chosen.corr["r23"], [3, 15, 21])
    assert_allclose(chosen.corr["zeta"], legval([1, 0, -1], result.poles["zeta"]), rtol=1e-5)
    assert_array_equal(result.poles["ell"], range(result.attrs["lmax"] + 1))


@coarse
def test_warnings(mesh):
    rough = DaubechiesMesh(mocks.catalog(POINTS, BOX), 20)
    with pytest.warns(ResolutionWarning, match=r"^cells of.*method='direct'") as caught:
        TriSphere3PCF(rough, 4, 10, filter=TopHat(4), spheres=2)
    with pytest.warns(ResolutionWarning, match="Use lmax=14") as more:
        TriSphere3PCF(mesh, 10, 15, filter=TopHat(5), lmax=4)
    assert caught[0].filename == more[0].filename == __file__


@pytest.mark.parametrize("show", [False, True])
@coarse
def test_progress_bar(show, mesh, capsys):
    TriSphere3PCF(mesh, 10, 15, filter=TopHat(5), show_progress=show)
    assert ("triangles: 100%" in capsys.readouterr().err) == show


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"r12": -1}, "r12 must be greater than 0"),
        ({"r13": [30, 20]}, "r13 must be in increasing order"),
        ({"r13": [20, 30], "filter": TopHat([4, 5])}, "2 radii, but r12 has 1"),
        ({"periodic": False}, "randoms"),
        ({"method": "direct", "Nmesh": 96}, "leave Nmesh out"),
        ({"method": "direct", "spheres": 2, "sampling": 2}, "leave sampling out"),
        ({"jackknife": 1}, "jackknife must be at least 2"),
        ({"r13": 70}, "half the periodic box"),
        ({"theta": [0, 90]}, "radians"),
        ({"theta": 1}, "count of angles"),
        ({"filter": None}, "needs a filter"),
        ({"filter": Gaussian(20)}, "meet across"),
        ({"filter": [TopHat(5)] * 2}, "sequence of 3"),
        ({"filter": [TopHat(5)] * 3, "spheres": 2}, "first vertex is not filtered"),
        ({"spheres": 4}, "spheres must be"),
        ({"method": "fft"}, "method must be"),
        ({"Nrot": 100}, "belongs to method='montecarlo'"),
        ({"Nrot": 100, "sampling": 2, "method": "montecarlo"}, "only one"),
        ({"sampling": 0}, "sampling must be"),
        ({"lmax": 1000}, "above the limit"),
        ({"seed": None}, "seed must be an integer"),
    ],
)
def test_refuses_bad_arguments(arguments, message, mesh):
    with pytest.raises((TypeError, ValueError), match=message):
        TriSphere3PCF(mesh, **{"r12": 10, "r13": 15, "filter": TopHat(5), **arguments})


def test_refuses_sources_that_it_would_misread(mesh):
    with pytest.raises(ValueError, match="unfiltered"):
        TriSphere3PCF(mesh.filtered(TopHat(5)), 10, 15, filter=TopHat(5))
    with pytest.raises(ValueError, match="at least 3 objects"):
        TriSphere3PCF(mocks.catalog(POINTS[:2], BOX), 10, 15, filter=TopHat(9), Nmesh=48)
