"""(D - R)^2 and R^2 from the separate sums DD, DR, RD and RR."""

from __future__ import annotations

from collections.abc import Callable

import numpy

from ..catalog._catalog import Catalog
from ..catalog._tracer import Tracer, mean_product, normalization, shot_noise
from ..windows._base import Array

#: The sums over the pairs from one catalog to another; with the flag, and back again.
Term = Callable[[Catalog, Catalog, bool], Array]


def excess_of(first: Tracer, second: Tracer, term: Term, expected: Array) -> Array:
    """(D - R)^2 for tracers with randoms or shifted ones, from their terms and from R^2.

    The estimator normalizes (D - R)^2 as a whole, since a mesh cannot tell its terms apart. This is
    the sum that it turns into the very DD - DR - RD + RR of each term over its own distinct pairs.
    """
    a, b = first.excess.terms, second.excess.terms
    couples = [(p, q, f * g, False) for p, f in a for q, g in b]
    if first is second:
        couples = [couples[0], (*couples[1][:3], True), couples[3]]
    total = sum(f / normalization([p, q]) * term(p, q, both) for p, q, f, both in couples)
    share = normalization([first.data, second.data])
    constant = share * (first.mean * second.mean - mean_product(first, second))
    constant -= shot_noise(first, second)
    return share * total + constant / normalization([first.randoms, second.randoms]) * expected


def with_whole(parts: Array, regions: bool) -> Array:
    """Sums by jackknife region as `PairCounts` has them, with the whole in front."""
    return numpy.concatenate([parts.sum(axis=0, keepdims=True), parts]) if regions else parts
