"""Real results whose numbers are replaced, so that the truth behind them is known."""

import copy
import functools

import numpy

from nbodykit_hermes import Ensemble, FilteredCorrelation, TopHat, TriSphere3PCF
from tests import mocks


def catalog(seed=0):
    return mocks.catalog(mocks.thomas(100, 10, 8, 200, seed), 200)


@functools.cache
def xi():
    return FilteredCorrelation(catalog(), Nmesh=32, edges=numpy.arange(20, 61, 10))


@functools.cache
def q(angles=8):
    return TriSphere3PCF(catalog(), 20, 40, angles, filter=TopHat(8), spheres=2, Nmesh=40)


def ensemble(template, column, rows):
    results = [copy.copy(template) for _ in rows]
    for result, row in zip(results, rows, strict=True):
        result.corr.data[column] = row
    return Ensemble(results)


def noise(random, count, bins, size):
    """Rows of Gaussian noise that is correlated between bins, and grows along them."""
    index = numpy.arange(bins)
    correlation = 0.7 ** abs(index[:, None] - index)
    rows = random.normal(size=(count, bins)) @ numpy.linalg.cholesky(correlation).T
    return rows * size * numpy.linspace(1, 3, bins)
