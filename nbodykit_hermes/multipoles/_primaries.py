"""The sets of primaries of a binned three-point function, each held whole on its ranks."""

from __future__ import annotations

from typing import NamedTuple

import numpy

from .._parallel import each_slab, summed
from ..catalog._catalog import Catalog
from ..catalog._decomposition import Decomposition
from ..catalog._local import LocalObjects
from ..catalog._regions import Regions
from ..harmonics._binned import cluster_keys
from ..harmonics._primaries import uniforms_at
from ..windows._base import Array, Ints

GROUPS = 16  # into which a random sample is split, so that their scatter gives its noise


class PrimarySet(NamedTuple):
    """This rank's part of some primaries, in the order of their regions and their clusters."""

    #: The catalog that they stand for; None is the uniform density.
    catalog: Catalog | None
    position: Array
    weights: Array
    clusters: Ints
    #: Each primary's jackknife region times the number of groups, plus its group.
    labels: Ints
    #: The sum of the absolute weights over all ranks, as [region, group].
    sizes: Array
    #: The share of the catalog that was drawn. Only a random sample has more than one group.
    keep: float

    def deviations(self, sums: Array) -> Array:
        """Rows whose squares add up to the variance over seeds of sums [region, group, ...]."""
        sizes, groups = self.sizes.sum(axis=0), sums.sum(axis=0)
        if len(sizes) == 1:
            return groups[:0]
        residuals = groups - numpy.multiply.outer(sizes / sizes.sum(), groups.sum(axis=0))
        return residuals * numpy.sqrt((1 - self.keep) * GROUPS / (GROUPS - 1))


class Drawing(NamedTuple):
    """What all the sets of one measurement share. `reach` is that of the exact sums."""

    domain: Decomposition
    reach: float
    seed: int
    regions: Regions | None = None

    def objects(
        self, catalog: Catalog, objects: LocalObjects, keep: float, by_cell: bool = False
    ) -> PrimarySet:
        """All the objects of a catalog, or a random share `keep` that weighs as much. Collective.

        The share is drawn object by object, or `by_cell`. It may turn out empty.
        """
        domain, rows = self.domain, objects.rows
        rows = rows if objects.owned.all() else rows[objects.owned]
        if keep >= 1:
            return self._arranged(catalog, rows, objects.N, None, 1.0)
        luck = numpy.empty(len(rows))

        def draw(some: slice) -> None:
            x = rows[some, :3]
            x = numpy.floor(x / domain.cell) * domain.cell if by_cell else x
            luck[some] = uniforms_at(x, domain.BoxSize, self.seed, int(by_cell), 4)[:, 0] / keep

        each_slab(draw, len(rows), 4, domain.threads)
        whole, rows = abs(rows[:, 3]).sum(), rows.compress(luck < 1, axis=0)
        whole, drawn = summed(domain.comm, numpy.array([whole, abs(rows[:, 3]).sum()]))
        rows[:, 3] *= whole / (drawn or 1)
        return self._arranged(catalog, rows, keep * objects.N, luck[luck < 1], keep)

    def lattice(self, count: float, grouped: bool = False) -> PrimarySet:
        """About so many equal points on a lattice, for the uniform density. Collective."""
        domain, axes = self.domain, []
        sides = numpy.ceil(domain.BoxSize / numpy.cbrt(domain.volume / count))
        for axis, shift in enumerate(numpy.random.default_rng(self.seed).random(3)):
            places = (numpy.arange(sides[axis]) + shift) / sides[axis]
            mine = domain.local_index(axis, (places * domain.Nmesh[axis]).astype("i8")) >= 0
            axes.append(places[mine] * domain.BoxSize[axis])
        rows = numpy.stack(numpy.meshgrid(*axes, [1 / sides.prod()], indexing="ij"), -1).reshape(
            -1, 4
        )
        luck = uniforms_at(rows[:, :3], domain.BoxSize, self.seed, 0, 4)[:, 0] if grouped else None
        return self._arranged(None, rows, sides.prod(), luck, 0.0)

    def _arranged(
        self, catalog: Catalog | None, rows: Array, count: float, luck: Array | None, keep: float
    ) -> PrimarySet:
        domain, regions, groups = self.domain, self.regions, 1 if luck is None else GROUPS
        clusters = cluster_keys(rows[:, :3], domain.BoxSize, count / domain.volume, self.reach)
        labels = regions.labels(rows[:, :3]) if regions else numpy.zeros(len(rows), "i8")
        order = numpy.lexsort([clusters, labels]) if regions else numpy.argsort(clusters)
        if luck is not None:
            labels = labels * GROUPS + (luck * GROUPS).astype("i8")
        sizes = numpy.bincount(labels, abs(rows[:, 3]), len(regions or [0]) * groups).astype("f8")
        sizes, rows = summed(domain.comm, sizes).reshape(-1, groups), rows.take(order, axis=0)
        position, weights = rows[:, :3].copy(), rows[:, 3].copy()
        return PrimarySet(catalog, position, weights, clusters[order], labels[order], sizes, keep)
