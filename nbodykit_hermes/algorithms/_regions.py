"""Jackknife regions: boxes of cells that hold equal shares of the volume, or of the randoms."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy

from .._parallel import collectively, summed, threaded
from ..mesh._domain import Domain, Field, Ints
from ..mesh._fourier import correlator
from ..mesh._ghosts import with_ghosts
from ..mesh._projection import Projection
from ..windows._base import Array
from ._ends import End

Piece = tuple[slice, ...]  # some of this rank's cells


class Tally(NamedTuple):
    """For each region, the sums of w / W, of m / W and of (m / W)^2."""

    weight: Array
    mass: Array
    squares: Array


@dataclass(frozen=True, eq=False)
class Regions:
    """`boxes[region, low or high, axis]`, in cells. They may run past the end of the mesh."""

    domain: Domain
    boxes: Ints
    _tallies: dict[Projection, Tally] = field(default_factory=dict)

    @classmethod
    def split(cls, domain: Domain, whole: Ints, weight: Field | None, count: int) -> Regions:
        """Cut the box `whole` across its longest side, again and again."""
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

    @classmethod
    def among(cls, count: int | None, domain: Domain, whole: Ints, end: End) -> Regions | None:
        """The regions of a measurement, if it is to have any."""
        weight = end.randoms.field if end.randoms else None
        return cls.split(domain, whole, weight, count) if count else None

    def __len__(self) -> int:
        return len(self.boxes)

    def pieces(self) -> Iterator[tuple[int, Piece]]:
        """The parts of the regions that this rank holds."""
        for region, box in enumerate(self.boxes):
            for piece, _ in _pieces(self.domain, box):
                yield region, piece

    def correlated(
        self,
        a: Field,
        b: Field,
        extent: Ints,
        integrate: Callable[[Piece, Callable[[Field], Field]], Array],
        shape: tuple[int, ...],
        bar: Any = None,
    ) -> Array:
        """For each region, linear functions of the mean of a(x) b(x + l) with x in that region.

        `integrate` gets a piece, and what turns a block of its shape into the lags up to `extent`.
        Each piece is correlated with just its surroundings, by FFTs of that size.
        """
        around, values = with_ghosts(b, self.domain, extent), numpy.zeros((len(self), *shape))
        pieces, threads = list(self.pieces()), self.domain.threads
        at_once = threads if len(pieces) >= 4 * threads else 1  # small FFTs gain little by threads

        def of_piece(piece: Piece) -> Array | float:
            if not a[piece].any():
                return 0.0
            wider = tuple(slice(s.start, s.stop + 2 * extent[n]) for n, s in enumerate(piece))
            return integrate(piece, correlator(around[wider], extent, threads // at_once))

        with collectively(self.domain.comm):
            outcomes = threaded(of_piece, [piece for _, piece in pieces], at_once)
            for (region, _), outcome in zip(pieces, outcomes, strict=True):
                values[region] += outcome
                if bar is not None:
                    bar.update(min(1 / len(pieces), bar.total - bar.n))
        return summed(self.domain.comm, values) / self.domain.Nmesh.prod()

    @property
    def volumes(self) -> Array:
        """Each region's share of the box."""
        return numpy.diff(self.boxes, axis=1).prod(axis=2)[:, 0] / self.domain.Nmesh.prod()

    def tally(self, objects: Projection) -> Tally:
        """Read a catalog again, for its sums in each region."""
        if objects not in self._tallies:
            sums = numpy.zeros((3, len(self)))
            for position, weight, mass in objects.intake.chunks():
                homes, W = self.holding(position), objects.totals.W
                terms = weight / W, mass / W, (mass / W) ** 2
                sums += [numpy.bincount(homes, each, len(self)) for each in terms]
            self._tallies[objects] = Tally(*summed(self.domain.comm, sums))
        return self._tallies[objects]

    def density_without(self, end: End) -> Array:
        """The mean density without each region, over that of the whole."""
        if end.objects is None:
            return numpy.ones(len(self))
        expected, remaining = self._expected(end), 1 - self.tally(end.objects).weight
        if min(remaining.min(), 1 - expected.max()) < 1e-9:
            raise ValueError(
                "one jackknife region holds all the objects; check BoxSize, or use more"
            )
        return remaining / (1 - expected)

    def shift_without(self, end: End) -> Array:
        """How much the mean of the field rises without each region."""
        return (end.mean - self.tally(end.data).mass) / (1 - self._expected(end)) - end.mean

    def _expected(self, end: End) -> Array:
        return self.tally(end.randoms).weight if end.randoms else self.volumes

    def holding(self, position: Array) -> Ints:
        """The region of each position: that of the nearest grid point, or the nearest region."""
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


def _pieces(domain: Domain, box: Ints) -> Iterator[tuple[Piece, Piece]]:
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


def _marginal(domain: Domain, box: Ints, weight: Field | None, axis: int) -> Array:
    """The weight in each plane of `box` across `axis`."""
    if weight is None:
        return numpy.ones(box[1, axis] - box[0, axis])
    sums = numpy.zeros(box[1, axis] - box[0, axis])
    for piece, place in _pieces(domain, box):
        sums[place[axis]] += weight[piece].sum(axis=tuple({0, 1, 2} - {axis}), dtype="f8")
    return summed(domain.comm, sums)
