import numpy
from numpy.testing import assert_allclose

from nbodykit_hermes.kernels._radial import deposit


def test_deposit():
    random = numpy.random.default_rng(0)
    plane = random.normal(size=(6, 30))
    rows = random.normal(size=(20, 6)) * (random.random((20, 6)) < 0.3)
    for x, half in ((0.0, False), (3.3, False), (0.0, True)):
        histogram = numpy.zeros(25)
        deposit(plane, rows, x, 1.3, 0.9, half, histogram)
        j, k = numpy.ogrid[:20, :30]
        r = numpy.sqrt(x**2 + (1.3 * j) ** 2 + (0.9 * k) ** 2)
        inside = (r > 0) & (r < 23.999)
        shares = (1 - abs(r[inside] - numpy.arange(25)[:, None])).clip(0)
        values = rows @ plane * (numpy.heaviside(j - k, 0.5) if half else 1)
        assert_allclose(histogram, shares @ (values[inside] / r[inside]), atol=1e-12)
