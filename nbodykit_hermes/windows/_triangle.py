"""The triangles of a three-point function, with a filter at each vertex."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy
from numpy.polynomial.legendre import legvander
from scipy.special import roots_legendre

from .. import _checks
from ._base import Array
from ._filters import Filter, as_filters

# The vertices at the ends of r12, r13 and r23, counted from 0.
SIDES = ((0, 1), (0, 2), (1, 2))

Kind = TypeVar("Kind", bound="Triangle")


@dataclass(frozen=True, eq=False)
class Triangle:
    """Two sides from the first vertex, the angles between them, and each vertex's filter."""

    r12: float
    r13: float
    theta: Array
    first: Filter | None
    second: Filter | None
    third: Filter | None

    @classmethod
    def from_arguments(
        cls: type[Kind], r12: Any, r13: Any, theta: Any, filter: Any, spheres: Any
    ) -> Kind:
        """Check the user's arguments."""
        _checks.choice("spheres", spheres, [2, 3])
        if spheres == 2 and not (isinstance(filter, list | tuple) and len(filter) == 3):
            first, second, third = None, *as_filters(filter, 2)
        else:
            first, second, third = as_filters(filter, 3)
        if spheres == 2 and first is not None:
            raise ValueError(
                "with spheres=2 the first vertex is not filtered; give filters for the other two "
                "only, or use spheres=3"
            )
        sides = _checks.positive("r12", r12), _checks.positive("r13", r13)
        return cls(*sides, _angles(theta), first, second, third)

    @property
    def filters(self) -> tuple[Filter | None, Filter | None, Filter | None]:
        return self.first, self.second, self.third

    def sides(self, mu: Array) -> tuple[Array, Array, Array]:
        """r12, r13 and r23 at each mu = cos(theta)."""
        r23 = numpy.sqrt((self.r12 - self.r13) ** 2 + 2 * self.r12 * self.r13 * (1 - mu))
        return numpy.full_like(mu, self.r12), numpy.full_like(mu, self.r13), r23

    def hierarchical(
        self, mu: Array, xi: Callable[[list[Filter | None]], Callable[[Array], Array]]
    ) -> Array:
        """zeta_H = xi_12 xi_13 + xi_12 xi_23 + xi_13 xi_23, from ``xi(filters at the ends)(r)``."""
        xi12, xi13, xi23 = (
            xi([self.filters[a], self.filters[b]])(side)
            for (a, b), side in zip(SIDES, self.sides(mu), strict=True)
        )
        return xi12 * xi13 + xi12 * xi23 + xi13 * xi23

    def columns(self, zeta: Array, zeta_H: Array) -> dict[str, Any]:
        """The columns that measurements and predictions share."""
        r23 = self.sides(numpy.cos(self.theta))[2]
        return {"theta": self.theta, "r23": r23, "zeta": zeta, "zeta_H": zeta_H, "Q": zeta / zeta_H}


def legendre_rule(count: int, lmax: int) -> tuple[Array, Array]:
    """Gauss nodes in mu, and the matrix from values there to Legendre coefficients."""
    nodes, weights = roots_legendre(count)
    return nodes, weights[:, None] * legvander(nodes, lmax) * (numpy.arange(lmax + 1) + 0.5)


def _angles(theta: Any) -> Array:
    if isinstance(theta, numbers.Integral):
        if int(theta) < 2:
            raise ValueError(
                f"an integer theta is a count of angles, at least 2; for one angle write [{theta}]"
            )
        return numpy.linspace(0, math.pi, int(theta))
    angles = _checks.lengths("theta", theta)
    if angles.max() > math.pi * (1 + 1e-6):
        raise ValueError(
            f"theta is in radians, from 0 to pi, but it holds {angles.max():g}; "
            "convert degrees with numpy.radians"
        )
    return angles
