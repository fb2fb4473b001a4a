"""The separate patches of a survey, such as two Galactic caps, and the weight in each."""

from __future__ import annotations

import math
from typing import Any

import numpy
from scipy import ndimage
from scipy.spatial import KDTree

from .._parallel import summed
from ..windows._base import Array
from ._catalog import Catalog
from ._census import spread

SMALLEST = 0.02  # share of the randoms that makes a patch; smaller ones join the nearest
REGIONS = 24  # in each patch, whose scatter gives the error of its mean


class Patches:
    """The connected parts of a sample of randoms, of shape (n, 3), each cut into regions.

    They are found on a coarse grid, of directions from the origin if `on_sky`, else of positions.
    """

    def __init__(self, sample: Array, on_sky: bool) -> None:
        self._sample, self._on_sky = sample, on_sky
        points = self._coordinates(sample)
        # Either way, the cells of a full grid hold a few points each, and so stay connected.
        count = math.sqrt(len(points)) / 4 if on_sky else numpy.cbrt(len(points))
        self._corner, extent = points.min(axis=0), numpy.ptp(points, axis=0)
        self._cell = extent.max() / count or 1.0
        self._shape = (extent / self._cell).astype("i8") + 1
        cells = self._cells(sample)
        occupied = numpy.bincount(cells, minlength=self._shape.prod()).reshape(self._shape)
        labels = ndimage.label(occupied, numpy.ones((3, 3, 3)))[0].ravel()[cells]
        large = numpy.flatnonzero(numpy.bincount(labels) >= max(SMALLEST * len(cells), 2 * REGIONS))
        #: For each patch, which points of the sample are in it.
        self.members = [numpy.flatnonzero(labels == each) for each in large]
        self._regions: Any = None

    def center(self, patch: int) -> Array:
        """The mean position of a patch."""
        return self._sample[self.members[patch]].mean(axis=0)

    def weights(self, catalog: Catalog) -> Array:
        """A catalog's total weight in each region, of shape (patches, REGIONS). Collective."""
        if self._regions is None:
            self._regions = self._region_of_cells()
        total = numpy.zeros(len(self.members) * REGIONS)
        for position, weight, _ in catalog.chunks():
            total += numpy.bincount(self._regions[self._cells(position)], weight, len(total))
        return summed(catalog.comm, total).reshape(-1, REGIONS)

    def _region_of_cells(self) -> Any:
        """Each cell belongs to the nearest patch, and there to the nearest of some randoms."""
        index = numpy.indices(self._shape).reshape(3, -1).T
        cells = self._cells(self._sample)
        patch = numpy.full(len(index), -1)
        for number, members in enumerate(self.members):
            patch[cells[members]] = number
        patch = patch.reshape(self._shape)
        nearest = ndimage.distance_transform_edt(patch < 0, None, False, True)
        patch, regions = patch[tuple(nearest)].ravel(), numpy.empty(len(index), "i8")
        for number, members in enumerate(self.members):
            seeds = KDTree(index[cells[members[spread(len(members), REGIONS)]]])
            regions[patch == number] = number * REGIONS + seeds.query(index[patch == number])[1]
        return regions

    def _coordinates(self, position: Array) -> Array:
        if not self._on_sky:
            return position
        distance = numpy.sqrt(numpy.einsum("ij,ij->i", position, position))
        return position / numpy.where(distance > 0, distance, 1)[:, None]

    def _cells(self, position: Array) -> Any:
        index = ((self._coordinates(position) - self._corner) / self._cell).astype("i8")
        return numpy.ravel_multi_index(tuple(index.T), tuple(self._shape), mode="clip")


def patches_of(sample: Array) -> Patches | None:
    """The patches on the sky, or else in space; None if the sample is all of one piece."""
    for on_sky in (True, False):
        if len((patches := Patches(sample, on_sky)).members) > 1:
            return patches
    return None


def ratios(data: Array, randoms: Array) -> tuple[Array, Array]:
    """The ratio of data to randoms in each patch, and its variance, from `Patches.weights`.

    The variance comes from the scatter among the regions, so it includes the clustering.
    """
    total, regions = randoms.sum(axis=1), numpy.count_nonzero(randoms, axis=1)
    with numpy.errstate(divide="ignore", invalid="ignore"):
        ratio = data.sum(axis=1) / total
        scatter = numpy.square(data - ratio[:, None] * randoms).sum(axis=1)
        return ratio, regions / (regions - 1) * scatter / total**2
