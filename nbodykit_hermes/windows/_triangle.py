"""The triangles of a three-point function, with a filter at each vertex."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy
from numpy.polynomial.legendre import legvander
from scipy.special import roots_legendre

from .. import _checks
from ._base import Array, describe, rebuild
from ._filters import Filter, as_filters, joint_reach

# The vertices at the ends of r12, r13 and r23, counted from 0.
SIDES = ((0, 1), (0, 2), (1, 2))
MOST_ANGLES = 10_000


@dataclass(frozen=True, eq=False)
class Triangle:
    """Two sides from the first vertex, the angles between them, and each vertex's filter."""

    r12: float
    r13: float
    theta: Array
    first: Filter | None
    second: Filter | None
    third: Filter | None

    @property
    def filters(self) -> tuple[Filter | None, Filter | None, Filter | None]:
        return self.first, self.second, self.third

    def sides(self, mu: Array) -> tuple[Array, Array, Array]:
        """r12, r13 and r23 at each mu = cos(theta)."""
        r23 = numpy.sqrt((self.r12 - self.r13) ** 2 + 2 * self.r12 * self.r13 * (1 - mu))
        return numpy.full_like(mu, self.r12), numpy.full_like(mu, self.r13), r23

    def can_overlap(self, a: int, b: int) -> bool:
        """Whether one object can count much at two vertices, at some angle."""
        shortest = (self.r12, self.r13, abs(self.r12 - self.r13))[a + b - 1]
        pair = (self.filters[a], self.filters[b])
        return shortest < sum(min(each.reach, 3 * each._blur) for each in pair if each)

    def hierarchical(
        self, mu: Array, xi: Callable[[list[Filter | None]], Callable[[Array], Array]]
    ) -> Array:
        """zeta_H = xi_12 xi_13 + xi_12 xi_23 + xi_13 xi_23, from ``xi(a side's filters)(r)``."""
        xi12, xi13, xi23 = (
            xi([self.filters[a], self.filters[b]])(side)
            for (a, b), side in zip(SIDES, self.sides(mu), strict=True)
        )
        return xi12 * xi13 + xi12 * xi23 + xi13 * xi23


class Side(NamedTuple):
    """A distance from the first vertex, and the filter there."""

    r: float
    filter: Any


@dataclass(frozen=True, eq=False)
class Triangles:
    """The triangles of each of some second sides with each of some third ones."""

    first: Filter | None
    seconds: list[Side]
    thirds: list[Side]
    theta: Array
    #: Whether both sides were given as numbers, so that results have no axes for them.
    single: bool

    @classmethod
    def from_arguments(cls, r12: Any, r13: Any, theta: Any, filter: Any, spheres: Any) -> Triangles:
        """Check the user's arguments."""
        _checks.choice("spheres", spheres, [2, 3])
        listed = isinstance(filter, list | tuple)
        if spheres == 2 and not (listed and len(filter) == 3):
            first, second, third = None, *as_filters(filter, 2, several=True)
        else:
            first, second, third = as_filters(filter, 3, several=True)
        if spheres == 2 and first is not None:
            raise ValueError(
                "with spheres=2 the first vertex is not filtered; give filters for the other two "
                "only, or use spheres=3"
            )
        if first and numpy.ndim(first.r):
            if listed:
                raise ValueError("the first vertex has one filter for all sides; give one radius")
            first = type(first)(first.r.min())
        sides = _sides("r12", r12, second), _sides("r13", r13, third)
        return cls(first, *sides, _angles(theta), numpy.ndim(r12) == numpy.ndim(r13) == 0)

    @property
    def attrs(self) -> dict[str, Any]:
        """Plain values from which `from_attrs` makes these again."""
        attrs, filters = {}, [self.first]
        for name, sides in (("r12", self.seconds), ("r13", self.thirds)):
            attrs[name] = sides[0].r if self.single else numpy.array([side.r for side in sides])
            filter, same = sides[0].filter, len({side.filter for side in sides}) == 1
            filters.append(filter if same else type(filter)([side.filter.r for side in sides]))
        described = [each and describe(each) for each in filters]
        return {**attrs, "theta": self.theta, "filter": described}

    @classmethod
    def from_attrs(cls, attrs: dict[str, Any]) -> Triangles:
        filters = [each and rebuild(each) for each in attrs["filter"]]
        return cls.from_arguments(attrs["r12"], attrs["r13"], attrs["theta"], filters, 3)

    def pick(self, r12: float, r13: float) -> tuple[Triangles, dict[str, int]]:
        """The triangles with one pair of the sides, and the index of each side by its name."""
        index = {}
        for name, r, sides in (("r12", r12, self.seconds), ("r13", r13, self.thirds)):
            radii = [side.r for side in sides]
            if not (close := numpy.isclose(radii, _checks.number(name, r), 1e-6, 0)).any():
                raise ValueError(f"{name} must be one of those measured, {radii}, not {r}")
            index[name] = int(close.argmax())
        seconds, thirds = [self.seconds[index["r12"]]], [self.thirds[index["r13"]]]
        return Triangles(self.first, seconds, thirds, self.theta, True), index

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.seconds), len(self.thirds)

    def __iter__(self) -> Iterator[Triangle]:
        for second, third in itertools.product(self.seconds, self.thirds):
            yield Triangle(second.r, third.r, self.theta, self.first, second.filter, third.filter)

    def stack(self, function: Callable[[Triangle], Array], symmetric: bool = False) -> Array:
        """The values for each triangle, with the axes r12 and r13 put before their last one.

        If they are `symmetric` in the second and third vertex, mirror images are computed once.
        """
        known: dict[Any, Array] = {}
        values = []
        for triangle, sides in zip(self, itertools.product(self.seconds, self.thirds), strict=True):
            key = frozenset(sides) if symmetric else sides
            if key not in known:
                known[key] = function(triangle)
            values.append(known[key])
        return numpy.stack(values, -2).reshape(*values[0].shape[:-1], *self.shape, -1)

    @property
    def span(self) -> float:
        """The longest distance between two objects that count in one triangle."""
        outer = [max(r + joint_reach([f]) for r, f in each) for each in (self.seconds, self.thirds)]
        return sum(sorted([joint_reach([self.first]), *outer])[1:])

    @property
    def filters(self) -> set[Filter]:
        """The distinct filters of all vertices of all the triangles."""
        return {each for triangle in self for each in triangle.filters if each}


def _sides(name: str, value: Any, filter: Filter | None) -> list[Side]:
    radii = _checks.positives(name, value).tolist()
    if any(b <= a for a, b in itertools.pairwise(radii)):
        raise ValueError(f"{name} must be in increasing order, without repeats, not {value!r}")
    if filter is None or numpy.ndim(filter.r) == 0:
        return [Side(r, filter) for r in radii]
    if len(filter.r) != len(radii):
        raise ValueError(
            f"the filter has {len(filter.r)} radii, but {name} has {len(radii)}; give each vertex "
            "a filter with one radius, or with one for each of its sides"
        )
    return [Side(*each) for each in zip(radii, filter._members, strict=True)]


@lru_cache(64)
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
        return numpy.linspace(0, math.pi, _checks.integer("theta", theta, 2, MOST_ANGLES))
    angles = _checks.lengths("theta", theta)
    _checks.integer("the number of angles in theta", len(angles), 1, MOST_ANGLES)
    if angles.max() > math.pi * (1 + 1e-6):
        raise ValueError(
            f"theta is in radians, from 0 to pi, but it holds {angles.max():g}; "
            "convert degrees with numpy.radians"
        )
    return angles
