"""Exact sums in bins over the pairs of two sets of objects, in a box or a survey."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy

from .._parallel import collectively, summed, threaded
from ..catalog._catalog import Catalog
from ..catalog._decomposition import Decomposition
from ..catalog._local import wrapped
from ..catalog._regions import Regions
from ..kernels._cell_list import CellList, cell_list_of
from ..kernels._pair_bins import bin_pairs
from ..windows._base import Array, Ints
from ._histograms import Histogram, LineOfSight

PAIRS_AT_ONCE = 1 << 25  # that a thread counts between looks at Ctrl-C
CLUSTER = 1.3  # the side of a cube of primaries that share candidates, in columns of a cell list


class Groups(NamedTuple):
    """Gives each position one of `size` labels, such as its jackknife region."""

    labels: Callable[[Array], Ints]
    size: int


class Listed(NamedTuple):
    """Objects in a cell list, with the mean density around them."""

    cell_list: CellList
    density: float


@dataclass(frozen=True, eq=False)
class Objects:
    """This rank's rows (x, y, z, weight) of some objects, wherever in the box they lie."""

    rows: Array
    #: Their cell lists by reach, which a `PairCounter` keeps here.
    lists: dict[float, tuple[Listed, Listed]] = field(default_factory=dict)

    @classmethod
    def of(cls, catalog: Catalog) -> Objects:
        """All objects of a catalog, with the weights m / W. Collective."""
        objects = cls.joined(
            numpy.column_stack(chunk[::2]) for chunk in catalog.chunks(single=True)
        )
        objects.rows[:, 3] /= catalog.totals.W
        return objects

    @classmethod
    def joined(cls, parts: Iterable[Array]) -> Objects:
        """The objects in several arrays of rows."""
        return cls(numpy.concatenate([numpy.empty((0, 4)), *parts]))


@dataclass(frozen=True, eq=False)
class PairCounter:
    """Counts pairs, with the separation pointing from the first object to the second.

    The observer is at the origin. For a survey, `corner` is the lowest corner of the positions that
    the box of the `domain` stands for. All methods are collective.
    """

    domain: Decomposition
    los: LineOfSight
    corner: Array | None = None
    groups: Groups | None = None

    @classmethod
    def of(
        cls,
        domain: Decomposition,
        los: LineOfSight | None,
        corner: Array | None,
        regions: Regions | None = None,
    ) -> PairCounter:
        """The counter whose groups are any jackknife `regions`. No `los` is the local one."""
        groups = Groups(regions.labels, len(regions)) if regions else None
        return cls(domain, "local" if los is None else los, corner, groups)

    def sums(self, a: Objects, b: Objects, histogram: Histogram, both: bool = False) -> Array:
        """V times the `values` of a histogram of the ordered pairs, as [group of the first, ...].

        With `both`, the pairs from `b` to `a` are added. Pairs at zero separation are left out.
        """
        if both and (self.groups or a is b):
            return self.sums(a, b, histogram) + self.sums(b, a, histogram)
        total = numpy.zeros((self.groups.size if self.groups else 1, *histogram.shape))
        if histogram.limits[0] >= histogram.limits[1]:
            return total
        first, (own, ghosts) = self._lists(a, histogram.reach)[0], self._lists(b, histogram.reach)
        half = a is b and not self.groups
        with collectively(self.domain.comm):
            for second, once, reverse in (own, half, half or both), (ghosts, False, both):
                for group, values in self._count(first, second, histogram, once, reverse):
                    total[group] += values
        return self.domain.volume * summed(self.domain.comm, total)

    @property
    def key(self) -> tuple[Any, ...]:
        """Plain values that are equal only for counters that give the same sums, groups apart."""
        return self.domain.BoxSize, self.los, self.corner is None

    @property
    def _origin(self) -> Array:
        """What is taken from all positions, to bring a survey into the box."""
        return numpy.zeros(3) if self.corner is None else self.corner

    def _lists(self, objects: Objects, reach: float) -> tuple[Listed, Listed]:
        """The objects in this rank's cells, and those of other ranks within `reach` of them."""
        if reach not in objects.lists:
            domain, rows, ghosts = self.domain, objects.rows, objects.rows[:0]
            if domain.comm.size > 1:
                rows = domain.gather([rows], reach)
                owned = domain.owns(rows[:, :3])
                rows, ghosts = rows[owned], rows[~owned]
            with collectively(domain.comm):
                objects.lists.clear()
                objects.lists[reach] = self._listed(rows, reach), self._listed(ghosts, reach)
        return objects.lists[reach]

    def _listed(self, rows: Array, reach: float) -> Listed:
        box = self.domain.BoxSize
        rows = wrapped(rows - numpy.append(self._origin, 0), box)
        density = _density(rows[:, :3], reach)
        return Listed(cell_list_of(rows, box, reach, density)[0], density)

    def _count(
        self, first: Listed, second: Listed, histogram: Histogram, half: bool, reverse: bool
    ) -> Iterator[tuple[int, Array]]:
        """Yield a group, and the values of some of its primaries, until all are counted."""
        primaries, cells, threads = first.cell_list.rows, histogram.cells, self.domain.threads
        count, neighbors = primaries.shape[1], second.cell_list.rows.shape[1]
        if not count or not neighbors:
            return
        ends = numpy.array([0, count])
        if self.groups:
            labels = self.groups.labels(primaries[:3].T + self._origin)
            primaries = primaries.take(labels.argsort(kind="stable"), axis=1)
            ends = numpy.append(0, numpy.bincount(labels, None, self.groups.size).cumsum())
        neighbors = min(neighbors, 1 + int(4 * histogram.reach**3 * second.density))
        size = min(PAIRS_AT_ONCE // neighbors + 1, count // (4 * threads) + 1)
        tasks = [
            (group, start, min(start + size, stop))
            for group, (begin, stop) in enumerate(itertools.pairwise(ends.tolist()))
            for start in range(begin, stop, size)
        ]
        grid = cells.grid(histogram.reach, self.los, -self._origin)
        side = min(CLUSTER * first.cell_list.box[0] / len(first.cell_list.slots), grid.reach / 1.5)
        # Seen from its other end, a pair has the opposite pi, unless the line of sight moves too.
        local = isinstance(self.los, str) and not grid.share and cells.columns > 1
        settings: Any = side, grid, half, reverse and local

        def work(task: tuple[int, int, int]) -> tuple[int, Array]:
            sums = numpy.zeros(cells.shape)
            bin_pairs(second.cell_list, primaries, task[1:], *settings, sums)
            if reverse and not local:
                sums += numpy.roll(sums, cells.columns, axis=1)
            return task[0], histogram.values(sums)

        yield from threaded(work, tasks, threads)


def _density(position: Array, reach: float) -> float:
    """Roughly the mean density around objects that may fill only a part of the box."""
    sample = position[:: len(position) // 4096 + 1]
    if not len(sample):
        return 0.0
    side = max(math.pow(numpy.ptp(sample, axis=0).clip(reach).prod(), 1 / 3) / 8, reach)
    counts = numpy.unique((sample // side) @ [1e8, 1e4, 1], return_counts=True)[1]
    return float(len(position) * (counts @ counts) / len(sample) ** 2 / side**3)
