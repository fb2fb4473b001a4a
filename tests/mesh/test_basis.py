import numpy
import pytest
import pywt
from numpy.testing import assert_allclose

from nbodykit_hermes.mesh._basis import NODES, WAVELETS, basis_of


def phi(basis):
    return basis.table[:-1, ::-1].T.ravel()


@pytest.mark.parametrize("wavelet", WAVELETS)
def test_weights_keep_mass_and_position(wavelet):
    basis = basis_of(wavelet)
    assert_allclose(basis.table.sum(axis=1), 1, atol=1e-10)
    x = numpy.linspace(0, 1, NODES + 1) - basis.shift
    error = basis.table @ numpy.arange(basis.support) - x
    assert_allclose(error.mean() if wavelet == "db1" else error, 0, atol=1e-9)


@pytest.mark.parametrize("wavelet", WAVELETS[1:])
def test_is_the_scaling_function_of_pywavelets(wavelet):
    values, _, x = pywt.Wavelet(wavelet).wavefun(level=15)
    ours = phi(basis_of(wavelet))
    expected = numpy.interp(numpy.arange(len(ours)) / NODES, x, values)
    assert abs(ours - expected).mean() < 1e-3


@pytest.mark.parametrize("wavelet", WAVELETS)
def test_autocorrelation(wavelet):
    basis = basis_of(wavelet)
    values, x = phi(basis), numpy.arange(4 * basis.support) / 4
    expected = [values[n:] @ values[: len(values) - n] / NODES for n in (x * NODES).astype(int)]
    assert_allclose(basis.autocorrelation(x), expected, atol=1e-5)
    assert_allclose(basis.autocorrelation(-x), expected, atol=1e-5)
