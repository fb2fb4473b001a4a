"""Mistakes get an error, or a warning, that names the cause."""

import functools
import warnings

import dask.array
import numpy
import pytest
from mpi4py import MPI
from nbodykit.algorithms import SimulationBoxPairCount
from nbodykit.cosmology import Planck15
from nbodykit.source.catalog import ArrayCatalog, MultipleSpeciesCatalog

from nbodykit_hermes import DaubechiesMesh, FilteredCorrelation, TopHat, dropin
from nbodykit_hermes.catalog import _catalog
from tests import classes, mocks
from tests.classes import (
    BOX,
    EDGES,
    POINTS,
    WEIGHT,
    catalog,
    cells,
    direct,
    fftcorr,
    mesh,
    name_of,
    pairs,
    triplets,
    xi,
    zeta,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::nbodykit_hermes.ResolutionWarning", "ignore:zeta_H is"
)
N = len(POINTS)
UNIFORM = mocks.poisson(3000, BOX, 3)


def spoiled(column, *values):
    column = column.copy()
    column[10 : 10 + len(values)] = numpy.reshape(values, (-1, *[1] * (column.ndim - 1)))
    return column


@pytest.mark.parametrize("measure", classes.ALL, ids=name_of)
def test_bad_catalogs(measure):
    cases = {
        "'Position' is NaN or infinite in 2 ": catalog(spoiled(POINTS, numpy.nan, -numpy.inf)),
        "'Weight' is NaN or infinite in 1 ": catalog(weight=spoiled(WEIGHT, numpy.inf)),
        "'Weight' is NaN or infinite in 3 ": catalog(
            weight=numpy.ma.array(WEIGHT, mask=numpy.arange(N) < 3)
        ),
        "'Weight' reaches 2e-298": catalog(weight=1e-300 * WEIGHT),
        "catalog is empty": catalog()[:0],
        "Position": ArrayCatalog({"x": POINTS}, BoxSize=BOX),
        "pass BoxSize=": ArrayCatalog({"Position": POINTS}),
        "must hold three": catalog(POINTS[:, :2]),
    }
    if measure in classes.NORMALIZED:
        cases["weights sum to zero"] = catalog(weight=(WEIGHT - WEIGHT.mean()).astype("f4"))
        cases["weights sum to"] = catalog(weight=0 * WEIGHT)
    if measure in classes.NORMALIZED and measure is not mesh:
        cases["(at least [23]|10 or more) objects"] = catalog()[:1]
    for message, cat in cases.items():
        with pytest.raises((ValueError, KeyError), match=message):
            measure(cat)


def elsewhere():
    return catalog(comm=MPI.COMM_SELF)


def larger():
    return catalog(box=2 * BOX)


def randoms(position=UNIFORM):
    return mocks.catalog(position, BOX)


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        (xi, {"second": larger}, "second has BoxSize 128"),
        (xi, {"second": lambda: DaubechiesMesh(catalog(2 * POINTS, box=128), 16)}, "first has Box"),
        (zeta, {"third": larger}, "third has BoxSize 128"),
        (cells, {"randoms": larger}, "randoms has BoxSize 128"),
        (pairs, {"randoms1": larger}, "randoms1 has BoxSize 128"),
        (fftcorr, {"second": larger}, "'BoxSize' mismatch"),
        (xi, {"second": elsewhere}, "different communicators"),
        (zeta, {"second": elsewhere}, "different communicators"),
        (pairs, {"data2": elsewhere}, "different communicators"),
        (xi, {"randoms1": lambda: randoms(spoiled(UNIFORM, numpy.nan))}, "randoms1: column 'Pos"),
        (xi, {"second": lambda: MultipleSpeciesCatalog(["a"], catalog())}, "several catalogs"),
        (xi, {"second": lambda: DaubechiesMesh(catalog(), 16).view().view()}, "no DaubechiesMesh"),
        (xi, {"weight": WEIGHT}, "name of a column"),
        (xi, {"edges": [5, 3, 9]}, "edges must be .* increasing"),
        (pairs, {"edges": [5, 3, 9]}, "edges must be .* increasing"),
        (triplets, {"edges": [5, 3, 9]}, "edges must be .* increasing"),
        (cells, {"edges": [5, 3, 9]}, "edges must be .* increasing"),
        (xi, {"edges": [-1, 3]}, "edges must not be negative"),
        (zeta, {"r12": -1}, "r12 must be greater than 0"),
        (zeta, {"theta": [0, 90, 180]}, "numpy.radians"),
        (xi, {"edges": [1, 33]}, "half its shortest side"),
        (zeta, {"r13": 27}, "half the periodic box"),
        (cells, {"separation": 33}, "half the box"),
        (mesh, {"wavelet": "db11"}, "wavelet must be one of"),
        (xi, {"mode": "3d"}, "mode must be one of"),
        (pairs, {"mode": "3d"}, "mode must be one of"),
        (xi, {"dr": 1}, "in one way"),
        (direct, {"Nmesh": 16}, "uses no mesh"),
        (pairs, {"randoms2": randoms}, "only with randoms1"),
        (
            pairs,
            {"R1R2": lambda: SimulationBoxPairCount("1d", randoms(POINTS), EDGES)},
            "only with",
        ),
        (
            pairs,
            {
                "randoms1": randoms,
                "R1R2": lambda: SimulationBoxPairCount("1d", randoms(POINTS), 2 * EDGES),
            },
            "R1R2 was counted with edges",
        ),
        (fftcorr, {"dr": 1e-9}, "limit is 50000"),
        (xi, {"mode": "2d", "Nmu": 10**6}, "Nmu must be at most"),
        (xi, {"jackknife": 10**9 + 7}, "jackknife must be at most"),
        (zeta, {"theta": 10**9}, "theta must be at most"),
        (zeta, {"lmax": 10**4}, r"limit of 200 .* over 190\.8 GiB"),
    ],
)
def test_bad_arguments(measure, options, message):
    options = {name: each() if callable(each) else each for name, each in options.items()}
    with pytest.raises((ValueError, TypeError), match=message):
        measure(catalog(), **options)


def test_values_beyond_a_precision_that_was_asked_for():
    with pytest.raises(ValueError, match=r"about 1e-13 .* dtype='f8'"):
        zeta(catalog(Value=numpy.full(N, 1e-13)), dtype="f4")


def test_rows_that_change_between_passes(monkeypatch):
    monkeypatch.setattr(_catalog, "CHUNK", 200)
    cat, random = catalog(), numpy.random.default_rng(4)
    cat["Weight"] = dask.array.ones(N).map_blocks(lambda x: random.random(x.shape), dtype="f8")
    with pytest.raises(ValueError, match="other rows when it was read again"):
        xi(cat)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("DEC", 120, "'DEC' is outside -90 to 90 in 1 row"),
        ("Redshift", -1, "'Redshift' is outside"),
        ("RA", numpy.nan, "data1: column 'RA' is NaN or infinite in 1 "),
    ],
)
def test_bad_coordinates_on_the_sky(column, value, message):
    data = classes.on_sky(POINTS)
    data[column] = spoiled(data[column].compute(), value)
    with pytest.raises(ValueError, match=message):
        dropin.SurveyData2PCF("1d", data, classes.on_sky(UNIFORM), EDGES, Planck15)


@pytest.mark.parametrize("measure", classes.ALL, ids=name_of)
def test_warns_of_mpc_for_mpc_over_h(measure):
    for factor, message in ((0.7, "counts as a void"), (1 / 0.7, "wrap the positions")):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "the positions of")
            with pytest.raises(UserWarning, match=message):
                measure(catalog(factor * POINTS))


def test_a_few_objects_or_a_survey_need_not_fill_the_box():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the positions of|randoms")
        mesh(catalog()[10:12])
        mesh(catalog(POINTS / 2), padding=10, Nmesh=16)
        xi(catalog(POINTS / 2), randoms1=randoms(UNIFORM / 2 - BOX))


def survey(data, points):
    return dropin.SurveyData2PCF("1d", *map(classes.on_sky, (data, points)), EDGES[:2], Planck15)


@pytest.mark.parametrize(
    "measure",
    [
        lambda data, points: xi(randoms(data), randoms1=randoms(points)),
        lambda data, points: zeta(randoms(data), randoms=randoms(points), periodic=False),
        lambda data, points: cells(randoms(data), randoms=randoms(points)),
        lambda data, points: pairs(randoms(data), randoms1=randoms(points)),
        survey,
    ],
    ids=["xi", "zeta", "cells", "pairs", "survey"],
)
def test_warns_of_randoms_that_miss_the_data(measure):
    holed = UNIFORM[numpy.linalg.norm(UNIFORM - BOX / 2, axis=1) > 26]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "randoms")
        with pytest.raises(UserWarning, match="do not cover"):
            measure(POINTS, holed)
        with pytest.raises(UserWarning, match="reach far beyond"):
            measure(POINTS * [1, 1, 0.5], UNIFORM)


def test_warns_of_bins_with_no_random_pairs():
    small = [randoms(each / 8) for each in (POINTS, UNIFORM)]
    with pytest.warns(UserWarning, match="no pairs of randoms"):
        result = FilteredCorrelation(small[0], Nmesh=32, randoms1=small[1], edges=[2, 6, 24, 30])
    assert numpy.isnan(result.corr["corr"]).tolist() == [False, False, True]


def test_warns_where_q_means_nothing():
    measure = functools.partial(classes.triangles, r12=4, r13=5, Nmesh=16, filter=TopHat(4))
    with pytest.warns(UserWarning, match="zeta_H is within 3 sigma .* 3 of the 3"):
        measure(randoms(UNIFORM[:N]))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "zeta_H is")
        measure(catalog())
