import numpy
import pytest
from numpy.testing import assert_allclose
from scipy.signal import correlate

from nbodykit_hermes.mesh._lags import Lags
from nbodykit_hermes.mesh._surroundings import Surroundings


@pytest.mark.parametrize("shape", [(5, 7, 9), (1, 2, 4), (6, 3, 8)])
def test_both_correlations_equal_direct_sums(shape):
    random, extent = numpy.random.default_rng(1), numpy.array([4, 2, 3])
    block, around = random.normal(size=shape), random.normal(size=shape + 2 * extent)
    expected = correlate(around, block, "valid", "direct")
    surroundings = Surroundings(around, extent, 1)
    assert_allclose(surroundings.cube(block), expected, atol=1e-12)
    lags = Lags.of_cube(expected, [numpy.arange(-each, each + 1) for each in extent])
    assert_allclose(surroundings.mirrored(block).cube(), lags.folded([True] * 3)[0], atol=1e-12)
