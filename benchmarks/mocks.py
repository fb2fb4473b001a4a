"""Clustered catalogs of any size, made chunk by chunk, whose xi is known in closed form."""

from __future__ import annotations

from typing import Any

import dask.array
import numpy
from nbodykit.base.catalog import CatalogSource, column
from scipy.stats import chi2

from .common import BOX, EDGES

ROWS = 1 << 20


class Clusters(CatalogSource):
    """Objects in random order, scattered as Gaussians of this width about Poisson parents."""

    def __init__(self, size: int, parents: int, width: float, seed: int, comm: Any) -> None:
        self._parents = numpy.random.default_rng(seed).uniform(0, BOX, (parents, 3)).astype("f4")
        self._size, self._width, self._seed = size // comm.size, width, seed
        super().__init__(comm)
        self.attrs["BoxSize"] = numpy.full(3, BOX)

    @column
    def Position(self) -> Any:
        def block(block_info: Any) -> Any:
            (index, _), shape = (block_info[None][k] for k in ("chunk-location", "chunk-shape"))
            random = numpy.random.default_rng([self._seed, self.comm.rank, index])
            parents = self._parents.take(random.integers(len(self._parents), size=shape[0]), 0)
            return parents + self._width * random.standard_normal(shape, "f4")

        chunks = dask.array.core.normalize_chunks((ROWS, 3), (self.size, 3))
        name = f"clusters-{self._size}-{len(self._parents)}-{self._width}-{self._seed}"
        return dask.array.map_blocks(
            block, chunks=chunks, meta=numpy.empty((0, 3), "f4"), name=name
        )

    def expected_xi(self) -> Any:
        """In the bins of the halo case."""
        within = numpy.diff(chi2.cdf(EDGES**2 / (2 * self._width**2), 3))
        return BOX**3 / len(self._parents) * within / (4 / 3 * numpy.pi * numpy.diff(EDGES**3))
