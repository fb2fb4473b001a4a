"""The predicted three-point function, as tables like the measured ones."""

from __future__ import annotations

import math
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic
from numpy.polynomial.legendre import legval
from numpy.typing import ArrayLike

from .. import _checks
from .._tables import Columns, table_over
from ..windows._base import Array
from ..windows._filters import joint_blur
from ..windows._triangle import Triangle, Triangles, legendre_rule
from ._sampling import PowerFunction
from ._tree import TreeLevel


def three_point(
    power: PowerFunction,
    r12: ArrayLike,
    r13: ArrayLike,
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
        Over ``theta``, with the columns ``theta``, ``r23``, ``zeta``, ``zeta_H`` and ``Q``. For
        sequences of sides it is over ``r12`` and ``r13`` first, and has those columns too.
    """
    triangles = Triangles.from_arguments(r12, r13, theta, filter, spheres)
    bias = checked_bias(b1, b2, bs2)
    attrs = _attrs(triangles, spheres, bias)
    return triangle_table(
        triangles, {"theta": triangles.theta}, corr(power, triangles, bias), attrs
    )


def three_point_poles(
    power: PowerFunction,
    r12: ArrayLike,
    r13: ArrayLike,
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
    triangles = Triangles.from_arguments(r12, r13, [math.pi / 2], filter, spheres)
    bias, ell = checked_bias(b1, b2, bs2), numpy.arange(_checks.integer("lmax", lmax, 0) + 1)
    attrs = {**_attrs(triangles, spheres, bias), "lmax": lmax}
    return triangle_table(triangles, {"ell": ell}, poles(power, triangles, bias, lmax), attrs)


def triangle_table(
    triangles: Triangles, coords: Columns, columns: Columns, attrs: dict[str, Any]
) -> BinnedStatistic:
    """A table over the sides, if they are sequences, and then over `coords`.

    The `columns` have axes for the sides in either case.
    """
    if not triangles.single:
        coords = {"r12": triangles.attrs["r12"], "r13": triangles.attrs["r13"], **coords}
    grid = numpy.meshgrid(*coords.values(), indexing="ij")
    labels = dict(zip(coords, grid, strict=True))
    columns = {name: column.reshape(grid[0].shape) for name, column in columns.items()}
    return table_over(coords, {**labels, **columns}, attrs)


def corr_columns(triangles: Triangles, zeta: Array, zeta_H: Array) -> Columns:
    """The columns that measurements and predictions share."""
    r23 = triangles.stack(lambda triangle: triangle.sides(numpy.cos(triangle.theta))[2])
    return {"r23": r23, "zeta": zeta, "zeta_H": zeta_H, "Q": zeta / zeta_H}


def corr(
    power: PowerFunction, triangles: Triangles, bias: dict[str, float], lmax: int | None = None
) -> Columns:
    """Those of a prediction. With `lmax`, zeta ends there."""
    mu = numpy.cos(triangles.theta)

    def both(triangle: Triangle) -> Array:
        tree = TreeLevel(power, triangle, **bias)
        zeta = tree.zeta(mu) if lmax is None else legval(mu, multipoles(tree, lmax))
        return numpy.array([zeta, tree.hierarchical(mu)])

    return corr_columns(triangles, *triangles.stack(both, symmetric=True))


def poles(power: PowerFunction, triangles: Triangles, bias: dict[str, float], lmax: int) -> Columns:
    """The column of predicted multipoles."""

    def one(triangle: Triangle) -> Array:
        return multipoles(TreeLevel(power, triangle, **bias), lmax)

    return {"zeta": triangles.stack(one, symmetric=True)}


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


def _attrs(triangles: Triangles, spheres: int, bias: dict[str, float]) -> dict[str, Any]:
    sides = {name: value for name, value in triangles.attrs.items() if name != "theta"}
    return {**sides, "spheres": spheres, **bias}
