"""The count, the bounds and a sample of a catalog's positions, taken while it is read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy

from ..windows._base import Array

SAMPLE = 1 << 14  # positions that are kept


@dataclass(frozen=True, eq=False)
class Census:
    """The number `N` of a catalog's selected rows, their bounds, and a sample of them."""

    N: int
    #: The lowest and the highest corner of the positions.
    bounds: Array
    #: This rank's part of some positions that are spread over all rows of non-zero weight.
    sample: Array
    #: Whether there are several ranks, and each seems to hold the very same rows.
    repeated: bool = False

    @classmethod
    def of(cls, position: Array, bounds: Array, weight: Array | None) -> Census:
        """The census of one chunk of rows, whose positions have the shape (n, 3)."""
        rows = spread(len(position), SAMPLE)
        rows = rows if weight is None else rows[weight[rows] != 0]
        return cls(len(position), bounds, position.take(rows, axis=0))

    def joined(self, other: Census) -> Census:
        """The census of these rows together with those of `other`."""
        if not self.N or not other.N:
            return self if self.N else other
        N = self.N + other.N
        sample = numpy.concatenate([each._part_of(N) for each in (self, other)])
        return Census(N, hull([self.bounds, other.bounds]), sample)

    def over(self, comm: Any) -> Census:
        """The census of the rows of all ranks. Collective."""
        summaries = comm.allgather((self.N, self.bounds.tolist(), self.sample[:2].tolist()))
        N, bounds = sum(each[0] for each in summaries), hull([each[1] for each in summaries])
        repeated = comm.size > 1 and N > 0 and all(each == summaries[0] for each in summaries)
        return Census(N, bounds, self.sample if N == self.N else self._part_of(N), repeated)

    def _part_of(self, N: int) -> Array:
        """These rows' share of a sample of N rows."""
        return self.sample[spread(len(self.sample), round(SAMPLE * self.N / N))]


def hull(bounds: Sequence[Any]) -> Array:
    """The lowest and the highest corner, as an array (2, 3), of the box around several boxes."""
    corners = numpy.array(bounds)
    return numpy.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)])


def spread(rows: int, count: int) -> Any:
    """Indices of at most `count` of so many `rows`, spread evenly but not regularly.

    One is drawn from each run of rows, since a fixed stride could keep step with a lattice.
    """
    if rows <= count or not count:
        return numpy.arange(min(rows, count))
    starts = numpy.arange(count + 1) * rows // count
    return starts[:-1] + (_offsets()[:count] * numpy.diff(starts)).astype("i8")


@cache
def _offsets() -> Array:
    return numpy.random.default_rng(0).random(SAMPLE)
