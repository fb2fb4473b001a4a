"""Jackknife regions: boxes of cells that hold equal shares of the volume, or of the randoms."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy

from .._parallel import summed
from ..windows._base import Array, Ints
from ._catalog import Catalog
from ._decomposition import Decomposition
from ._tracer import Tracer

Piece = tuple[slice, ...]  # some of this rank's cells


class RegionSums(NamedTuple):
    """For each region, the sums of w / W, of m / W and of (m / W)^2."""

    weight: Array
    marked: Array
    squares: Array


@dataclass(frozen=True, eq=False)
class Regions:
    """The jackknife regions, each a box of cells.

    `boxes` has the shape [region, low or high corner, axis], and may run past the edge of the mesh.
    """

    domain: Decomposition
    boxes: Ints
    _sums: dict[Catalog, RegionSums] = field(default_factory=dict)

    @classmethod
    def split(cls, domain: Decomposition, whole: Ints, weight: Array | None, count: int) -> Regions:
        """Cut the box `whole` across its longest side, again and again, into `count` regions.

        They get equal shares of the `weight` in each rank's cells, or else of the volume.
        """
        boxes, pending = [], [(whole, count)]
        while pending:
            box, parts = pending.pop()
            if parts == 1:
                boxes.append(box)
                continue
            sides = box[1] - box[0]
            axis = int(numpy.argmax(sides * domain.cell * (sides > 1)))
            if sides.max() < 2:
                raise ValueError(f"jackknife={count} makes regions of under a cell; use fewer")
            # Cutting into the smallest prime number of parts makes 27 regions cubes, like 64.
            fewest = next(n for n in range(2, parts + 1) if parts % n == 0)
            lower = parts // fewest * (fewest // 2)
            below = numpy.cumsum(_marginal(domain, box, weight, axis))
            cut = (
                box[0, axis] + 1 + numpy.argmin(abs(below[:-1] - below[-1] * lower / parts - 1e-4))
            )
            low, high = box.copy(), box.copy()
            low[1, axis] = high[0, axis] = cut
            pending += [(high, parts - lower), (low, lower)]
        return cls(domain, numpy.array(boxes))

    def __len__(self) -> int:
        return len(self.boxes)

    @property
    def key(self) -> tuple[Ints, Array]:
        """Plain values that are equal only for the same regions."""
        return self.boxes, self.domain.cell

    def pieces(self) -> Iterator[tuple[int, Piece]]:
        """The parts of the regions that this rank holds."""
        for region, box in enumerate(self.boxes):
            for piece, _ in _pieces(self.domain, box):
                yield region, piece

    @property
    def volumes(self) -> Array:
        """Each region's share of the box."""
        return numpy.diff(self.boxes, axis=1).prod(axis=2)[:, 0] / self.domain.Nmesh.prod()

    def sums(self, objects: Catalog) -> RegionSums:
        """The sums of a catalog's weights in each region. The first call reads it. Collective."""
        if objects not in self._sums:
            sums = numpy.zeros((3, len(self)))
            for position, weight, marked in objects.chunks():
                labels, W = self.labels(position), objects.totals.W
                terms = weight / W, marked / W, (marked / W) ** 2
                sums += [numpy.bincount(labels, each, len(self)) for each in terms]
            self._sums[objects] = RegionSums(*summed(self.domain.comm, sums))
        return self._sums[objects]

    def self_pair_shares(self, catalog: Catalog) -> Array:
        """Each region's share of the sum of the squared marked weights."""
        return self.sums(catalog).squares / (catalog.totals.m2 or 1)

    def density_without(self, tracer: Tracer) -> Array:
        """The mean density without each region, over that of the whole."""
        if not tracer.data.totals.N:  # an ordinary mesh
            return numpy.ones(len(self))
        expected = self.sums(tracer.randoms).weight if tracer.randoms else self.volumes
        remaining = 1 - self.sums(tracer.data).weight
        if min(remaining.min(), 1 - expected.max()) < 1e-9:
            raise ValueError(
                "one jackknife region holds all the objects; check BoxSize, or use more"
            )
        return remaining / (1 - expected)

    def shift_without(self, tracer: Tracer) -> Array:
        """How much the mean of the field rises without each region."""
        return (tracer.mean - self.sums(tracer.data).marked) / (
            1 - self._expected(tracer)
        ) - tracer.mean

    def _expected(self, tracer: Tracer) -> Array:
        """Each region's share of the randoms in D - R, or else of the volume."""
        return self.sums(tracer.subtracted).weight if tracer.subtracted else self.volumes

    def labels(self, position: Array) -> Ints:
        """The jackknife label of each position: the region of its nearest grid point.

        A position outside all regions gets the nearest one.
        """
        grid, parts = self._lookup
        cells = numpy.rint(position / self.domain.cell).astype("i8")
        return grid[tuple(part.take(cells[:, a], mode="wrap") for a, part in enumerate(parts))]

    @cached_property
    def _lookup(self) -> tuple[Ints, list[Ints]]:
        """The regions on the grid that all their faces make, and each axis's cells on that grid."""
        cuts = [numpy.unique(self.boxes[:, :, axis]) for axis in range(3)]
        grid = numpy.zeros([len(each) - 1 for each in cuts], "i8")
        for region, box in enumerate(self.boxes):
            grid[tuple(slice(*numpy.searchsorted(cuts[a], box[:, a])) for a in range(3))] = region
        parts = []
        for faces, size in zip(cuts, self.domain.Nmesh, strict=True):
            first = faces[0] - max(size - numpy.ptp(faces), 0) // 2
            cells = (numpy.arange(size) - first) % size + first
            parts.append(numpy.searchsorted(faces[1:-1], cells, "right"))
        return grid, parts


def _pieces(domain: Decomposition, box: Ints) -> Iterator[tuple[Piece, Piece]]:
    """Blocks of this rank's cells in `box`, and where each lies in the box."""
    runs = []
    for axis in range(3):
        local = domain.local_index(axis, numpy.arange(*box[:, axis]))
        places = numpy.flatnonzero(local >= 0)
        breaks = numpy.flatnonzero((numpy.diff(local[places]) != 1) | (numpy.diff(places) != 1))
        runs.append(
            [
                (slice(local[run[0]], local[run[-1]] + 1), slice(run[0], run[-1] + 1))
                for run in numpy.split(places, breaks + 1)
                if len(run)
            ]
        )
    for block in itertools.product(*runs):
        yield tuple(cells for cells, _ in block), tuple(place for _, place in block)


def _marginal(domain: Decomposition, box: Ints, weight: Array | None, axis: int) -> Array:
    """The weight in each plane of `box` across `axis`."""
    if weight is None:
        return numpy.ones(box[1, axis] - box[0, axis])
    sums = numpy.zeros(box[1, axis] - box[0, axis])
    for piece, place in _pieces(domain, box):
        sums[place[axis]] += weight[piece].sum(axis=tuple({0, 1, 2} - {axis}), dtype="f8")
    return summed(domain.comm, sums)
