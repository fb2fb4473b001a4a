"""The part of a lattice correlation that one rank holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy

from ..windows._base import Array, Ints
from ._domain import Field


@dataclass(frozen=True, eq=False)
class Lags:
    """A lattice correlation c(l) at the lags l, in cells, that this rank holds.

    Along each axis, `signed` lists the lags and `places` gives the index of each in `values`.
    """

    values: Field
    places: list[Ints]
    signed: list[Ints]
    #: Whether only the part that is even in l has a meaning.
    even: bool = False

    @classmethod
    def of_cube(cls, cube: Field, signed: list[Ints]) -> Lags:
        return cls(cube, [numpy.arange(len(each)) for each in signed], signed)

    @classmethod
    def mirrored(cls, octant: Array) -> Lags:
        """The `Lags` of a function that is even along each axis, from its values at lags >= 0."""
        signed: list[Ints] = [numpy.arange(1 - size, size) for size in octant.shape]
        return cls(octant, [abs(each) for each in signed], signed)

    def cube(self) -> Field:
        """A copy of c(l), with one entry for each of the `signed` lags along each axis."""
        return self.values[numpy.ix_(*self.places)]

    def folded(self, mirrored: Sequence[bool]) -> tuple[Array, list[Ints]]:
        """The sum over the signs of the mirrored axes, and the lags that it has along each axis."""
        if all(
            numpy.array_equal(x, numpy.arange(n))
            for x, n in zip(self.signed + self.places, 2 * self.values.shape, strict=True)
        ):
            return self.values.astype("f8"), self.signed  # there are no negative lags
        runs: list[list[tuple[Ints, Ints]]] = []
        present = []
        for places, signed, mirror in zip(self.places, self.signed, mirrored, strict=True):
            lags, target = numpy.unique(abs(signed) if mirror else signed, return_inverse=True)
            runs.append([(places[side], target[side]) for side in (signed < 0, signed >= 0)])
            present.append(lags)
        folded = numpy.zeros([len(lags) for lags in present])
        for source, plane in (pair for side in runs[0] for pair in zip(*side, strict=True)):
            rows = numpy.zeros((folded.shape[1], self.values.shape[2]))
            for cells, targets in runs[1]:
                rows[targets] += self.values[source, cells]
            for cells, targets in runs[2]:
                folded[plane][:, targets] += rows[:, cells]
        return folded, present
