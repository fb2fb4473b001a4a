"""The product of three bins' harmonics, and the basis that it couples them to."""

import numpy
import pytest
from numpy.testing import assert_allclose

from nbodykit_hermes.harmonics._isotropic import IsotropicPoles, coupling
from tests.reference import quadruplets as reference


@pytest.mark.parametrize(("bins", "count"), [(3, 5), (4, 64), (9, 141)])
def test_cubes(bins, count):
    poles, random = (
        IsotropicPoles([(0, 0, 0), (1, 2, 2), (1, 2, 3)], bins),
        numpy.random.default_rng(0),
    )
    a, weights = random.normal(size=(bins, 16, count)), random.normal(size=count)

    def plain(triple, pole):
        factors = (a[n, poles.columns(ell)] for n, ell in zip(triple, pole, strict=True))
        return numpy.einsum("cde,cp,dp,ep,p", coupling(pole), *factors, weights)

    expected = [[plain(triple, pole) for pole in poles.poles] for triple in poles.triples]
    assert_allclose(poles.cubes(a, weights), expected, atol=1e-11)


def test_basis():
    directions = numpy.random.default_rng(1).normal(size=(3, 3, 4))
    directions /= numpy.linalg.norm(directions, axis=1, keepdims=True)
    poles, norm = IsotropicPoles(reference.all_poles(4, True), 3), (4 * numpy.pi) ** 1.5
    P = numpy.array([reference.P(pole, *directions.swapaxes(1, 2)) for pole in poles.poles])
    assert_allclose(poles.basis(*directions), norm * P * 1j ** poles.odd[:, None], atol=1e-12)
    assert_allclose(reference.P((1, 1, 1), *numpy.eye(3)), -3j / 2**0.5 / norm)
