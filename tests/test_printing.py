"""What is printed is what was measured."""

import copy
import json
import pickle
import pickletools
from xml.etree import ElementTree

import numpy
import pytest
from nbodykit.binned_statistic import BinnedStatistic

import nbodykit_hermes
from nbodykit_hermes import Ensemble, FilteredCorrelation
from nbodykit_hermes._tables import table_over
from tests import mocks
from tests.ranks import ROOT

SAVED = ROOT / "tests" / "algorithms" / "saved"


def load(name):
    path = SAVED / name
    return getattr(nbodykit_hermes, json.loads(path.read_text())["algorithm"]).load(path)


@pytest.mark.parametrize("name", sorted(path.name for path in SAVED.glob("v1-*.json")))
def test_text_and_html_hold_the_numbers(name):
    result = load(name)
    head, *blocks = str(result).split("\n\n")
    assert type(result).__name__ in head and "BoxSize=" in head and "=None" not in head
    assert "\n" not in repr(result) and type(result).__name__ in repr(result)
    pages = ElementTree.fromstring(result._repr_html_()).findall("table")
    assert blocks
    for block, page in zip(blocks, pages, strict=True):
        title, *lines = block.splitlines()
        table = getattr(result, title.split()[0] if isinstance(result, Ensemble) else title)
        assert len({len(line) for line in lines}) == 1
        assert [[cell.text for cell in row] for row in page.iter("tr")] == [*map(str.split, lines)]
        printed = dict(zip(lines[0].split(), numpy.loadtxt(lines[1:], ndmin=2).T, strict=True))
        for column in table.variables:
            numpy.testing.assert_allclose(printed[column], table[column].ravel(), rtol=5e-3)


def test_settings_name_the_catalogs_bins_and_filters():
    first, second = (mocks.catalog(mocks.poisson(n, 100, n), 100) for n in (1500, 200))
    first["<b>"] = first["Weight"]
    second["<b>"] = second["Weight"]
    filters, edges = (None, nbodykit_hermes.TopHat(8)), numpy.arange(20, 46, 5)
    xi = FilteredCorrelation(
        first, Nmesh=16, second=second, edges=edges, filter=filters, weight="<b>"
    )
    head = str(xi).split("\n\n")[0]
    assert head.startswith("FilteredCorrelation of 1,500 objects x 200 objects\n")
    for phrase in ("Shell([20, 25, ..., 40], [25, 30, ..., 45])", "filter=[None, TopHat(8)]"):
        assert phrase in head
    assert "weight=<b>" in head and "position" not in head and "jackknife" not in head
    assert "weight=<b>" in "".join(ElementTree.fromstring(xi._repr_html_()).itertext())


@pytest.mark.parametrize(
    "values",
    [[1e3, 2e3, 1e-7], [0, 0, 0], [numpy.nan, -numpy.inf, 0.25], [3e-30, 1e-31, 0], [1e20, 1, 2]],
)
def test_awkward_columns_keep_their_digits(values):
    text = str(table_over({"n": numpy.arange(3)}, {"x": numpy.array(values, "f8")}, {}))
    numpy.testing.assert_allclose(numpy.loadtxt(text.splitlines()[1:])[:, 1], values, rtol=5e-3)
    assert max(map(len, text.splitlines())) < 20


def test_a_long_table_shows_its_ends_and_its_size():
    coords = {"a": numpy.arange(40), "b": numpy.arange(50)}
    table = table_over(coords, {"x": numpy.arange(2000.0).reshape(40, 50)}, {})
    rows = [line.split() for line in str(table).splitlines()]
    assert len(rows) < 40 and ["..."] * 3 in rows
    assert rows[1] == ["0", "0", "0"] and rows[-2] == ["39", "49", "1999"]
    assert "2000 rows" in str(table) and "2000 rows" in table._repr_html_()
    assert str(table[3]).splitlines()[1].split()[-1] == "150"  # slices print too


def test_a_table_pickles_as_nbodykit_s_own():
    """The pickle names our class in a string, to use it if installed, but does not need it."""
    table = load("v1-xi-wedges.json").corr
    steps = pickletools.genops(pickle.dumps(table, protocol=3))
    imported = {name.split(".")[0] for step, name, _ in steps if step.name == "GLOBAL"}
    assert "nbodykit" in imported and "nbodykit_hermes" not in imported
    for other in (pickle.loads(pickle.dumps(table)), copy.deepcopy(table)):
        assert isinstance(other, BinnedStatistic) and repr(other) == repr(table)
        assert (other[1:]["corr"] == table["corr"][1:]).all() and other.attrs["Nmu"] == 2
