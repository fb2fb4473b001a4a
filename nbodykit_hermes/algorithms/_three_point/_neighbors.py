"""A catalog's objects around this rank's cells, and sums over each one's neighbors."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy

from ..._parallel import collectively
from ...kernels._expand import Shells, expand
from ...kernels._neighbors import listing_of
from ...mesh._domain import Domain, Ints
from ...mesh._intake import Intake
from ...windows._base import Array
from .._centers import Group

COARSE = 48  # cells a side, by which the box is shared out among the ranks


class Objects:
    """The rows (x, y, z, scale * mass) that lie within `margin` of this rank's cells."""

    def __init__(self, intake: Intake, scale: float, domain: Domain, margin: float) -> None:
        def chunks() -> Iterator[Array]:
            yield numpy.empty((0, 4))
            for position, _, mass in intake.chunks():
                yield numpy.column_stack([position % domain.BoxSize % domain.BoxSize, scale * mass])

        self.domain, self.rows = domain, domain.gather(chunks(), margin)
        self.owned = domain.owns(self.rows[:, :3])
        self.N = domain.comm.allreduce(int(self.owned.sum()))

    def listing(self, reach: float) -> tuple[Any, Any]:
        with collectively(self.domain.comm):
            return listing_of(self.rows, self.domain.BoxSize, reach, self.N / self.domain.volume)


class Neighbors:
    """The expansion of a catalog on some shells, about any point."""

    def __init__(self, objects: Objects, shells: Shells) -> None:
        self._objects, self._shells = objects, shells
        self._listing, order = objects.listing(shells.outer.max())
        self._places = numpy.argsort(order)
        #: About how many neighbors a point has.
        self.count = 4 * shells.outer.max() ** 3 * objects.N / objects.domain.volume

    def group(self, label: int, keep: float = 1.0) -> Group:
        """The objects as centers. Their further columns are their place here, and `label`."""
        return group_of(self._objects, self._places, label, keep)

    def overlapping(self, pairs: Ints) -> Any:
        """Whether each pair of shells can share a neighbor."""
        return self._shells.inner[pairs].max(axis=1) < self._shells.outer[pairs].min(axis=1)

    def expand(self, position: Array, own: Ints, pairs: Ints, out: Array) -> Array:
        """Fill out[shell, center, lm]; return the part of each pair's product with one neighbor."""
        repeated = numpy.empty((len(position), len(pairs), math.isqrt(out.shape[2])))
        position = numpy.ascontiguousarray(position)
        expand(self._listing, self._shells, position, own, pairs, out, repeated)
        return repeated


def group_of(objects: Objects, places: Ints, label: int, keep: float) -> Group:
    """The objects that this rank owns, as centers with two further columns."""

    def batches() -> Iterator[Array]:
        rows = numpy.column_stack([objects.rows, places, numpy.full(len(places), label)])
        yield rows[objects.owned]

    return Group(batches, objects.N, min(keep, 1))
