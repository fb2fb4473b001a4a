import pickle

import numpy
import pytest
from numpy.testing import assert_allclose
from scipy.special import j0

from nbodykit_hermes import Cylinder, CylinderShell, Disk, Ring


def test_cylinder_transform_is_that_of_its_profile():
    window, (k, q) = Cylinder([3, 5], 4), (0.7, 0.4)
    rp, pi = numpy.ogrid[0.005:6:0.01, -4.995:5:0.01]
    terms = window.profile(rp, pi) * 2 * numpy.pi * rp * j0(k * rp) * numpy.cos(q * pi) * 1e-4
    assert_allclose(window.fourier(k, q), terms.sum(axis=(2, 3)), atol=1e-5)


@pytest.mark.parametrize("kind", [Ring, Disk, CylinderShell, Cylinder])
def test_is_a_value_of_unit_integral(kind):
    window = kind([0, 3, 5], [0, 4])
    assert_allclose(window.fourier(0.0, 0.0), numpy.ones((3, 2)))
    assert pickle.loads(pickle.dumps(window)) == window != kind([0, 3, 5], 4)
    with pytest.raises(ValueError, match="must not be negative"):
        kind(3, -1)
