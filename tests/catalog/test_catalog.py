import numpy
import pytest
from nbodykit.source.catalog import ArrayCatalog, BigFileCatalog
from nbodykit.transform import ConcatenateSources
from numpy.testing import assert_allclose

from nbodykit_hermes import DaubechiesMesh
from nbodykit_hermes.catalog import _catalog
from tests import mocks

POINTS = mocks.poisson(1000, 50, seed=1)
WEIGHT = numpy.random.default_rng(2).random(1000) + 0.5
KEEP = WEIGHT > 0.8


def field(cat, **options):
    return DaubechiesMesh(cat, 10, **{"dtype": "f8", **options}).compute().value


def weighted(rows=slice(None), **columns):
    return mocks.catalog(POINTS[rows], 50, Weight=WEIGHT[rows], **columns)


def test_chunks_from_a_file(monkeypatch, tmp_path):
    expected = field(weighted())
    weighted().save(str(tmp_path / "cat"), ["Position", "Weight"])
    monkeypatch.setattr(_catalog, "CHUNK", 300)
    assert_allclose(field(BigFileCatalog(str(tmp_path / "cat"))), expected, atol=1e-12)


def test_selections_slices_and_concatenations():
    expected = field(weighted(KEEP))
    assigned = mocks.catalog(POINTS, 50)
    assigned["Weight"] = assigned["Weight"] * WEIGHT
    halves = ConcatenateSources(weighted(KEEP)[:100], weighted(KEEP)[100:])
    for cat in (weighted(Selection=KEEP), weighted()[KEEP], assigned.view()[KEEP], halves):
        assert_allclose(field(cat), expected, atol=1e-12)


def test_columns_of_other_names():
    cat = ArrayCatalog({"x": POINTS, "w": WEIGHT, "v": -WEIGHT, "s": KEEP}, BoxSize=50)
    ours = field(cat, position="x", weight="w", value="v", selection="s")
    assert_allclose(ours, field(weighted(KEEP, Value=-WEIGHT[KEEP])), atol=1e-12)


def test_positions_wrap():
    moved = POINTS + 50 * numpy.random.default_rng(3).integers(-2, 3, POINTS.shape)
    assert_allclose(field(mocks.catalog(moved, 50, Weight=WEIGHT)), field(weighted()), atol=1e-10)


@pytest.mark.parametrize("unit", [1e13, 1e-13])
def test_unit_of_weight_drops_out_in_single_precision(unit):
    cat = mocks.catalog(POINTS, 50, Weight=unit * WEIGHT)
    assert_allclose(field(cat, dtype="f4"), field(weighted()), atol=1e-5)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"Weight": numpy.r_[numpy.nan, numpy.inf, WEIGHT[2:]]}, "'Weight' is NaN .* 2 selected"),
        ({"Weight": WEIGHT - WEIGHT.mean()}, "weights sum to zero"),
        ({"Weight": POINTS}, "must hold one number"),
        ({"Selection": WEIGHT < 0}, "keeps no object"),
        ({"Selection": WEIGHT}, "must be boolean"),
        ({"Selection": numpy.arange(1000)}, "must be boolean"),
    ],
)
def test_refuses_bad_columns(columns, message):
    with pytest.raises(ValueError, match=message):
        field(mocks.catalog(POINTS, 50, **columns))


def test_refuses_what_is_missing():
    with pytest.raises(ValueError, match="no column 'Mass'"):
        field(weighted(), weight="Mass")
    with pytest.raises(ValueError, match="pass BoxSize="):
        field(ArrayCatalog({"Position": POINTS}))
    with pytest.raises(TypeError, match="ArrayCatalog"):
        field(POINTS)
