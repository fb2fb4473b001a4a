import sys

import numpy
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from nbodykit_hermes import Ensemble, FilteredCorrelation
from tests import mocks
from tests.analysis import fakes


def drawn(ax):
    """The points, the half-lengths of their error bars, and the last line."""
    points, _, bars = ax.containers[0]
    errors = [numpy.ptp(ends[:, 1]) / 2 for each in bars for ends in each.get_segments()]
    return points.get_ydata(), errors, ax.lines[-1].get_ydata()


def test_q_with_sampling_errors_and_theory():
    q = fakes.q()
    ax = q.plot(Figure().subplots(), mocks.wiggly_power)
    expected = q.corr["Q"], q.corr["Q_sampling_error"], q.predict(mocks.wiggly_power)["Q"]
    assert_allclose(drawn(ax), expected)
    assert "rad" in ax.get_xlabel()
    assert {text.get_text() for text in ax.get_legend().texts} == {"measured", "theory"}


def test_ensemble_of_xi_with_scatter_and_a_table():
    rows = fakes.noise(numpy.random.default_rng(0), 5, 4, 1)
    ensemble, r = fakes.ensemble(fakes.xi(), "corr", rows), fakes.xi().corr["r"]
    table = ensemble.predict(mocks.wiggly_power, b1=2)
    ax = ensemble.plot(Figure().subplots(), {"b1 = 2": table}, unit="kpc", color="red")
    expected = [rows.mean(axis=0), rows.std(axis=0, ddof=1), table["corr"]]
    assert_allclose(drawn(ax), r**2 * expected)
    assert "kpc" in ax.get_xlabel() and "kpc" in ax.get_ylabel()
    assert ax.lines[-1].get_color() == "red"


def test_multipoles_on_new_axes():
    assert_allclose(drawn(Ensemble([fakes.q()], "poles").plot())[0], fakes.q().poles["zeta"])


def test_wedges_multipoles_and_wp():
    options = {"Nmesh": 32, "edges": [20, 30, 40], "jackknife": 3}
    xi = FilteredCorrelation(fakes.catalog(), "2d", Nmu=2, poles=[0, 2], **options)
    assert len(xi.plot(Figure().subplots(), mocks.wiggly_power).containers) == 2
    ax = xi.plot(Figure().subplots(), table="poles")
    expected = xi.poles["r"] ** 2 * [xi.poles["corr_0"], xi.poles["corr_0_error"]]
    assert_allclose(drawn(ax)[:2], expected)
    flat = FilteredCorrelation(fakes.catalog(), "projected", pimax=20, **options)
    ax = flat.plot(Figure().subplots(), mocks.wiggly_power, table="wp")
    assert_allclose(drawn(ax)[0], flat.wp["rp"] * flat.wp["corr"])


def test_refuses_other_theory():
    with pytest.raises(TypeError, match="table over r"):
        fakes.xi().plot(theory=fakes.q().corr)


def test_names_the_missing_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        fakes.xi().plot()
