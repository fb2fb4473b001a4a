import functools
import importlib
import re
import runpy

import numpy
import pytest
from matplotlib.image import imread
from nbodykit.cosmology import ZeldovichPower
from numpy.testing import assert_allclose

from tests import mocks
from tests.analysis import fakes
from tests.ranks import ROOT, mpirun
from tests.recipes import job


@pytest.fixture(scope="module")
def on_two_ranks(launched):
    """The folder of the figures, and by recipe what all ranks printed."""
    folder, (first, second), _ = launched("2 ranks, slow", "recipes.job:on_ranks")
    return folder, {name: first[name] + second[name] for name in first}


@pytest.mark.slow
def test_quickstart(on_two_ranks):
    """scripts/check_wheel.py runs it too, on one rank."""
    folder, text = on_two_ranks[0], on_two_ranks[1]["quickstart"]
    xi, q = (numpy.loadtxt(part.splitlines()[1:]) for part in text.split("\n\n"))
    assert xi.shape == (26, 3) and q.shape == (20, 3)
    assert (xi[:, 2] > 0).all() and (q[:, 2] > 0).all()
    assert abs(xi[0, 1] - 0.107) < 3 * xi[0, 2]  # linear theory at 22.7 Mpc/h
    assert imread(folder / "quickstart.png").std() > 0.05


@pytest.mark.slow
def test_the_quickstarts_theory_is_that_of_its_mock(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = runpy.run_path(str(ROOT / "recipes" / "quickstart.py"))
    q, power, bias = names["q"], names["power"], [names[each] for each in ("b1", "b2", "bs2")]

    def pulls(*bias):
        return abs(q.corr["Q"] - q.predict(power, *bias)["Q"]) / q.corr["Q_error"]

    assert pulls(*bias).max() < 3 < pulls(bias[0]).max()


def numbers(text):
    return numpy.array(re.findall(r"-?\d+\.\d+|\bnan\b", text), float)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs a recipe at a tiny size. They share one cache of mocks."""
    folder = tmp_path_factory.mktemp("recipes")
    tiny = "--particles", 32, "--steps", 3, "--smallest-halo", 2, "--cache", folder / "mocks"

    def run(name, *flags, mocks=True, ranks=1, **constants):
        flags = (*tiny, "--BoxSize", 240, "--Nmesh", 32, *flags) if mocks else flags
        if ranks == 1:
            text = job.run(name, folder, *flags, **constants)
        else:
            text = mpirun(ranks, ROOT / "recipes" / f"{name}.py", *flags, cwd=folder).stdout
        assert imread(folder / f"{name}.png").std() > 0.05
        assert text.count("Wrote") == 1
        return text

    return run


def test_windows(run):
    run("windows", mocks=False)


# The recipes that take long are run in brief, at sizes too small for the physics of the slow tests.
SMALLEST = "--particles", 24, "--steps", 2, "--BoxSize", 180, "--Nmesh", 16
FEWEST = "--modes", 3, "--radii", 12, "--sampling", 0.05
TWO_TERMS = functools.partial(ZeldovichPower, nmax=1)  # of a series that has 33


@pytest.mark.parametrize(
    ("name", "rows", "column"),
    [pytest.param("binning", 24, 0, marks=pytest.mark.slow), ("linear_bias", 9, -1)],
)
def test_xi_of_simulations_in_brief(name, rows, column, run):
    text = run(name, *SMALLEST, "--realizations", 2, ZeldovichPower=TWO_TERMS)
    table = [line for line in text.splitlines() if re.match(r".* a = | +\d0 ", line)]
    assert len(table) == rows and numpy.isfinite(numbers(table[0])[column])


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Six small catalogs of matter, and of halos that are half of its objects."""
    folder = tmp_path_factory.mktemp("catalogs")
    for seed in range(6):
        numpy.save(folder / f"matter{seed}.npy", matter := mocks.thomas(20, 20, 15, 180, seed))
        numpy.save(folder / f"halos{seed}.npy", matter[::2])
    return {kind: sorted(folder.glob(f"{kind}*")) for kind in ("matter", "halos")}


def test_matter_q_in_brief(run, files):
    flags = "--matter", files["matter"][0], *SMALLEST[4:], *FEWEST
    rows = [line for line in run("matter_q", *flags, mocks=False).splitlines() if "unfil" in line]
    assert len(rows) == 4 and numpy.isfinite(numbers("".join(rows))).all()


def test_halo_q_in_brief(run, files):
    flags = "--matter", *files["matter"], "--halos", *files["halos"], *SMALLEST[4:], *FEWEST
    fits = [line for line in run("halo_q", *flags, mocks=False).splitlines() if "b2 =" in line]
    assert ["bs2" in line for line in fits] == [False, True] * 2


def test_the_tidal_fit_finds_known_biases(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "recipes")
    q, power = fakes.q(), mocks.wiggly_power
    shared = numpy.random.default_rng(0).normal(size=(4, *q.corr.shape))  # cosmic variance
    Q_m = fakes.ensemble(q, "Q", q.predict(power)["Q"] + shared)
    Q_h = fakes.ensemble(q, "Q", q.predict(power, 2, 0.5, -0.7)["Q"] + shared / 2)
    bias, errors, model, left = importlib.import_module("halo_q").fit_tidal(Q_h, Q_m, 2, power)
    assert_allclose([bias, errors], [[0.5, -0.7], [0, 0]], atol=1e-8)
    assert_allclose(model["Q"], Q_h.mean["Q"])
    assert 0 < left < 1


@pytest.mark.slow
def test_bao_multipoles_in_brief(run):
    flags = "--pairs", 2, "--sampling", 0.01, "--BoxSize", 300, "--Nmesh", 12
    sides = {"R12": numpy.array([24, 32]), "R13": numpy.array([72, 79])}
    rows = numbers(run("bao_multipoles", *flags, mocks=False, **sides)).reshape(-1, 5)
    assert list(rows[:, 0]) == [72, 79] and numpy.isfinite(rows).all()


def amplitudes(run, *flags, **constants):
    """Those of the recipe of the quadrupoles, and their errors."""
    text = run("quadrupoles", *flags, mocks=False, **constants)
    return numbers(text.partition("apart")[2]).reshape(3, 2).T


@pytest.mark.slow
def test_quadrupoles_in_brief(run, tmp_path):
    flags = "--pairs", 2, "--particles", 12, "--steps", 1, "--BoxSize", 200, "--cache", tmp_path
    ratios, errors = amplitudes(run, *flags, EDGES=numpy.array([20, 30, 40, 50]))
    assert numpy.isfinite(ratios).all() and (errors > 0).all()
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.slow
def test_quadrupoles(run, tmp_path):
    flags = "--pairs", 2, "--particles", 56, "--steps", 3, "--BoxSize", 448, "--cache", tmp_path
    ratios, _ = amplitudes(run, *flags, EDGES=numpy.arange(20, 61, 10))
    # They are a tenth below tree level, and each would be zero without the velocities.
    assert_allclose(ratios[[0, 2]], 0.85, atol=0.2)


def test_handedness_in_brief(run):
    flags = "--BoxSize", 200, "--Nmesh", 8, "--realizations", 4, "--share", 0.5
    sides = {"ARMS": numpy.diag([2, 3, 4]), "EDGES": [1.9, 2.1, 3.1, 4.1], "POLES": [(1, 1, 1)]}
    text = run("handedness", *flags, mocks=False, **sides)
    planted, _, control, sigma, _ = numbers(text)
    assert planted > 20 * max(control, 1) and sigma < 3


def test_the_poles_of_the_handedness_are_odd(monkeypatch):
    """An even pole is not zero without a handedness, so the control would fail."""
    monkeypatch.syspath_prepend(ROOT / "recipes")
    assert all(sum(pole) % 2 for pole in importlib.import_module("handedness").POLES)


@pytest.mark.slow
def test_handedness(run):
    _, planted, _, control, by_chance = numbers(run("handedness", mocks=False))
    assert planted > 6 and control < 2.5 and 1.5 < by_chance < 4


def test_the_fit_of_the_bao_scale_finds_a_known_dilation(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "recipes")
    recipe, r = importlib.import_module("bao_scale"), numpy.arange(52.0, 150, 8)

    def peak(alpha):
        return 1e-3 * numpy.exp(-(((alpha * r - 105) / 12) ** 2) / 2)

    models, sigma = [peak(each) for each in recipe.ALPHAS], 2e-4
    xi = 3 * peak(0.95) + 1e-3 - 0.1 / r + 20 / r**2
    alpha, error, chi2, curve = recipe.fit(r, xi, sigma**2 * numpy.eye(len(r)), models)
    assert alpha == pytest.approx(0.95) and chi2 < 1e-9
    assert_allclose(curve, xi)
    slopes = numpy.array([3e6 * (peak(0.950001) - peak(0.95)), peak(0.95), r**0, 1 / r, r**-2])
    assert error == pytest.approx(sigma * numpy.linalg.norm(numpy.linalg.pinv(slopes)[:, 0]), 0.15)


@pytest.mark.slow
def test_bao_scale(run):
    text = run("bao_scale", "--mocks", 4, "--BoxSize", 1200, "--Nmesh", 128, mocks=False)
    alpha, error, _, truth = numbers(text)[-4:]
    assert abs(alpha - truth) < 3 * error < 0.08 and truth < 0.96


@pytest.mark.slow
def test_binning(run):
    rows = [line for line in run("binning", "--realizations", 2).splitlines() if "a = " in line]
    xi = [numbers(row[38:])[0] for row in rows]
    assert len(xi) == 24
    assert 0.03 < xi[0] < 0.08  # linear theory has 0.055 at 25 Mpc/h
    assert xi[0] > xi[1] > xi[2] > xi[3]


@pytest.mark.slow
def test_linear_bias(run):
    text = run("linear_bias", "--realizations", 6)
    b1 = [numbers(line)[0] for line in text.splitlines() if line.split()[:1] == ["40"]]
    assert len(b1) == 3 and min(b1) > 1


TRIANGLES = "--realizations", 6, "--modes", 3, "--radii", 12, "--sampling", 0.3


@pytest.mark.slow
def test_matter_q(run):
    rows = [
        line for line in run("matter_q", *TRIANGLES, ranks=2).splitlines() if "unfiltered" in line
    ]
    assert len(rows) == 4
    _, filtered, _, unfiltered, _ = numbers(rows[0])
    assert filtered < unfiltered


@pytest.mark.slow
def test_halo_q(run):
    text = run("halo_q", *TRIANGLES, ranks=2)
    assert text.count("simulating seed 1 ") <= 1  # it reads each mock four times
    fits = [line for line in text.splitlines() if "b2 =" in line]
    assert ["bs2" in line for line in fits] == [False, True] * 2
    assert numpy.isfinite(numbers("".join(fits))).all()


@pytest.mark.slow
def test_convergence_on_a_users_file(on_two_ranks):
    folder, text = on_two_ranks[0], on_two_ranks[1]["convergence"]
    assert imread(folder / "convergence.png").std() > 0.05 and text.count("Wrote") == 1
    assert f"{len(numpy.loadtxt(folder / 'halos.csv', delimiter=','))} halos" in text
    errors = [numbers(line)[0] for line in text.splitlines() if "quadrature" in line]
    assert errors[2] < errors[0] / 2


SMALL_BOX = "--BoxSize", 400, "--Nmesh", 64
on_one_rank_and_two = pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])


def test_redshift_space(run):
    _, _, xi2, error, kaiser = numbers(run("redshift_space", *SMALL_BOX, mocks=False))[5:10]
    assert 1.2 * kaiser < xi2 < -3 * error  # random motions weaken it


@on_one_rank_and_two
def test_survey(run, ranks):
    r, xi0, error, xi2, _ = numbers(run("survey", *SMALL_BOX, mocks=False, ranks=ranks))[:5]
    assert 20 < r < 30 and xi0 > 3 * error and xi2 < 0


@on_one_rank_and_two
def test_survey_triangles(run, ranks):
    rows = numbers(run("survey_triangles", *SMALL_BOX, mocks=False, ranks=ranks)).reshape(-1, 4)
    _, survey, error, box = rows.T
    # Over seeds, so small a survey differs from its box by an rms of 0.06 at most, at all angles.
    assert (error > 0).all() and (abs(survey - box) < 3 * 0.06).all()
    assert numpy.corrcoef(survey, box)[0, 1] > 0.95


@pytest.mark.slow
def test_bao_multipoles(run):
    flags = "--pairs", 2, "--sampling", 0.1, "--BoxSize", 400, "--Nmesh", 32
    rows = numbers(run("bao_multipoles", *flags, mocks=False)).reshape(-1, 5)
    r13, measured, error, theory, smooth = rows.T
    assert 80 < r13[abs(theory - smooth).argmax()] < 130
    assert 1 / 3 < numpy.linalg.norm(measured - theory) / numpy.linalg.norm(error) < 3


def test_marked(run):
    _, _, peaks = numbers(run("marked", *SMALL_BOX, mocks=False)).reshape(-1, 3).T
    assert peaks[0] > 1.1 and abs(peaks[-1] - 1) < 0.02


def test_density_pdf(run):
    text = run("density_pdf", "--BoxSize", 400, "--Nmesh", 60, mocks=False)
    _, count, raw, variance, linear, *_ = numpy.loadtxt(text.splitlines()[1:4]).T
    assert_allclose(raw - variance, 1 / count, rtol=0.03)
    assert_allclose(variance, linear, rtol=0.35)  # the box holds few independent spheres
