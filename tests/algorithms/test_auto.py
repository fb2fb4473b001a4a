"""How TriSphere3PCF chooses its engine, its precision and its primaries."""

import logging
import warnings

import numpy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nbodykit_hermes import Ensemble, ResolutionWarning, TopHat, TriSphere3PCF
from nbodykit_hermes.plan import _triplet_costs
from nbodykit_hermes.triplets import _mesh
from tests import mocks
from tests.reference import triplets
from tests.reference.pairs import rms

BOX = 80.0
LOOSE, TIGHT = (mocks.thomas(60, 12, sigma, BOX, seed=1) for sigma in (6, 0.7))
pytestmark = pytest.mark.filterwarnings("ignore:zeta_H is")


def measure(position, R=6, **options):
    return TriSphere3PCF(
        mocks.catalog(position, BOX), 8, 21, 5, filter=TopHat(R), spheres=2, **options
    )


def test_a_sparse_catalog_gets_exact_sums(caplog):
    with caplog.at_level(logging.INFO, "TriSphere3PCF"):
        result = measure(LOOSE[:200], method="auto")
    assert "using method='direct': exact sums should take" in caplog.text
    assert result.attrs["method"] == "direct" and result.attrs["Nmesh"] is None
    sample = triplets.Sample(LOOSE[:200])
    expected = triplets.box_poles(
        [sample] * 3, (8, 21), (6, 6), result.attrs["lmax"], numpy.full(3, BOX)
    )
    assert_allclose(result.poles["zeta"], expected, atol=1e-6 * abs(expected).max())


def test_costly_exact_sums_give_way_to_the_mesh_unless_it_misses(monkeypatch, caplog):
    sparse = measure(LOOSE[1:], method="auto")
    monkeypatch.setattr(_triplet_costs, "PER_GATHERED", 1e-3)
    chosen = measure(LOOSE, method="auto", Nmesh=40, dtype="f8")
    assert chosen.attrs["method"] == "mesh"
    assert_array_equal(
        chosen.corr["Q"], measure(LOOSE, method="mesh", Nmesh=40, dtype="f8").corr["Q"]
    )
    assert "method" not in Ensemble([sparse, chosen]).attrs
    with caplog.at_level(logging.INFO, "TriSphere3PCF"):
        again = measure(TIGHT, 7, method="auto", Nmesh=8, lmax=8, dtype="f8")
    assert "exceeded the default accuracy" in caplog.text and again.attrs["method"] == "direct"
    exact = measure(TIGHT, 7, method="direct", lmax=8, dtype="f8")
    assert_allclose(again.corr["zeta"], exact.corr["zeta"], 1e-9)


def test_the_default_names_auto_once_where_it_is_the_wrong_tool(monkeypatch):
    with pytest.warns(ResolutionWarning, match="method='auto'") as caught:
        measure(TIGHT, 7, Nmesh=8, lmax=8)
    assert sum("auto" in str(each.message) for each in caught) == 1
    monkeypatch.setattr(_triplet_costs, "PER_CELL", 1e-4)
    with pytest.warns(UserWarning, match="times as long as exact sums.*method='auto'"):
        measure(LOOSE, Nmesh=40)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*auto")
        measure(LOOSE, Nmesh=40, method="mesh")


@pytest.mark.slow
def test_single_precision():
    single, double = (measure(LOOSE, method="direct", dtype=each) for each in ("f4", "f8"))
    assert 0 < abs(single.poles["zeta"] - double.poles["zeta"]).max() < 1e-5
    assert_allclose(single.corr["zeta_H"], double.corr["zeta_H"], 1e-4, 1e-6)


def test_a_dense_catalog_has_primaries_on_some_objects(monkeypatch):
    position = mocks.thomas(12, 300, 7, BOX, seed=2)
    exact = measure(position, method="direct").corr["zeta"]
    monkeypatch.setattr(_mesh, "DENSE", 300)
    monkeypatch.setattr(_mesh, "DENSE_PER_FILTER", 0)
    tables = [measure(position, method="mesh", Nmesh=40, seed=n).corr for n in range(2)]
    errors = numpy.array([each["zeta"] - exact for each in tables])
    for column in ("zeta_sampling_error", "zeta_mesh_error"):
        assert 1 / 3 < rms(errors) / rms(numpy.array([each[column] for each in tables])) < 3
    assert rms(errors) < 0.3 * rms(exact)
