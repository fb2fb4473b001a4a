"""The predicted three-point function, as tables like the measured ones."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, overload

import numpy
from nbodykit.binned_statistic import BinnedStatistic
from numpy.polynomial.legendre import legval
from numpy.typing import ArrayLike

from .. import _checks
from .._tables import Columns, table_over
from ..windows._base import Array, Shape, Window
from ..windows._filters import joint_blur
from ..windows._triangle import Triangle, Triangles, legendre_rule
from ._kernel import PARAMETERS, kaiser_monopole, monomials
from ._multipoles import window_poles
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
    f: float = 0,
) -> BinnedStatistic:
    """zeta, zeta_H and Q in tree-level perturbation theory, averaged over orientations.

    Parameters
    ----------
    power : callable
        The linear P(k) of the matter.
    r12, r13, theta, filter, spheres
        As in `TriSphere3PCF`, but any vertex may go without a filter.
    b1, b2, bs2 : float
        The tracer is b1 delta + b2 delta^2 / 2 + bs2 s^2 / 2, with s the tidal tensor.
    f : float
        The growth rate, for a prediction in redshift space; 0 gives real space. zeta_H is then
        made of the monopoles of xi, as the measured one is.

    Returns
    -------
    BinnedStatistic
        Over ``theta``, with the columns ``theta``, ``r23``, ``zeta``, ``zeta_H`` and ``Q``. For
        sequences of sides it is over ``r12`` and ``r13`` first, and has those columns too.
    """
    triangles = Triangles.from_arguments(r12, r13, theta, filter, spheres)
    bias = checked_bias(b1, b2, bs2, f)
    attrs = _attrs(triangles, spheres, bias)
    return triangle_table(
        triangles, {"theta": triangles.theta}, corr(power, triangles, bias), attrs
    )


@overload
def three_point_poles(
    power: PowerFunction,
    window: Window,
    poles: Iterable[Sequence[int]],
    b1: float = 1,
    b2: float = 0,
    bs2: float = 0,
    f: float = 0,
) -> Array: ...


@overload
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
    f: float = 0,
) -> BinnedStatistic: ...


def three_point_poles(power: PowerFunction, *arguments: Any, **options: Any) -> Any:
    """The multipoles of the tree-level three-point function, in one of two forms.

    ``three_point_poles(power, window, poles, b1=1, b2=0, bs2=0, f=0)`` is the theory of
    `Multipole3PCF`. It returns zeta_{l1 l2 L} as an array [bin of r12, bin of r13, pole]. The terms
    of the last few requests are kept, so a call that changes only b1, b2, bs2 or f is quick.

    ``three_point_poles(power, r12, r13, lmax=10, filter=None, spheres=3, b1=1, b2=0, bs2=0, f=0)``
    is the theory of `TriSphere3PCF`. It returns a table with the columns ``ell`` and ``zeta``, such
    that zeta(theta) of `three_point` is the sum of zeta_ell P_ell(cos theta).

    Parameters
    ----------
    power : callable
        The linear P(k) of the matter.
    window
        The radial bins of both sides, such as ``Shell(edges[:-1], edges[1:])``.
    poles : list of (l1, l2, L)
        The multipoles, in the basis of `Multipole3PCF`. Those with an odd L are zero.
    r12, r13, filter, spheres, b1, b2, bs2, f
        As in `three_point`.
    lmax : int
        The highest Legendre multipole.

    Examples
    --------
    >>> from nbodykit_hermes import Shell
    >>> window, poles = Shell([20, 30], [30, 40]), [(0, 0, 0), (1, 1, 0), (2, 0, 2)]
    >>> three_point_poles(lambda k: 1e6 * k / (1 + (50 * k) ** 3), window, poles, f=0.8).shape
    (2, 2, 3)
    """
    windowed = {"window", "poles"} & {*options} or (arguments and isinstance(arguments[0], Shape))
    form: Any = _poles_in_window if windowed else _poles_of_triangles
    try:
        return form(power, *arguments, **options)
    except TypeError as error:
        if not str(error).startswith(f"{form.__name__}()"):
            raise
        raise TypeError(
            f"{str(error).replace(form.__name__, 'three_point_poles')}; it takes (power, window, "
            "poles, b1, b2, bs2, f), or (power, r12, r13, lmax, filter, spheres, b1, b2, bs2, f)"
        ) from None


def _poles_in_window(
    power: PowerFunction,
    window: Any,
    poles: Any,
    b1: float = 1,
    b2: float = 0,
    bs2: float = 0,
    f: float = 0,
) -> Array:
    """The form of `three_point_poles` that takes a window and a list of (l1, l2, L)."""
    return window_poles(power, window, poles, checked_bias(b1, b2, bs2, f))


def _poles_of_triangles(
    power: PowerFunction,
    r12: ArrayLike,
    r13: ArrayLike,
    lmax: int = 10,
    filter: Any = None,
    spheres: int = 3,
    b1: float = 1,
    b2: float = 0,
    bs2: float = 0,
    f: float = 0,
) -> BinnedStatistic:
    """The form of `three_point_poles` that takes two sides and filters."""
    if numpy.ndim(r13) > 1:
        raise ValueError(
            "a list of poles needs a window as the second argument, such as "
            "Shell(edges[:-1], edges[1:]); otherwise r13 must be a number or a 1D array"
        )
    triangles = Triangles.from_arguments(r12, r13, [math.pi / 2], filter, spheres)
    bias, ell = checked_bias(b1, b2, bs2, f), numpy.arange(_checks.integer("lmax", lmax, 0) + 1)
    attrs = {**_attrs(triangles, spheres, bias), "lmax": lmax}
    return triangle_table(triangles, {"ell": ell}, poles(power, triangles, bias, lmax), attrs)


def triangle_table(
    triangles: Triangles, coords: Columns, columns: Columns, attrs: dict[str, Any]
) -> BinnedStatistic:
    """A table over the sides, if they are sequences, and then over `coords`.

    Each of the `columns` has the axes r12 and r13 first, also where the sides are single numbers.
    """
    if not triangles.single:
        coords = {"r12": triangles.attrs["r12"], "r13": triangles.attrs["r13"], **coords}
    grid = numpy.meshgrid(*coords.values(), indexing="ij")
    labels = dict(zip(coords, grid, strict=True))
    columns = {name: column.reshape(grid[0].shape) for name, column in columns.items()}
    return table_over(coords, {**labels, **columns}, attrs)


def corr_columns(triangles: Triangles, zeta: Array, zeta_H: Array) -> Columns:
    """The columns r23, zeta, zeta_H and Q, from zeta and zeta_H as arrays [r12, r13, theta]."""
    r23 = triangles.stack(lambda triangle: triangle.sides(numpy.cos(triangle.theta))[2])
    return {"r23": r23, "zeta": zeta, "zeta_H": zeta_H, "Q": zeta / zeta_H}


def corr(
    power: PowerFunction, triangles: Triangles, bias: dict[str, float], lmax: int | None = None
) -> Columns:
    """The predicted columns r23, zeta, zeta_H and Q, each as an array [r12, r13, theta].

    With `lmax`, zeta is the sum of its Legendre multipoles up to that one.
    """
    zeta, zeta_H = corr_templates(power, triangles, bool(bias["f"]), lmax)
    kaiser = kaiser_monopole(bias["b1"], bias["f"])
    return corr_columns(triangles, numpy.tensordot(monomials(bias), zeta, 1), kaiser**2 * zeta_H)


def corr_templates(
    power: PowerFunction, triangles: Triangles, redshift_space: bool, lmax: int | None
) -> tuple[Array, Array]:
    """The templates of zeta, as an array [monomial, r12, r13, theta], and zeta_H of the matter.

    With `lmax`, each template is the sum of its Legendre multipoles up to that one.
    """
    mu = numpy.cos(triangles.theta)

    def both(triangle: Triangle) -> Array:
        tree = TreeLevel(power, triangle, redshift_space)
        zeta = tree.templates(mu) if lmax is None else legval(mu, multipoles(tree, lmax).T)
        return numpy.vstack([zeta, tree.hierarchical(mu)])

    rows = triangles.stack(both, symmetric=True)
    return rows[:-1], rows[-1]


def poles(power: PowerFunction, triangles: Triangles, bias: dict[str, float], lmax: int) -> Columns:
    """The predicted column zeta of the Legendre multipoles, as an array [r12, r13, ell]."""

    def one(triangle: Triangle) -> Array:
        return monomials(bias) @ multipoles(TreeLevel(power, triangle, bool(bias["f"])), lmax)

    return {"zeta": triangles.stack(one, symmetric=True)}


def multipoles(tree: TreeLevel, lmax: int) -> Array:
    """The Legendre coefficients of the templates of zeta, as an array [monomial, ell]."""
    triangle = tree.triangle
    # The narrowest feature is at small angles, where vertices 2 and 3 come closest.
    closest = math.hypot(triangle.r12 - triangle.r13, joint_blur(triangle.filters[1:]))
    degree = 8 * min(triangle.r12, triangle.r13) / max(closest, 0.02 * triangle.r12)
    nodes, to_poles = legendre_rule(math.ceil((lmax + degree) / 2) + 12, lmax)
    return tree.templates(nodes) @ to_poles


def checked_bias(b1: Any, b2: Any, bs2: Any, *f: Any) -> dict[str, float]:
    """The bias parameters by name, as finite numbers, with the growth rate f if it is given."""
    given = dict(zip(PARAMETERS, (b1, b2, bs2, *f), strict=False))
    bias = {name: _checks.number(name, value) for name, value in given.items()}
    if bias["b1"] == 0 and not bias.get("f"):
        raise ValueError("b1 must not be 0: at tree level such a tracer has no clustering")
    return bias


def _attrs(triangles: Triangles, spheres: int, bias: dict[str, float]) -> dict[str, Any]:
    sides = {name: value for name, value in triangles.attrs.items() if name != "theta"}
    return {**sides, "spheres": spheres, **bias}
