"""Selecting from tables and averaging them, against numpy on their columns."""

import copy
import os
import pickle
import subprocess
import sys
import warnings

import numpy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nbodykit_hermes import (
    CountsInCells,
    Ensemble,
    FilteredCorrelation,
    TopHat,
    TriSphere3PCF,
)
from nbodykit_hermes._tables import table_over
from tests import mocks

COORDS = {"region": numpy.arange(6), "r": numpy.array([20.0, 30, 50, 90]), "ell": numpy.arange(5)}
VALUES = numpy.random.default_rng(0).random((6, 4, 5))


@pytest.fixture
def table():
    ell = numpy.broadcast_to(COORDS["ell"], VALUES.shape)
    return table_over(COORDS, {"ell": ell, "Q": VALUES, "modes": VALUES**2}, {"seed": 1})


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """Every table of three results: as measured, as loaded, and from both kinds of pickle."""
    cat, sides = mocks.catalog(mocks.thomas(60, 20, 5, 200, 1), 200), [20.0, 30.0, 50.0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = [
            FilteredCorrelation(
                cat, edges=[10, 15, 25, 45], mode="2d", Nmu=3, poles=[0, 2], jackknife=2, Nmesh=32
            ),
            TriSphere3PCF(cat, sides, sides, filter=TopHat(4), spheres=2, method="direct", lmax=4),
            CountsInCells(cat, TopHat(30), 16, edges=[0.1, 0.5, 1, 3], separation=70),
        ]
    tables, path = [], tmp_path_factory.mktemp("tables") / "result.json"
    for result in results:
        result.save(path)
        for each in result, type(result).load(path), pickle.loads(pickle.dumps(result)):
            tables += [getattr(each, name) for name in each._tables]
        with pytest.warns(UserWarning, match="identical"):
            tables.append(Ensemble([result, result]).mean)
    tables = [each for each in tables if each is not None]
    return tables + pickle.loads(pickle.dumps(tables))


def assert_holds(table, coords, **columns):
    assert table.dims == list(coords)
    for dim, expected in coords.items():
        assert_array_equal(table.coords[dim], expected)
        assert len(table.edges[dim]) == len(expected) + 1
    for name, expected in columns.items():
        assert_allclose(table[name], expected, rtol=1e-12, atol=1e-14)


def test_tables_of_every_result_keep_their_other_dimensions(measured):
    assert {"region", "mu", "r13", "ell", "order", "density2"} <= {
        dim for table in measured for dim in table.dims
    }
    for table in measured:
        assert_holds(table[table.variables[:1]], table.coords)
        for axis, dim in enumerate(table.dims):
            x, others = table.coords[dim], {k: c for k, c in table.coords.items() if k != dim}
            ends = {name: table[name].take([0, -1], axis) for name in table.variables}
            for two in table.take(**{dim: [0, -1]}), table.sel(**{dim: [x[0], x[-1]]}):
                assert_holds(two, {**table.coords, dim: x[[0, -1]]}, **ends)
            if others:
                last = {name: table[name].take(-1, axis) for name in table.variables}
                assert_holds(table.sel(**{dim: x[-1]}), others, **last)
                assert_holds(table.take(**{dim: [-1]}).squeeze(dim), others, **last)
                finite = [name for name in table.variables if numpy.isfinite(table[name]).all()]
                means = {k: (table[k].sum if k == "modes" else table[k].mean)(axis) for k in finite}
                assert_holds(table.average(dim), others, **means)


@pytest.mark.parametrize(
    "key",
    [
        (-1,),
        (numpy.int64(2), slice(1, None)),
        (0, slice(None), [1, 4]),
        ([0, 2], [-3, -1], slice(None, None, 2)),
        (slice(None, None, -1), COORDS["r"] > 25, -2),
        (slice(0, 0),),
    ],
)
def test_indexing_acts_on_each_dimension_alone(table, key):
    index = [numpy.arange(n) for n in VALUES.shape]
    index[: len(key)] = [each[along] for each, along in zip(index, key, strict=False)]
    coords = {dim: x[i] for (dim, x), i in zip(COORDS.items(), index, strict=True) if i.ndim}
    values = VALUES[numpy.ix_(*map(numpy.atleast_1d, index))]
    shape = [len(x) for x in coords.values()]
    assert_holds(table[key if len(key) > 1 else key[0]], coords, Q=values.reshape(shape))


def test_edges_enclose_the_chosen_bins(table):
    assert_array_equal(table[:, 1:3].edges["r"], [25, 40, 70])
    assert_array_equal(table[:, [-1]].edges["r"], [70, 90])
    assert_array_equal(table[:, ::-1].edges["r"], [90, 70, 40, 25, 20])


def test_averages_with_weights_and_gaps(table):
    others, weights = {k: COORDS[k] for k in ("region", "ell")}, VALUES**2
    expected = numpy.average(VALUES, 1, weights)
    assert_holds(table.average("r", weights="modes"), others, Q=expected, modes=weights.sum(1))
    assert_holds(table.average("r", fields_to_sum=["Q"]), others, Q=VALUES.sum(1))
    assert_holds(table[:, :1].average("r"), others, Q=VALUES[:, 0])
    table["Q"][:, 0] = numpy.nan
    expected = numpy.average(VALUES[:, 1:], 1, weights[:, 1:])
    assert_holds(table.average("r", weights=weights), others, Q=expected)


def test_reindex(table):
    merged, spacing = table.reindex("ell", 2.2, return_spacing=True)
    pairs = (VALUES[..., 0:4:2] + VALUES[..., 1:4:2]) / 2
    assert_holds(merged, {**COORDS, "ell": [0.5, 2.5]}, Q=pairs)
    assert spacing == 2 and merged["ell"][0, 0].tolist() == [0.5, 2.5]
    assert_array_equal(merged.edges["ell"], [0, 1.5, 3.5])
    with pytest.raises(ValueError, match="evenly spaced"):
        table.reindex("r", 20)
    with pytest.raises(ValueError, match="do not fill whole bins"):
        table.reindex("ell", 2, force=False)
    with pytest.raises(ValueError, match="2 to 6 times 1"):
        table.reindex("region", 7)


def test_an_unknown_mesh_error_masks_no_value():
    columns = {"Q": numpy.array([1, numpy.nan]), "Q_mesh_error": numpy.full(2, numpy.nan)}
    table = table_over({"r": numpy.array([1.0, 2])}, columns, {})
    table["zeta_mesh_error"] = columns["Q_mesh_error"]
    assert table.mask.tolist() == [False, True]


def test_copies_and_pickles(table):
    for other in copy.copy(table), copy.deepcopy(table), pickle.loads(pickle.dumps(table)):
        assert_holds(other.sel(region=5), {k: COORDS[k] for k in ("r", "ell")}, Q=VALUES[5])
        assert other.attrs == {"seed": 1}
    script = "import pickle, sys, types\n"  # with an empty module in the place of the package
    script += "sys.modules['nbodykit_hermes'] = types.ModuleType('nbodykit_hermes')\n"
    script += "t = pickle.load(sys.stdin.buffer); print(type(t).__module__, t.coords['r'][1])"
    alone = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_", "ORTE_"))}
    opened = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(table), capture_output=True, env=alone
    )
    assert opened.stdout.split() == [b"nbodykit.binned_statistic", b"30.0"], opened.stderr
