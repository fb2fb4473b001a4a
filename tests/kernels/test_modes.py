import numpy
import pytest
from numpy.testing import assert_allclose

from nbodykit_hermes.kernels._modes import cross_power


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_cross_power(dtype):
    a, b = numpy.random.default_rng(0).normal(size=(2, 5, 3, 14)).astype(dtype)
    out = numpy.empty((2, 5, 7), dtype)
    cross_power(a, b, 1, a.dtype.type(0.5), out)
    first, second = ((x[:, 1:, ::2] + 1j * x[:, 1:, 1::2]).swapaxes(0, 1) for x in (a, b))
    assert_allclose(out, (first.conj() * second).real / 2, atol=10 * numpy.finfo(dtype).eps)
