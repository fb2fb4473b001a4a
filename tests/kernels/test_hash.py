import numpy
from numpy.testing import assert_array_equal
from scipy.stats import kstest

from nbodykit_hermes.kernels._hash import uniforms

KEYS = numpy.indices((30, 30, 30)).reshape(3, -1).T.copy()


def test_numbers_are_uniform_and_independent():
    x = numpy.hstack([uniforms(KEYS, 1), uniforms(KEYS, 2), uniforms(KEYS + 1, 1)])
    assert kstest(x[:, :3].ravel(), "uniform").pvalue > 0.01
    assert abs(numpy.corrcoef(x.T) - numpy.eye(9)).max() < 4 / len(x) ** 0.5


def test_numbers_follow_their_key():
    assert_array_equal(uniforms(KEYS[::-1].copy(), 1), uniforms(KEYS, 1)[::-1])
