"""Files and pickles that a release wrote, with saved/write.py, open whole and still work."""

import json
import pickle
from pathlib import Path

import numpy
import pytest
from matplotlib.figure import Figure
from nbodykit.binned_statistic import BinnedStatistic
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import nbodykit_hermes as hermes
from nbodykit_hermes import Gaussian, TopHat, dropin, theory
from tests import mocks

SAVED = Path(__file__).parent / "saved" / "v1"
EXPECTED = json.loads((SAVED / "expected.json").read_text())
POWER = mocks.wiggly_power


def files(*prefixes):
    names = (name for name in EXPECTED if name.startswith(prefixes))
    return [path.name for name in names for path in sorted(SAVED.glob(f"{name}.*"))]


def opened(file):
    path = SAVED / file
    if path.suffix == ".pickle":
        return pickle.loads(path.read_bytes())
    if file.startswith("table"):
        return BinnedStatistic.from_json(path)
    module = dropin if file.startswith("dropin") else hermes
    return getattr(module, EXPECTED[path.stem]["class"]).load(path)


def assert_holds(value, expected, where):
    """Everything that is expected is there, to the last bit. There may be more."""
    if isinstance(expected, dict):
        for key, each in expected.items():
            if key == "columns":
                part = {name: value[name] for name in value.variables}
            else:
                part = value[key] if isinstance(value, dict) else getattr(value, key)
            assert_holds(part, each, f"{where}.{key}")
    elif isinstance(expected, list):
        for n, pair in enumerate(zip(value, expected, strict=True)):
            assert_holds(*pair, f"{where}[{n}]")
    else:
        assert_equal(value, expected, where)


@pytest.mark.parametrize("file", files(""))
def test_opens_whole(file):
    expected, result = EXPECTED[Path(file).stem], opened(file)
    if file.startswith("table"):
        assert isinstance(result, BinnedStatistic)
    else:
        assert type(result).__name__ == expected["class"]
        assert type(result).__module__.startswith("nbodykit_hermes")
    assert_holds(result, expected["contents"], file)


@pytest.mark.parametrize("file", files("xi", "q", "cells", "ensemble", "dropin"))
def test_pickles_and_saves_again(file, tmp_path):
    result, contents = opened(file), EXPECTED[Path(file).stem]["contents"]
    assert_holds(pickle.loads(pickle.dumps(result)), contents, file)
    if file.endswith(".json") or not file.startswith("dropin"):  # theirs lose their comm
        result.save(tmp_path / "again.json")
        assert_holds(type(result).load(tmp_path / "again.json"), contents, file)


@pytest.mark.parametrize(
    ("name", "table", "column"),
    [
        ("xi", "corr", "corr"),
        ("xi-wedges", "poles", "corr_2"),
        ("xi-projected", "wp", "corr"),
        ("q", "corr", "Q"),
        ("q", "poles", "zeta"),
        ("cells", "moments", "cumulant"),
        ("cells", "pdf", "pdf"),
        ("ensemble-xi", "mean", "corr_2"),
    ],
)
def test_mesh_errors_are_unknown(name, table, column):
    for suffix in ("json", "pickle"):
        assert numpy.isnan(getattr(opened(f"{name}.{suffix}"), table)[f"{column}_mesh_error"]).all()


def drawn(ax):
    return [line.get_ydata() for line in ax.lines] + [
        each.get_array() for each in ax.collections if each.get_array() is not None
    ]


@pytest.mark.parametrize("file", files("xi", "q", "cells", "ensemble"))
def test_prints_and_plots(file):
    result = opened(file)
    for text in (str(result), repr(result), result._repr_html_()):
        assert type(result).__name__ in text
    if file.startswith("q-grid"):
        result = result.pick(6, 4)
    ax = Figure().subplots()
    result.plot(ax)
    assert any(numpy.any(each) for each in drawn(ax))
    if file.startswith("q"):
        assert_array_equal(drawn(ax)[0], result.corr["Q"])


SHELLS = hermes.Shell([10, 20], [20, 30])
WINDOWS = {
    "xi": (SHELLS, None),
    "xi-cross": (SHELLS, None),
    "xi-ordinary-mesh": (SHELLS, None),
    "xi-wedges": (SHELLS, None),
    "xi-survey": (hermes.Shell([40, 60], [60, 80]), None),
    "xi-filtered": (hermes.GaussianShell([10, 20], 2), (None, TopHat(8))),
    "xi-filtered-mesh": (hermes.ThinShell([0, 10]), Gaussian(4)),
    "xi-axial": (hermes.Cylinder([12, 20], [10, 15]), None),
}


@pytest.mark.parametrize("file", [each for each in files("xi") if Path(each).stem in WINDOWS])
def test_xi_predicts_with_its_own_windows_and_filters(file):
    result = opened(file)
    expected = 4 * theory.correlation(POWER, *WINDOWS[Path(file).stem])
    prediction = result.predict(POWER, b1=2, mesh=False)
    assert prediction.shape == result.corr.shape
    assert_allclose(prediction["corr"].T - expected.T, 0, atol=1e-3 * expected.min())


@pytest.mark.parametrize("file", files("xi-projected"))
def test_wp_is_predicted_with_the_mesh(file):
    """Each ring is the difference of two cylinders, and db2 loses under 1% of so wide a bin."""
    rp = numpy.array([1, 5, 30])
    inside = theory.correlation(POWER, hermes.Cylinder(rp, 2))[:, 0] * rp**2
    expected = 4 * numpy.diff(inside) / numpy.diff(rp**2)
    assert_allclose(opened(file).predict(POWER, table="wp")["corr"], expected, rtol=0.01)


@pytest.mark.parametrize(
    ("name", "sides", "filter", "spheres"),
    [
        ("q", (10, 20), Gaussian(6), 3),
        ("q-montecarlo", (10, 20), Gaussian(6), 3),
        ("q-direct", (10, 20), TopHat(8), 2),
        ("q-survey", (20, 30), TopHat(20), 2),
    ],
)
def test_q_predicts_with_its_own_triangles_and_filters(name, sides, filter, spheres):
    results = opened(f"{name}.json"), opened(f"{name}.pickle")
    lmax = len(results[0].poles["ell"]) - 1
    expected = theory.three_point_poles(POWER, *sides, lmax, filter, spheres)["zeta"]
    for result in results:
        assert_allclose(result.predict(POWER, table="poles")["zeta"], expected)


@pytest.mark.parametrize("file", ["cells.json", "cells.pickle"])
def test_cells_predict_with_their_own_filter(file):
    variance = theory.cell_variance(POWER, TopHat(14))
    assert opened(file).predict(POWER)["cumulant"][1] == pytest.approx(variance)


@pytest.mark.parametrize("suffix", ["json", "pickle"])
def test_covariances(suffix):
    def columns(contents, table):
        return contents[table]["columns"]

    for name, column in [("xi-wedges", "corr"), ("xi-survey", "corr"), ("q", "Q")]:
        rows = numpy.reshape(columns(EXPECTED[name]["contents"], "jackknife")[column], (2, -1))
        assert_allclose(opened(f"{name}.{suffix}").cov(column), numpy.cov(rows.T) / 2)
    rows = [columns(each, "corr")["Q"] for each in EXPECTED["ensemble-q"]["contents"]["results"]]
    assert_allclose(opened(f"ensemble-q.{suffix}").cov(), numpy.cov(rows, rowvar=False))


def test_old_results_join_new_ones():
    cat = mocks.catalog(mocks.thomas(200, 10, 5, 100, seed=2), 100)
    new = hermes.FilteredCorrelation(cat, Nmesh=32, dr=10, rmin=10, rmax=35)
    mean = (new.corr["corr"] + EXPECTED["xi"]["contents"]["corr"]["columns"]["corr"]) / 2
    for results in ([new, opened("xi.json")], [opened("xi.pickle"), new]):
        assert_allclose(hermes.Ensemble(results).mean["corr"], mean)


def test_fit_prints_and_is_a_theory():
    fit, expected = opened("fit.pickle"), EXPECTED["fit"]["contents"]
    assert f"b1 = {expected['b1']:.3f} +- {expected['b1_error']:.3f}" in repr(fit)
    ax = opened("ensemble-q.json").plot(Figure().subplots(), fit.model)
    assert expected["model"]["columns"]["Q"] in [list(each) for each in drawn(ax)]


def test_windows_and_filters():
    *shapes, custom = opened("shapes.pickle")
    r, axial = [10, 20], (hermes.Ring, hermes.Disk, hermes.CylinderShell, hermes.Cylinder)
    assert shapes == [
        *(TopHat(5), Gaussian(5), TopHat(r), hermes.ThinShell(r), hermes.Sphere(r)),
        *(hermes.GaussianShell(r, 2), hermes.SmoothedShell(r, 2), SHELLS),
        *(kind(r, [3, 4, 5]) for kind in axial),
    ]
    sphere = 3 * (numpy.sin(2) - 2 * numpy.cos(2)) / 2**3
    assert custom.fourier(0.1)[0] == pytest.approx(sphere, abs=1e-4)
