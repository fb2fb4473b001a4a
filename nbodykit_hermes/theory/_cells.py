"""The predicted variance and skewness of the density in cells."""

from __future__ import annotations

import math
from typing import Any

from scipy.special import roots_legendre

from ..windows._filters import Filter, as_filter, joint_blur
from ._hankel import Power
from ._sampling import PowerFunction
from ._three_point import checked_bias

NODES = 96  # the number of Gauss nodes in the integrals over a cell's radius


def cell_variance(power: PowerFunction, filter: Any, b1: float = 1) -> float:
    """b1^2 times the integral of P(k) W(k)^2 k^2 dk / 2 pi^2, for a `TopHat` or a `Gaussian` W.

    >>> from nbodykit_hermes import Gaussian
    >>> round(cell_variance(lambda k: 4 * math.pi**2 / k, Gaussian(2)), 3)  # 1 / r^2
    0.25
    """
    return cell_cumulants(power, as_filter(filter), checked_bias(b1, 0, 0))[0]


def cell_skewness(
    power: PowerFunction, filter: Any, b1: float = 1, b2: float = 0, bs2: float = 0
) -> float:
    """The skewness S3 = <delta^3> / <delta^2>^2 in cells, at tree level in real space.

    `power` is the linear P(k), `filter` is the cell, and the bias is that of `three_point`.

    >>> from nbodykit_hermes import TopHat
    >>> round(cell_skewness(lambda k: 1 / k, TopHat(8)), 2)  # 34/7 - (n + 3)
    2.86
    """
    variance, third = cell_cumulants(power, as_filter(filter), checked_bias(b1, b2, bs2))
    return third / variance**2


def cell_cumulants(
    power: PowerFunction, filter: Filter, bias: dict[str, float]
) -> tuple[float, float]:
    """The second and third cumulants of the tracer's density contrast in cells, at tree level.

    Let W be the filter, and f0, f2, f+ and f- the transforms of P(k) W(k) with j_0, j_2, k j_1 and
    j_1 / k. The cumulants of the matter are the integrals over the cell of W f0 and of
    3 W (34/21 f0^2 - 2 f+ f- + 8/21 f2^2).
    """
    table = Power.tabulate(power, 3 * joint_blur([filter] * 2), 2 * filter.reach).filtered([filter])
    x, weights = roots_legendre(NODES)
    s = filter.reach * (x + 1) / 2
    weights = 2 * math.pi * filter.reach * weights * s**2 * filter.profile(s)
    f0, f2, plus, minus = (
        table.transform(*each).spline()(s) for each in ((0, 0), (2, 0), (1, 1), (1, -1))
    )
    b1, b2, bs2 = bias["b1"], bias["b2"], bias["bs2"]
    gravity = 34 / 21 * f0**2 - 2 * plus * minus + 8 / 21 * f2**2
    second_order = b1 * gravity + b2 * f0**2 + 2 / 3 * bs2 * f2**2
    return float(b1**2 * weights @ f0), float(3 * b1**2 * weights @ second_order)
