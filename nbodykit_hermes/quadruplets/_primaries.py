"""The primaries of a four-point function, labeled so that their sampling error can be measured.

A sample of the objects, or a lattice, comes in two halves, each of which could serve alone. The
difference between the halves is summed in each of 27 blocks of the box, and the squares of those
sums add up to the variance over seeds. A batch of primaries then has one label or few, which
matters since the products are done once for each.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy

from .._memory import require_memory
from .._parallel import summed
from ..catalog._catalog import Catalog
from ..catalog._decomposition import Decomposition
from ..catalog._local import LocalObjects
from ..catalog._regions import Regions
from ..harmonics._binned import cluster_keys
from ..harmonics._primaries import uniforms_at
from ..multipoles._primaries import PrimarySet
from ..windows._base import Array

PURPOSE = 5  # of the random numbers, which then differ from those of the other statistics
BYTES_A_POINT = 200  # of a lattice, while it is sorted
MOST_CELLS = 96  # along an axis, in which the clumping is measured
# Along an axis there are six parts: the lower face and the inside of each of three blocks.
_ALONG = numpy.array([[1, 0, 1], [2, 0, 0], [1, 1, 0], [0, 2, 0], [0, 1, 1], [0, 0, 2]]) / 2
#: The share [part, block] of each of the 216 parts of the box that is in each of the 27 blocks.
SHARES = numpy.kron(_ALONG, numpy.kron(_ALONG, _ALONG))


@dataclass(frozen=True, eq=False)
class HalvedDrawing:
    """Makes sets of primaries. All methods are collective.

    The `labels` of a set have the rows (role, region, part, half), in which the role is the place
    of its catalog in `roles`, and the half is 1 or -1, or 0 if all the objects are taken. Its
    `sizes` are the absolute weights in each region, and then any differences of them in each block.
    """

    domain: Decomposition
    #: That of the exact sums.
    reach: float
    seed: int
    regions: Regions | None
    roles: list[Catalog | None]

    def objects(self, catalog: Catalog, objects: LocalObjects, keep: float) -> PrimarySet:
        """All the objects of a catalog, or a random share `keep` that weighs as much."""
        rows = objects.rows[objects.owned]
        if keep >= 1:
            return self._arranged(catalog, rows, numpy.zeros(len(rows)), 1.0)
        luck = uniforms_at(rows[:, :3], self.domain.BoxSize, self.seed, 0, PURPOSE)[:, 0]
        return self._share(catalog, rows, luck, keep)

    def lattice(self, count: float) -> PrimarySet:
        """About so many equal points on a body-centered lattice, for the uniform density.

        The halves are its two cubic lattices. Their sides are odd, so as not to keep step with the
        grid of a simulation. The faces of the blocks are planes of the first half, whose points are
        shared between the blocks, so that a gradient makes no difference between the halves.
        """
        domain, rows, parts = self.domain, [], []
        what = f"a lattice of {count:.2g} primaries"
        require_memory(domain.comm, BYTES_A_POINT * count, 0, what, "lower sampling")
        sides = 6 * (domain.BoxSize / numpy.cbrt(2 * domain.volume / count) // 6).astype("i8") + 3
        shift = numpy.random.default_rng([self.seed, PURPOSE]).random(3)
        for offset in (0.0, 0.5):
            places, along = [], []
            for axis, side in enumerate(sides):
                place = (numpy.arange(side) + shift[axis] + offset) / side % 1
                mine = domain.local_index(axis, (place * domain.Nmesh[axis]).astype("i8")) >= 0
                block, plane = divmod(numpy.flatnonzero(mine), side // 3)
                places.append(place[mine] * domain.BoxSize[axis])
                along.append(2 * block + (plane + offset > 0))
            rows.append(_grid(*places, [0.5 / sides.prod()]))
            parts.append(_grid(*along) @ [36, 6, 1])
        half = numpy.repeat([1, -1], [len(each) for each in rows])
        return self._arranged(None, numpy.concatenate(rows), half, 0.0, numpy.concatenate(parts))

    def some_of(self, whole: PrimarySet, count: float) -> PrimarySet:
        """A random share of a set, with about so many primaries, drawn cell by cell of the mesh."""
        domain, rows = self.domain, numpy.column_stack([whole.position, whole.weights])
        cells = numpy.floor(whole.position / domain.cell) * domain.cell
        luck = uniforms_at(cells, domain.BoxSize, self.seed, 1, PURPOSE)[:, 0]
        keep = min(count / domain.comm.allreduce(len(rows)), 0.5)
        return self._share(whole.catalog, rows, luck, keep)

    def _share(self, catalog: Catalog | None, rows: Array, luck: Array, keep: float) -> PrimarySet:
        whole, rows, luck = abs(rows[:, 3]).sum(), rows[luck < keep], luck[luck < keep]
        whole, drawn = summed(self.domain.comm, numpy.array([whole, abs(rows[:, 3]).sum()]))
        rows[:, 3] *= whole / (drawn or 1)
        return self._arranged(catalog, rows, numpy.where(luck < keep / 2, 1, -1), keep)

    def _arranged(
        self, catalog: Catalog | None, rows: Array, half: Array, keep: float, parts: Any = None
    ) -> PrimarySet:
        """The set, in the order of its labels. Without `parts`, a block is 27 scattered pieces."""
        domain, regions, position = self.domain, self.regions, rows[:, :3]
        labels = numpy.zeros((len(rows), 4), "i4")
        labels[:, 0], labels[:, 3] = self.roles.index(catalog), half
        if regions:
            labels[:, 1] = regions.labels(position)
        sizes = numpy.bincount(labels[:, 1], abs(rows[:, 3]), len(regions or [0])).astype("f8")
        if keep < 1:
            if parts is None:
                parts = ((position * (9 / domain.BoxSize)).astype("i4") % 3 * 2 + 1) @ [36, 6, 1]
            labels[:, 2], signed = parts, abs(rows[:, 3]) * half
            sizes = numpy.append(sizes, numpy.bincount(parts, signed, len(SHARES)) @ SHARES)
        count = max(domain.comm.allreduce(len(rows)) / (1 + (keep < 1)), 1)
        clusters = cluster_keys(position, domain.BoxSize, count / domain.volume, self.reach)
        order = numpy.lexsort([clusters, labels[:, 1:] @ [3 * len(SHARES), 3, 1]])
        return PrimarySet(
            catalog,
            position[order],
            rows[order, 3],
            clusters[order],
            labels[order],
            summed(domain.comm, sizes)[:, None],
            keep,
        )


def _grid(*axes: Any) -> Any:
    """All the combinations of some values along each axis, as rows."""
    return numpy.stack(numpy.meshgrid(*axes, indexing="ij", copy=False), -1).reshape(-1, len(axes))


def clumping(primaries: PrimarySet, domain: Decomposition, side: float) -> float:
    """1 + n P: the variance of the weight in cells of about this `side`, over its Poisson value.

    It is at least 1. Far cells are added together, which leaves that ratio as it is. Collective.
    """
    cells = numpy.ceil(domain.BoxSize / side)
    index = ((primaries.position * (cells / domain.BoxSize)).astype("i8") % cells.astype("i8")).T
    shape = numpy.minimum(cells, MOST_CELLS).astype("i8")
    index = numpy.ravel_multi_index(tuple(index), tuple(shape), mode="wrap")
    weights = summed(domain.comm, numpy.bincount(index, primaries.weights, shape.prod()) * 1.0)
    (squares,) = summed(domain.comm, numpy.array([primaries.weights @ primaries.weights]))
    folds = [numpy.bincount(numpy.arange(int(n)) % MOST_CELLS) / n for n in cells]
    excess = weights - weights.sum() * _grid(*folds).prod(axis=1)
    return max(float(excess @ excess / (squares or 1)), 1.0)
