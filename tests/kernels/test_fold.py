import numpy
from numpy.testing import assert_allclose, assert_array_equal

from nbodykit_hermes.kernels._fold import fold
from nbodykit_hermes.kernels._hash import thinned

BOX = numpy.array([10.0, 14, 9])
POINTS = numpy.random.default_rng(1).random((400, 3)) * BOX


def test_folded_histograms_against_numpy():
    weights, folds = numpy.arange(400.0), numpy.array([2.0, 3, 1])
    cube, axes = numpy.zeros((4, 4, 4)), numpy.zeros((3, 8))
    fold(POINTS - BOX, weights, BOX, folds, cube, axes)
    unit = POINTS / BOX
    assert_allclose(cube, numpy.histogramdd(unit * folds % 1, 4, [(0, 1)] * 3, weights=weights)[0])
    assert_allclose(axes, [numpy.histogram(x, 8, (0, 1), weights=weights)[0] for x in unit.T])


def test_thinning_belongs_to_the_positions():
    rows = thinned(POINTS, 0.25)
    assert abs(len(rows) - 100) < 3 * 8.7
    assert_array_equal(399 - thinned(POINTS[::-1].copy(), 0.25)[::-1], rows)
