"""Multipole4PCF against sums over quadruplets, and against catalogs whose answer is known."""

import itertools
import pickle
from pathlib import Path

import numpy
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation

from nbodykit_hermes import Ensemble, GaussianShell, Multipole4PCF, ResolutionWarning, Shell, Sphere
from nbodykit_hermes.catalog._regions import Regions
from nbodykit_hermes.errors import _quadruplets as errors
from nbodykit_hermes.quadruplets._sums import QuadrupletProduct
from tests import mocks
from tests.reference import quadruplets as reference
from tests.reference.multipoles import sharp
from tests.reference.pairs import amplitude, rms
from tests.reference.triplets import Sample

BOX, EDGES = 64.0, [3, 8, 12, 16]
POLES = [(1, 1, 1), (0, 0, 0), (2, 1, 2), (0, 2, 2), (2, 1, 1), (1, 3, 2), (3, 3, 3)]
SAVED = Path(__file__).parent / "saved" / "v1-four-point.json"


def small(seed, parents=6, offset=0):
    """A catalog with weights and marks, and the same for the reference."""
    position = mocks.thomas(parents, 8, 5, BOX, seed) + offset
    weight, value = numpy.random.default_rng(seed).uniform(0.3, 2, (2, len(position)))
    return mocks.catalog(position, BOX, Weight=weight, Value=value), Sample(position, weight, value)


def uniform(count, seed, offset=0):
    position = mocks.poisson(count, BOX, seed) + offset
    weight = numpy.random.default_rng(seed).uniform(0.5, 1.5, count)
    return mocks.catalog(position, BOX, Weight=weight), Sample(position, weight)


def assert_same(ours, expected, tolerance=1e-6):
    assert_allclose(ours, expected, rtol=0, atol=tolerance * abs(expected).max())


def whole(table):
    return table["zeta"] + table["zeta_disconnected"]


def is_odd(table):
    return (table["l1"] + table["l2"] + table["l3"]) % 2 == 1


def poisson_sigma(count, box, edges):
    in_bin = count / box**3 * 4 / 3 * numpy.pi * numpy.diff(numpy.power(edges, 3.0))
    products = numpy.prod(list(itertools.combinations(in_bin, 3)), axis=1, keepdims=True)
    return numpy.sqrt((4 * numpy.pi) ** 3 / (count * products))


def test_all_sixteen_terms_against_quadruplets():
    (cat, data), (shifted, other), edges = small(1, 2), small(1, 2, offset=2), [2, 6, 9, 12, 15]
    other, poles = Sample(other.position, other.weight), POLES[:4]
    expected = sum(
        (-data.mean) ** each.count(other) * reference.quadruplets(each, sharp(edges), poles, BOX)
        for each in itertools.product([data, other], repeat=4)
    )
    for dtype, tolerance in (("f8", 1e-9), ("f4", 2e-5)):
        result = Multipole4PCF(cat, edges, poles=poles, shifted=shifted, dtype=dtype)
        assert_same(whole(result.poles), reference.stored(expected, poles), tolerance)
    table, r = result.poles, Shell(edges[:-1], edges[1:]).r
    assert table.dims == ["bins", "pole"] and result.attrs["method"] == "direct"
    assert_array_equal(numpy.transpose([table[name][2] for name in ("l1", "l2", "l3")]), poles)
    radii = numpy.transpose([table[name][:, 1] for name in ("r12", "r13", "r14")])
    assert_array_equal(radii, list(itertools.combinations(r, 3)))


def test_odd_poles_of_a_box_are_exact():
    (cat, data), poles = small(2), [(1, 1, 1), (2, 3, 4), (4, 4, 3)]
    expected = reference.quadruplets([data] * 4, sharp(EDGES), poles, BOX).imag
    for asked in (poles, [*poles, (0, 0, 0)]):
        table = Multipole4PCF(cat, EDGES, poles=asked, dtype="f8").poles
        assert_same(table["zeta"][:, :3], expected, 1e-9)
        for name in ("zeta_disconnected", "zeta_sampling_error", "zeta_mesh_error"):
            assert not table[name][:, :3].any()


def test_even_poles_of_a_box_against_another_lattice():
    (cat, data), poles = small(3, 10), reference.all_poles(2, False)
    grid = reference.grid(28, BOX)
    expected = reference.Estimator(data, None, None, sharp(EDGES), 2, BOX, grid=grid)(poles)
    table = Multipole4PCF(cat, EDGES, 2, dtype="f8", sampling=2).poles
    assert_array_equal(numpy.transpose([table[name][0] for name in ("l1", "l2", "l3")]), poles)
    assert rms(table["zeta_sampling_error"]) < 0.03 * rms(table["zeta"])
    assert rms((table["zeta"] - expected[0]) / table["zeta_sampling_error"]) < 2
    assert_same(table["zeta_disconnected"], expected[1], 0.01)


def test_smooth_bins():
    (cat, data), window = small(4), GaussianShell([4, 9.5, 15], 0.6)
    table = Multipole4PCF(cat, window=window, poles=[(1, 2, 2)], dtype="f8").poles
    expected = reference.Estimator(data, data, None, window.profile, 2, BOX)
    sums = expected.counts([[(data, 1)]] * 4, (1, 2, 2), (0, 1, 2)) * reference.symbols((1, 2, 2))
    assert_allclose(table["zeta"], (4 * numpy.pi) ** 3 * sums.sum().imag, 1e-5)


@pytest.mark.parametrize(
    ("los", "shift", "lmax"),
    [
        ("local", False, 0),
        ("fixed", True, 0),
        pytest.param("local", False, 1, marks=pytest.mark.slow),
    ],
)
def test_survey_and_its_jackknife_against_the_reference(los, shift, lmax, monkeypatch):
    offset, edges, made = numpy.array([30, -20, 10]), [8, 14, 18, 21], []
    (cat, data), (randoms, R) = small(5, 10, offset), uniform(300 + 200 * lmax, 6, offset)
    shifted, S = uniform(100, 7, offset) if shift else (None, R)
    split = Regions.split
    monkeypatch.setattr(Regions, "split", lambda *given: made.append(split(*given)) or made[0])
    options = {"randoms": randoms, "shifted": shifted, "periodic": False, "los": los}
    odd = lmax > 0
    result = Multipole4PCF(cat, edges, lmax, odd=odd, dtype="f8", jackknife=3, **options)

    poles = reference.all_poles(lmax + 2, odd)
    wanted = [poles.index(tuple(each)) for each in result.attrs["poles"]]
    estimator = reference.Estimator(data, S, R, sharp(edges), lmax + 2, None, los == "local")
    for name, values in zip(("zeta", "zeta_disconnected"), estimator(poles), strict=True):
        assert_same(result.poles[name], values[:, wanted])
    assert not result.poles["zeta_sampling_error"].any()

    # Without a region, each catalog is scaled to the weight of the plain randoms that are left.
    estimator.chosen = lambda x: made[0].labels(x) != 1
    left = {s: numpy.average(estimator.chosen(s.position), weights=s.weight) for s in (data, S, R)}
    kept = estimator.chosen(data.position)
    mean = data.mass[kept].sum() / data.weight[kept].sum()
    estimator.factors = left[R] / left[data], -mean * left[R] / left[S]
    for name, values in zip(("zeta", "zeta_disconnected"), estimator(poles), strict=True):
        assert_same(result.jackknife[name][1], values[:, wanted])
    assert_allclose(result.cov().diagonal(), result.poles["zeta_error"].ravel() ** 2)


CORNERS = numpy.array([[0, 0, 0], [4, 0, 0], [-2, 7, 0], [1, -3, 11.0]])


def tetrahedra(hands, box=1000.0):
    """Turned copies of `CORNERS` that lie far apart; a hand of -1 gives the mirror image."""
    centers = (numpy.indices([6] * 3).reshape(3, -1).T[: len(hands)] + 0.5) * box / 6
    turns = Rotation.random(len(hands), random_state=0).as_matrix() * hands[:, None, None]
    return mocks.catalog((centers[:, None] + CORNERS @ turns).reshape(-1, 3), box)


def test_rigid_tetrahedra_and_their_mirror_images():
    edges, hands = numpy.array([3.5, 5, 8, 12]), numpy.ones(200)
    right, left, mixed = (
        Multipole4PCF(tetrahedra(each), edges, 3, odd=True, dtype="f8").poles
        for each in (hands, -hands, hands * (-1) ** numpy.arange(200))
    )
    # Only the first corner has one neighbor in each bin.
    poles, in_bins = reference.all_poles(3, True), 4 / 3 * numpy.pi * numpy.diff(edges**3) / 1e9
    P = numpy.array([reference.P(pole, *CORNERS[1:]).conj() for pole in poles])
    scale = (4 * numpy.pi) ** 3 * 200 / (800 * 799 * 798 * 797) / in_bins.prod()
    expected, odd = scale * reference.stored(P, poles), is_odd(right)[0]
    assert_same(right["zeta"][0, odd], expected[odd], 1e-9)
    assert_same(
        whole(right)[0], expected, 0.01
    )  # the terms with randoms are of the order n V = 0.004
    assert right["zeta"][0, poles.index((1, 1, 1))] > 0 < numpy.linalg.det(CORNERS[1:])
    assert_same(left["zeta"][0], right["zeta"][0] * (-1) ** odd, 2e-3)
    assert abs(mixed["zeta"][0, odd]).max() < 1e-9 * abs(expected).max()


def test_poisson_points_and_their_errors():
    box, edges, count = 200.0, numpy.linspace(5, 30, 6), 8000
    cat, sigma = mocks.catalog(mocks.poisson(count, box, 0), box), poisson_sigma(count, box, edges)
    table = Multipole4PCF(cat, edges, 3, odd=True, jackknife=27).poles
    other, even = Multipole4PCF(cat, edges, 3, odd=True, seed=1).poles, ~is_odd(table)
    pulls, scatter = table["zeta"] / sigma, table["zeta_sampling_error"] / sigma
    moves = (other["zeta"] - table["zeta"]) / sigma / 2**0.5
    assert abs(pulls.mean()) < 0.2 and 0.88 < rms(pulls) < 1.17  # of 340 values
    assert 0.9 < rms(table["zeta_error"] / sigma) < 1.15
    assert rms(moves[even]) < 0.4 and 0.7 < rms(moves[even]) / rms(scatter[even]) < 1.15
    assert abs(moves[~even]).max() < 1e-4


def gaussian_power(k, mu):
    return 200 * (1 + 2 * mu**2) ** 2 * numpy.exp(-((3 * k) ** 2))


def gaussian_field(seed, position, box, axis=2):
    """A Gaussian field with that spectrum, as the marks 1 + delta of some points."""
    side = int(box / 2)
    k = numpy.array(numpy.meshgrid(*[numpy.fft.fftfreq(side, 1 / numpy.pi)] * 3, indexing="ij"))
    size = numpy.linalg.norm(k, axis=0)
    modes = numpy.fft.fftn(numpy.random.default_rng(seed).normal(size=[side] * 3)) * (size > 0)
    modes *= numpy.sqrt(gaussian_power(size, k[axis] / size.clip(1e-9)) / 8)
    delta = map_coordinates(numpy.fft.ifftn(modes).real, position.T / 2, mode="grid-wrap")
    return mocks.catalog(position, box, Value=1 + delta)


@pytest.mark.parametrize("count", [4, pytest.param(24, marks=pytest.mark.slow)])
def test_gaussian_field_is_disconnected_as_predicted(count):
    box, edges = 160.0, [2, 6, 9, 12]
    cats = (gaussian_field(n, mocks.poisson(30000, box, n), box, n % 3) for n in range(count))
    ensemble = Ensemble(Multipole4PCF(cat, edges, 2, seed=n) for n, cat in enumerate(cats))
    theory = ensemble.predict(lambda k: gaussian_power(k, 0), f=2)
    mean, model = ensemble.mean, theory["zeta_disconnected"]
    error = ensemble.std["zeta"] / count**0.5
    assert rms(mean["zeta"]) < 2 * rms(error) < 0.25 * rms(model)
    assert_allclose(amplitude(mean["zeta_disconnected"], model), 1, atol=0.25 / count**0.5)
    # These poles come from the quadrupole of xi alone.
    coupled = (mean["l1"] * mean["l2"] * mean["l3"]) > 0
    fit = amplitude(mean["zeta_disconnected"][coupled], model[coupled])
    assert_allclose(fit, 1, atol=0.4 / count**0.5)
    assert numpy.isnan(theory["zeta"]).all() and "connected" in theory.attrs["note"]
    with pytest.raises(ValueError, match="theory does not give zeta"):
        ensemble.chi2(theory)


def test_real_space_prediction_against_a_closed_form():
    r, width = numpy.array([4.0, 7, 11]), 5.0
    result = Multipole4PCF(small(1)[0], window=Shell(r - 0.01, r + 0.01), poles=POLES, sampling=0.1)
    table = result.predict(lambda k: (2 * numpy.pi * width**2) ** 1.5 * gaussian(k * width), b1=2)
    mu, weights = numpy.polynomial.legendre.leggauss(30)
    # xi is a Gaussian, and P of (0, l, l) is (-1)^l sqrt(2 l + 1) P_l / (4 pi)^1.5.
    far = [
        gaussian(numpy.sqrt(a**2 + b**2 - 2 * a * b * mu) / width)
        for a, b in (r[1:], r[::2], r[:2])
    ]
    terms = 16 * (4 * numpy.pi) ** 1.5 * gaussian(r / width)[:, None] * far * weights / 2
    expected = [0, terms.sum(), 0, 5**0.5 * terms[0] @ (1.5 * mu**2 - 0.5), 0, 0, 0]
    assert_allclose(table["zeta_disconnected"][0], expected, rtol=1e-4, atol=1e-10)


def gaussian(x):
    return numpy.exp(-(x**2) / 2)


MESH_CASES = {
    "poisson": lambda: mocks.poisson(6000, 120, 0),
    "loose": lambda: mocks.thomas(2000, 4, 6, 120, 1),
    "compact": lambda: mocks.thomas(1500, 4, 0.5, 120, 1),
}
ON_MESH = {"edges": [4, 9, 15, 21, 27], "lmax": 2, "odd": True}


@pytest.mark.filterwarnings("ignore::nbodykit_hermes.ResolutionWarning")
@pytest.mark.parametrize(
    "name", ["loose", *(pytest.param(x, marks=pytest.mark.slow) for x in ("poisson", "compact"))]
)
def test_the_mesh_and_its_error(name, monkeypatch):
    cat = mocks.catalog(MESH_CASES[name](), 120)
    exact = Multipole4PCF(cat, method="direct", **ON_MESH).poles
    monkeypatch.setattr(errors, "QUICK", -1)  # so that the error comes from a sample
    monkeypatch.setattr(errors, "SHARE_OF_MESH", 0)
    result = Multipole4PCF(cat, method="mesh", Nmesh=60, **ON_MESH)
    mesh, error = result.poles, rms(result.poles["zeta"] - exact["zeta"])
    assert result.attrs["bins_on_mesh"] == [3]
    assert error < {"poisson": 0.9, "loose": 0.5, "compact": 0.4}[name] * rms(
        exact["zeta"]
    )  # mostly noise
    assert 0.6 < rms(mesh["zeta_mesh_error"]) / error < 1.6
    if name == "loose":
        assert_allclose(amplitude(whole(mesh), whole(exact)), 1, atol=0.03)


@pytest.mark.filterwarnings("ignore::nbodykit_hermes.ResolutionWarning")
@pytest.mark.parametrize("masked", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_shot_noise_of_touching_bins_is_taken_from_the_mesh(masked, monkeypatch):
    options = {"edges": [9, 15, 21, 27], "poles": [(0, 1, 1), (1, 1, 0), (0, 2, 2), (2, 2, 0)]}
    cat = mocks.catalog(mocks.thomas(3000, 2, 12, 120, 1), 120)
    if masked:
        x, w = mocks.survey(30000, 0, None, 1)
        r, v = mocks.survey(90000, 0, None, 2)
        cat, randoms = mocks.catalog(x, 400, Weight=w), mocks.catalog(r, 400, Weight=v)
        options.update(edges=[14, 24, 34, 44], randoms=randoms, periodic=False)
    exact, mesh = (Multipole4PCF(cat, method=m, **options).poles for m in ("direct", "mesh"))
    monkeypatch.setattr(QuadrupletProduct, "remove", lambda *given: None)
    noisy = Multipole4PCF(cat, method="mesh", **options).poles
    left, before = (rms(x["zeta_disconnected"] - exact["zeta_disconnected"]) for x in (mesh, noisy))
    assert left < 0.3 * before
    # These exact sums are quick, so the error is the actual difference.
    if not masked:
        assert_same(mesh["zeta_mesh_error"], abs(mesh["zeta"] - exact["zeta"]), 1e-2)


@pytest.mark.filterwarnings("ignore::nbodykit_hermes.ResolutionWarning")
def test_the_shot_noise_of_three_bins_is_that_of_two_times_the_third(monkeypatch):
    seen = []
    monkeypatch.setattr(QuadrupletProduct, "remove", lambda *given: seen.append(given[:2]))
    Multipole4PCF(uniform(200, 0)[0], [7, 10, 13, 16], 2, method="mesh", Nmesh=32, sampling=0.1)
    (product, noise), (E, R) = seen[0], numpy.random.default_rng(0).normal(size=(2, 3, 9, 1))
    traces = numpy.array([product._traces(each, E) for each in (E, R)])
    two = noise.of_two(numpy.array([E, R])[..., 0])
    assert_same(noise.of_three(traces), product.poles.products(E[..., 0], two).sum(axis=0), 1e-12)


def test_a_mesh_that_is_too_coarse_warns():
    cat = mocks.catalog(mocks.thomas(100, 10, 0.3, 120, 1), 120)
    with pytest.warns(ResolutionWarning, match="method='direct'"):
        Multipole4PCF(cat, [14, 18, 22, 26], poles=[(1, 1, 1)], method="mesh", Nmesh=32)


def test_the_sampling_error_of_a_share_of_the_primaries():
    (cat, _), (randoms, _) = small(5, 60), uniform(1500, 6)
    options = {"edges": [6, 10, 13, 16], "lmax": 0, "randoms": randoms}
    whole = Multipole4PCF(cat, **options).poles["zeta"]
    tables = [Multipole4PCF(cat, sampling=0.5, seed=n, **options).poles for n in range(8)]
    moves = rms(numpy.array([each["zeta"] - whole for each in tables]))
    assert 0.6 < moves / rms(numpy.array([each["zeta_sampling_error"] for each in tables])) < 1.5


def test_a_thin_survey_leaves_poles_open():
    flat = [mocks.poisson(count, BOX, count) * [1, 1, 0.02] + 50 for count in (100, 300)]
    cat, randoms = (mocks.catalog(each, BOX) for each in flat)
    with pytest.warns(UserWarning, match=r"are NaN in up to 1 triple"):
        result = Multipole4PCF(cat, EDGES, 1, odd=True, randoms=randoms, periodic=False)
    assert numpy.isnan(result.poles["zeta"][0, -1])


@pytest.fixture(scope="module")
def results():
    options = {"poles": POLES[:4], "jackknife": 2, "sampling": 0.2}
    return [Multipole4PCF(uniform(300, n)[0], [2, *EDGES], **options) for n in range(3)]


def test_saving_and_ensembles(results, tmp_path):
    results[0].save(tmp_path / "one.json")
    Ensemble(results).save(tmp_path / "all.json")
    ensemble = Ensemble.load(tmp_path / "all.json")
    copies = Multipole4PCF.load(tmp_path / "one.json"), pickle.loads(pickle.dumps(results[0]))
    for copy in (*copies, ensemble.results[0]):
        assert_array_equal(copy.poles.data, results[0].poles.data)
        assert_array_equal(copy.cov("zeta_disconnected"), results[0].cov("zeta_disconnected"))
        assert str(copy) == str(results[0])
    assert_allclose(ensemble.mean["zeta"], numpy.mean([x.poles["zeta"] for x in results], axis=0))
    for name in ("r14", "l3"):
        assert_array_equal(ensemble.std[name], results[0].poles[name])
    assert ensemble.cov().shape == results[0].cov().shape == (16, 16)


def test_a_saved_file_opens():
    result = Multipole4PCF.load(SAVED)
    expected = reference.quadruplets([small(2)[1]] * 4, sharp(EDGES), POLES[:1], BOX).imag
    assert_same(result.poles["zeta"][:, :1], expected)
    assert result.cov().shape == (2, 2)


def test_plots(results):
    table, power = results[0].poles, mocks.thomas_power(1e-3, 4)
    scale = table["r12"] * table["r13"] * table["r14"] / 100**3
    ax = results[0].plot(Figure().subplots())
    assert_allclose(ax.containers[2].lines[0].get_ydata(), (scale * table["zeta"])[:, 2])
    for each, shown in ((results[0], table), (ensemble := Ensemble(results), ensemble.mean)):
        ax = each.plot(Figure().subplots(), power, pole=(0, 2, 2))
        assert ax.get_ylabel().startswith("disconnected")
        for line, source in zip(ax.lines, (shown, each.predict(power)), strict=False):
            assert_allclose(line.get_ydata(), (scale * source["zeta_disconnected"])[:, 3])
    with pytest.raises(ValueError, match="no connected part"):
        results[0].plot(ax, power, column="zeta")
    with pytest.raises(ValueError, match="one of those measured"):
        results[0].plot(ax, pole=(4, 4, 4))


def test_progress_bars(capsys):
    Multipole4PCF(small(1)[0], EDGES, poles=[(1, 1, 1)], show_progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"lmax": None, "poles": [(1, 1, 3)]}, ValueError, "does not exist.*from 0 to 2"),
        ({"lmax": None, "poles": [(0, 0, 0)], "odd": True}, ValueError, "only to lmax"),
        ({"lmax": None, "poles": [(1, 1, 1)] * 2}, ValueError, "twice"),
        ({"lmax": None, "poles": [0, 2]}, ValueError, "list of one or more"),
        ({"poles": POLES}, ValueError, "give the multipoles in one way"),
        ({"lmax": 11}, ValueError, "lmax must be at most"),
        ({"lmax": 6, "odd": True, "randoms": uniform(9, 0)[0]}, ValueError, "end them at l = 5"),
        ({"edges": [5, 10, 15]}, ValueError, "three different bins"),
        ({"edges": [5, 10, 15, 20]}, ValueError, "reach around the periodic box"),
        ({"edges": None, "window": Sphere([3, 6, 9])}, ValueError, "overlap"),
        ({"edges": None, "window": GaussianShell([3, 6, 9], 1)}, ValueError, "overlap"),
        ({"edges": numpy.linspace(1, 15, 3000), "lmax": 4}, MemoryError, "fewer bins"),
        ({"method": "mesh", "Nmesh": 20_000}, MemoryError, "lower Nmesh"),
        ({"los": "local"}, ValueError, "periodic=False"),
        ({"los": [0, 0, 1]}, ValueError, "'fixed', which serves any axis"),
        ({"sampling": 1e-9}, ValueError, "raise sampling"),
        ({"sampling": 1e9}, MemoryError, "lower sampling"),
        ({"periodic": False}, ValueError, "randoms"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        Multipole4PCF(small(1)[0], **{"edges": EDGES, "lmax": 2, **options})
