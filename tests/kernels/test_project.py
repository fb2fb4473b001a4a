import numpy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nbodykit_hermes.kernels import _project

SHAPE = numpy.array([5, 37, 6])
CELLS = numpy.arange(40) % SHAPE[:, None]
TABLE = numpy.random.default_rng(0).normal(size=(9, 3))
RECORDS = numpy.random.default_rng(1).random((200, 4)) * [*SHAPE, 2]


def footprints():
    """For each record, the weight of every cell."""
    axes = []
    for u, size in zip(RECORDS.T, SHAPE, strict=False):
        weights = numpy.zeros((len(u), size))
        for j, column in enumerate(TABLE.T):
            values = numpy.interp(u % 1, numpy.linspace(0, 1, 9), column)
            weights[numpy.arange(len(u)), (u.astype(int) + j) % size] = values
        axes.append(weights)
    return numpy.einsum("ni,nj,nk->nijk", *axes)


def test_wrap_stays_below_the_upper_edge():
    x = numpy.array([0, 10, -1e-17, numpy.nextafter(10, 0), -2.5, 32.5])
    records = numpy.zeros((len(x), 4))
    _project.wrap(numpy.tile(x[:, None], 3), numpy.full(3, 0.8), 0.0, numpy.full(3, 8), records)
    assert records.min() >= 0 and records.max() < 8
    assert_allclose((records[:, 0] - [0, 0, 0, 0, 6, 2] + 4) % 8, 4)


def test_bucket_sorts_by_tile():
    ordered, stops = numpy.empty_like(RECORDS), numpy.zeros((3, 19), "i8")
    scale, unwrapped = numpy.array([0.5, 0.5, 0.5, 1]), 2 * (RECORDS[:, :3] - SHAPE - 0.25)
    _project.bucket(unwrapped, RECORDS[:, 3], scale, 0.25, SHAPE, 1, stops, ordered)
    tile = (RECORDS[:, :2] // 2).astype(int) @ [19, 1]
    assert_allclose(ordered, RECORDS[tile.argsort(kind="stable")], atol=1e-13)
    assert_array_equal(stops.ravel(), numpy.bincount(tile, minlength=stops.size).cumsum())


@pytest.mark.parametrize("power", [1, 2])
def test_paint(power):
    field, mass, each = numpy.zeros(SHAPE), RECORDS[:, 3], footprints()
    own, runs = numpy.zeros((3, 3, 4)), numpy.array([[[70, 200], [0, 69]], [[0, 0], [69, 70]]])
    table = numpy.pad(TABLE, [(0, 0), (0, 1)])
    _project.paint(field, RECORDS, runs, 1, CELLS, table, power, (0, 0, 0), own)
    assert_allclose(field, numpy.tensordot(mass**power, each, 1), atol=1e-11)
    for lag in [(0, 0, 0), (1, 2, 0), (2, 0, 1)]:
        products = (each * numpy.roll(each, lag, (1, 2, 3))).sum(axis=(1, 2, 3))
        assert own[lag] == pytest.approx(products @ mass ** (power + 1))


def test_evaluate():
    field, out = numpy.random.default_rng(2).normal(size=SHAPE), numpy.empty(len(RECORDS))
    _project.evaluate(field, RECORDS, CELLS, TABLE, out)
    assert_allclose(out, numpy.tensordot(footprints(), field, 3), atol=1e-12)


def test_route():
    records = numpy.array([[0.5, 0.5, 0, 1], [1.5, 1.5, 0, 1], [0.5, 1.5, 0, 1]])
    owners = numpy.array([[0, -1], [1, 0]])
    positions, ranks = (records - 0.25) / 10 - 0.2, numpy.array([[0, 1], [2, 4]])  # a box away
    counts, rows = _project.route(positions, numpy.full(3, 10.0), 0.25, owners, owners, ranks, 5)
    assert_array_equal(counts, [3, 2, 1, 0, 1])
    assert_array_equal(rows, [0, 1, 2, 1, 2, 1, 1])
