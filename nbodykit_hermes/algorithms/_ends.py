"""What stands at one end of a pair, or at one vertex of a triangle."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ..mesh._domain import Field
from ..mesh._projection import Projection, Totals


@dataclass(frozen=True)
class Density:
    """A sum of catalogs, each divided by its total weight and multiplied by a factor."""

    parts: tuple[tuple[Projection, float], ...]
    #: If not, the uniform density of the same mean is taken away.
    keep_mean: bool = False

    def field(self) -> Field:
        """The coefficients, with their mean. They may be a catalog's own, so do not change them."""
        fields = [each.field if factor == 1 else factor * each.field for each, factor in self.parts]
        return sum(fields[1:], start=fields[0])


def in_common(*densities: Density) -> list[tuple[Projection, float]]:
    """The catalogs that are part of all these densities, and the products of their factors."""
    factors = [dict(each.parts) for each in densities]
    shared = (each for each in factors[0] if all(each in other for other in factors))
    return [(each, math.prod(other[each] for other in factors)) for each in shared]


@dataclass(frozen=True, eq=False)
class End:
    """A field with its mean, and the objects and randoms behind it."""

    field: Field
    mean: float
    objects: Projection | None  # None for an ordinary mesh
    randoms: Projection | None

    @cached_property
    def contrast(self) -> Field:
        """D - R. Without randoms, just D: the transform takes its mean away."""
        return self.field if self.randoms is None else self.excess.field()

    @property
    def data(self) -> Projection:
        """The objects, for the algorithms that take no ordinary mesh."""
        assert self.objects is not None
        return self.objects

    def mean_with(self, other: End) -> float:
        """The mean product of the values at two ends, over distinct pairs."""
        if self.data is not other.data:
            return self.mean * other.mean
        return (self.mean**2 - self.data.totals.m2) / distinct_share(self.data.totals, 2)

    @property
    def excess(self) -> Density:
        """D - R."""
        randoms = [(self.randoms, -self.mean)] if self.randoms else []
        return Density(((self.data, 1.0), *randoms))

    @property
    def expected(self) -> Density:
        """R, where there are randoms."""
        assert self.randoms is not None
        return Density(((self.randoms, 1.0),), keep_mean=True)


def distinct_share(totals: Totals, order: int) -> float:
    """The share of the weight of all pairs (order 2) or triplets (3) that has distinct objects."""
    share = 1 - totals.w2 if order == 2 else 1 - 3 * totals.w2 + 2 * totals.w3
    if abs(share) < 1e-12:
        raise ValueError(
            f"a {order}-point function needs at least {order} objects of non-zero weight, but the "
            f"catalog has {totals.N} selected; check its Selection and Weight columns"
        )
    return share


def joint_share(catalogs: Sequence[Projection | None]) -> float:
    """The same for one object from each of these catalogs. None is the uniform density."""
    repeated = Counter(each for each in catalogs if each).items()
    return math.prod(distinct_share(each.totals, count) for each, count in repeated if count > 1)
