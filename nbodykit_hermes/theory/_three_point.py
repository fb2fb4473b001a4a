"""The predicted three-point function, as tables like the measured ones."""

from __future__ import annotations

import math
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic
from numpy.typing import ArrayLike

from .. import _checks
from .._tables import table_over
from ..windows._base import Array, describe
from ..windows._filters import joint_blur
from ..windows._triangle import Triangle, legendre_rule
from ._sampling import PowerFunction
from ._tree import TreeLevel


def three_point(
    power: PowerFunction,
    r12: float,
    r13: float,
    theta: int | ArrayLike = 20,
    filter: Any = None,
    spheres: int = 3,
    b1: float = 1,
    b2: float = 0,
    bs2: float = 0,
) -> BinnedStatistic:
    """zeta, zeta_H and Q in tree-level perturbation theory, in real space.

    Parameters
    ----------
    power : callable
        The linear P(k) of the matter.
    r12, r13, theta, filter, spheres
        As in `TriSphere3PCF`, but any vertex may go without a filter.
    b1, b2, bs2 : float
        The tracer is b1 delta + b2 delta^2 / 2 + bs2 s^2 / 2, with s the tidal tensor.

    Returns
    -------
    BinnedStatistic
        Over ``theta``, with the columns ``theta``, ``r23``, ``zeta``, ``zeta_H`` and ``Q``.
    """
    triangle = Triangle.from_arguments(r12, r13, theta, filter, spheres)
    bias = checked_bias(b1, b2, bs2)
    tree, mu = TreeLevel(power, triangle, **bias), numpy.cos(triangle.theta)
    columns = triangle.columns(tree.zeta(mu), tree.hierarchical(mu))
    return table_over({"theta": triangle.theta}, columns, _attrs(triangle, spheres, bias))


def three_point_poles(
    power: PowerFunction,
    r12: float,
    r13: float,
    lmax: int = 10,
    filter: Any = None,
    spheres: int = 3,
    b1: float = 1,
    b2: float = 0,
    bs2: float = 0,
) -> BinnedStatistic:
    """The multipoles of `three_point` up to `lmax`, as a table with the columns ``ell``, ``zeta``.

    zeta(theta) is the sum of zeta_ell P_ell(cos theta).
    """
    triangle = Triangle.from_arguments(r12, r13, [math.pi / 2], filter, spheres)
    bias, ell = checked_bias(b1, b2, bs2), numpy.arange(_checks.integer("lmax", lmax, 0) + 1)
    columns = {"ell": ell, "zeta": multipoles(TreeLevel(power, triangle, **bias), lmax)}
    return table_over({"ell": ell}, columns, {**_attrs(triangle, spheres, bias), "lmax": lmax})


def multipoles(tree: TreeLevel, lmax: int) -> Array:
    """The Legendre coefficients of zeta."""
    triangle = tree.triangle
    # The narrowest feature is at small angles, where vertices 2 and 3 come closest.
    closest = math.hypot(triangle.r12 - triangle.r13, joint_blur(triangle.filters[1:]))
    degree = 8 * min(triangle.r12, triangle.r13) / max(closest, 0.02 * triangle.r12)
    nodes, to_poles = legendre_rule(math.ceil((lmax + degree) / 2) + 12, lmax)
    return tree.zeta(nodes) @ to_poles


def checked_bias(b1: Any, b2: Any, bs2: Any) -> dict[str, float]:
    bias = {"b1": b1, "b2": b2, "bs2": bs2}
    if _checks.number("b1", b1) == 0:
        raise ValueError("b1 must not be 0: at tree level such a tracer has no clustering")
    return {name: _checks.number(name, value) for name, value in bias.items()}


def _attrs(triangle: Triangle, spheres: int, bias: dict[str, float]) -> dict[str, Any]:
    filters = [each and describe(each) for each in triangle.filters]
    return {"r12": triangle.r12, "r13": triangle.r13, "filter": filters, "spheres": spheres, **bias}
