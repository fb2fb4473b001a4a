"""Exact sums in bins, for the pairs that a mesh leaves out, and for a sample that checks it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from functools import cache

import numpy

from ..catalog._catalog import Catalog
from ..catalog._regions import Regions
from ..catalog._tracer import Tracer
from ..kernels._hash import thinned, uniforms
from ..windows._base import Array, Ints
from ..windows._bins import PairFunction
from ._counter import Groups, Objects, PairCounter
from ._histograms import Histogram
from ._reuse import reused
from ._terms import excess_of

GROUPS = 16  # into which a sample is split, to measure its noise


def exact_sums(
    first: Tracer,
    second: Tracer,
    counter: PairCounter,
    histogram: Histogram,
    regions: Regions | None,
) -> tuple[Array, Array]:
    """(D - R)^2 and R^2 in the cells of a histogram, as [region, bin, column]. Collective."""
    objects = cache(Objects.of)

    @cache
    def term(a: Catalog, b: Catalog, both: bool) -> Array:
        def count() -> Array:
            return counter.sums(objects(a), objects(b), histogram, both)

        if {a, b} & {first.data, second.data}:
            return count()
        cuts = regions and regions.key
        return reused(a.comm, (a.digest, b.digest, a is b, histogram.key, counter.key, cuts), count)

    if first.randoms and second.randoms:
        expected = term(first.randoms, second.randoms, False)
        return excess_of(first, second, term, expected), expected

    # The randoms are the uniform density, whose pairs are integrals.
    inside = _uniform(histogram)
    expected = numpy.multiply.outer(regions.volumes if regions else [1.0], inside)
    if first.subtracted:
        return excess_of(first, second, term, expected), expected
    one, two = (regions.sums(t.data).marked if regions else [t.mean] for t in (first, second))
    crossed = numpy.multiply(one, second.mean) + numpy.multiply(two, first.mean)
    excess = term(first.data, second.data, False) - numpy.multiply.outer(crossed, inside)
    return excess + first.mean * second.mean * expected, expected


def sampled_sums(
    first: Tracer, second: Tracer, counter: PairCounter, histogram: Histogram, most: float
) -> tuple[Array, Array]:
    """(D - R)^2 in the cells of a histogram, from a sample; and its sampling error. Collective.

    The sample has about `most` objects of each catalog, chosen by their positions.
    """

    def labels(position: Array) -> Ints:
        keys = numpy.ascontiguousarray(position, "f4").view("i4").astype("i8")
        return (GROUPS * uniforms(keys, 1)[:, 0]).astype("i8")

    one = Objects.joined(_rows(first, most))
    two = one if second is first else Objects.joined(_rows(second, most))
    parts = dataclasses.replace(counter, groups=Groups(labels, GROUPS)).sums(one, two, histogram)
    largest = max(each.totals.N for each, _ in first.excess.terms + second.excess.terms)
    # Each pair is found from both its objects, which lie in different groups.
    variance = 2 * GROUPS * parts.var(axis=0, ddof=1) * max(1 - (most / largest) ** 2, 0)
    values = parts.sum(axis=0)
    if first.subtracted is None:
        values -= first.mean * second.mean * _uniform(histogram)
    return values, numpy.sqrt(variance)


def _uniform(histogram: Histogram) -> Array:
    """The values of a histogram for the pairs of the uniform density."""
    return histogram.integrals(PairFunction.isotropic(numpy.ones_like, histogram.limits[1] / 8))


def _rows(tracer: Tracer, most: float) -> Iterator[Array]:
    """Chunks of rows (x, y, z, share of D - R), for about `most` objects of each catalog."""
    for catalog, factor in tracer.excess.terms:
        keep = min(most / catalog.totals.N, 1)
        for position, _, marked in catalog.chunks(single=True):
            if keep < 1:
                kept = thinned(position, keep)
                position, marked = position[kept], marked[kept]
            yield numpy.column_stack([position, marked * (factor / (keep * catalog.totals.W))])
