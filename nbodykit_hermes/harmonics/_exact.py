"""Harmonics from exact sums over each primary's neighbors, with no mesh.

A neighbor of weight w at the distance d adds w U_l(d) Y_lm(direction) to a_lm, where the radial
weight U_l belongs to the shell.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy

from ..catalog._catalog import Catalog
from ..catalog._local import LocalObjects
from ..kernels._expand import RadialWeights, expand
from ..windows._base import Ints
from ._binned import cluster_keys
from ._primaries import Batch
from ._products import BatchHarmonics

SINGLE_LMAX = 40  # the highest degree whose polynomials stay within single precision


class ExactHarmonics:
    """The `HarmonicEngine` that sums over neighbors. The constructor is collective.

    Each of the `shells` is a catalog and a radial window. Those of one catalog follow each other,
    and `radial` turns their windows into U_l. The catalog None is the uniform density, whose shell
    comes last. With `distinct`, no object counts as its own neighbor, nor in two shells at once.
    """

    def __init__(
        self,
        shells: Sequence[tuple[Catalog | None, Any]],
        radial: Callable[[list[Any]], RadialWeights],
        objects: dict[Catalog, LocalObjects],
        lmax: int,
        dtype: str = "f8",
        distinct: bool = True,
    ) -> None:
        self._dtype = dtype if lmax <= SINGLE_LMAX else "f8"
        self.shells, self.lmax, self.neighbors, self._distinct = shells, lmax, 0.0, distinct
        self._catalogs = []
        start, self._reach = 0, 0.0
        for catalog, run in itertools.groupby(shells, lambda shell: shell[0]):
            if catalog:
                weights, near = radial([window for _, window in run]), objects[catalog]
                cell_list, order = near.cell_list(weights.outer.max())
                places = numpy.empty_like(order)  # of the rows in the cell list
                places[order] = numpy.arange(len(order))
                rows = slice(start, start := start + len(weights.outer))
                self._reach, self._box = max(self._reach, cell_list.reach), near.domain.BoxSize
                self._catalogs.append((catalog, cell_list, places, weights, rows))
                self.neighbors += 4 * cell_list.reach**3 * near.N / near.domain.volume

    def expand(self, batch: Batch, pairs: Ints) -> BatchHarmonics:
        count, degrees = len(batch.weights), self.lmax + 1
        a = numpy.empty((len(self.shells), count, degrees**2), self._dtype)
        # The primaries of a batch fill one tile, which is cut into clusters.
        corner = batch.position.min(axis=0)
        volume = numpy.ptp(batch.position, axis=0).clip(self._reach / 8).prod()
        keys = cluster_keys(batch.position - corner, self._box, count / volume, self._reach)
        order = keys.argsort(kind="stable")
        position, keys = batch.position[order], keys[order]
        by_label = (batch.labels == numpy.arange(batch.labels[-1] + 1)[:, None]) * batch.weights
        spurious = numpy.zeros((len(by_label), len(pairs), degrees))
        for catalog, cell_list, places, weights, rows in self._catalogs:
            same = self._distinct and catalog is batch.catalog
            own = places[batch.rows[order]] if same else numpy.full(count, -1)
            mine = numpy.flatnonzero((pairs[:, 0] >= rows.start) & (pairs[:, 1] < rows.stop))
            among = pairs[mine] - rows.start
            overlap = weights.inner[among].max(axis=1) < weights.outer[among].min(axis=1)
            mine, among = mine[overlap & self._distinct], among[overlap & self._distinct]
            repeated = numpy.empty((count, len(mine), degrees))
            expand(cell_list, weights, position, keys, order, own, among, a[rows], repeated)
            if len(mine):
                spurious[:, mine] = numpy.tensordot(by_label, repeated, axes=1)
        if self.shells[-1][0] is None:
            a[-1] = numpy.eye(1, a.shape[2])
        return BatchHarmonics(a, spurious)
