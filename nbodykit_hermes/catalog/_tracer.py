"""A tracer, which is data with their randoms, and the density fields that are made from it.

Every catalog is divided by its total weight W. So the density D of the data has the mean 1 if
there are no marks, and the density R of the randoms always has the mean 1. After a
reconstruction, the shifted randoms take the place of R in D - R, but not in the denominators.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from ._catalog import Catalog


@dataclass(frozen=True)
class Density:
    """A sum of catalogs times factors, in which each object counts as (m / W)^`power`."""

    terms: tuple[tuple[Catalog, float], ...]
    #: If False, the uniform density of the same mean is taken away.
    keep_mean: bool = False
    power: int = 1


def in_common(*densities: Density) -> list[tuple[Catalog, float]]:
    """The catalogs that are part of all these densities, and the products of their factors.

    One object of such a catalog can stand at all the vertices at once, which is shot noise.
    """
    factors = [dict(each.terms) for each in densities]
    shared = (each for each in factors[0] if all(each in other for other in factors))
    return [(each, math.prod(other[each] for other in factors)) for each in shared]


@dataclass(frozen=True, eq=False)
class Tracer:
    """The objects at one vertex of a pair or a triangle. Without randoms, R is uniform."""

    data: Catalog
    randoms: Catalog | None = None
    #: The randoms that a reconstruction has displaced. A periodic box needs no others with them.
    shifted: Catalog | None = None

    @property
    def subtracted(self) -> Catalog | None:
        """The R of D - R: any shifted randoms, or else the plain ones. None is uniform."""
        return self.shifted or self.randoms

    @property
    def catalogs(self) -> list[Catalog]:
        """The data, and any shifted and plain randoms, each once."""
        return list(dict.fromkeys(filter(None, (self.data, self.shifted, self.randoms))))

    @property
    def mean(self) -> float:
        """The mean of D, which is the weighted mean of the marks."""
        return self.data.totals.m1

    @property
    def terms(self) -> list[tuple[Catalog | None, float]]:
        """The two terms of D - R, as catalogs and factors. None is the uniform density."""
        return [(self.data, 1.0), (self.subtracted, -self.mean)]

    @property
    def excess(self) -> Density:
        """The density D - R, which is the density contrast delta in a periodic box."""
        return Density(tuple((each, factor) for each, factor in self.terms if each))

    @property
    def expected(self) -> Density:
        """The density R of the plain randoms, for a tracer that has them."""
        assert self.randoms is not None
        return Density(((self.randoms, 1.0),), keep_mean=True)


def shot_noise(a: Tracer, b: Tracer) -> float:
    """The shot noise in the cross-spectrum of two fields D - R, over the volume of the box.

    It is the sum of (m / W)^2 over the objects and randoms that both share, times their factors in
    D - R: 1 / N for one catalog of equal weights.
    """
    return sum(factor * each.totals.m2 for each, factor in in_common(a.excess, b.excess))


def normalization(catalogs: Iterable[Catalog | None]) -> float:
    """The weight of the pairs, triplets or quadruplets of distinct objects, over that of all.

    One object comes from each of the `catalogs`, in which None is the uniform density. A catalog
    that stands twice gives 1 - w2, and three times 1 - 3 w2 + 2 w3, with the sums of `Totals`.
    """
    product = 1.0
    for catalog, order in Counter(filter(None, catalogs)).items():
        totals = catalog.totals
        w2, w3, w4 = totals.w2, totals.w3, totals.w4
        share = (1, 1 - w2, 1 - 3 * w2 + 2 * w3, 1 - 6 * w2 + 3 * w2**2 + 8 * w3 - 6 * w4)[
            order - 1
        ]
        if abs(share) < 1e-12:
            raise ValueError(
                f"a {order}-point function needs at least {order} objects of non-zero weight, but "
                f"the catalog has {totals.N} selected; check its Selection and Weight columns"
            )
        product *= share
    return product


def mean_product(a: Tracer, b: Tracer) -> float:
    """The mean product of the marks of two tracers, over the pairs of distinct objects."""
    own = a.data.totals.m2 if a.data is b.data else 0
    return (a.mean * b.mean - own) / normalization([a.data, b.data])
