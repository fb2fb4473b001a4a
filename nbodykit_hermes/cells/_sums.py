"""Histograms and moments, summed over cells or over pairs of cells."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy

from .._parallel import summed
from ..catalog._decomposition import Decomposition
from ..estimators._moments import HIGHEST
from ..harmonics._primaries import Batch, Piece, Primaries, lattice_spacing
from ..windows._base import Array
from ._fields import CellFields, Cells
from ._kernel import directions

PIECE = 8192  # cells that a thread takes at once


class CellSums:
    """Weighted sums over single cells, or over pairs of them."""

    def __init__(self, edges: Array, cells: int) -> None:
        self._edges = edges
        #: The weight in each bin. The first and the last are below and above the edges.
        self.histogram = numpy.zeros((len(edges) + 1,) * cells)
        #: The products of `Cells`, as [distinct, raw or expected; p; q].
        self.products = numpy.zeros((3, HIGHEST + 1, (HIGHEST + 1) ** (cells - 1)))
        #: The number of cells, and the weight of those whose density is negative.
        self.counts = numpy.zeros(2)
        #: The sums of (D - R)^n over single cells, for n = 1 to 5, without weights.
        self.powers = numpy.zeros(5)

    @property
    def expected(self) -> float:
        """The mean of R: 1 in a box, and more in a survey, which fills only part of its box."""
        return float(self.products[2, 1, 0] / self.products[2, 0, 0])

    def blank(self) -> CellSums:
        """Empty sums with the same bins."""
        return CellSums(self._edges, self.histogram.ndim)

    def plus(self, other: CellSums) -> CellSums:
        """A copy with the histogram and the products of another added."""
        both = copy.copy(self)
        both.histogram = self.histogram + other.histogram
        both.products = self.products + other.products
        return both

    def terms(self, weights: Array, cells: Sequence[Cells]) -> tuple[Any, ...]:
        """The arguments of `add` for some cells, or pairs of cells. It is safe in threads."""
        first, *others = cells
        bins = tuple(numpy.searchsorted(self._edges, each.density, "right") for each in cells)
        seconds: list[Any] = [(weights * each).T for other in others for each in other[1:]]
        seconds = seconds or [weights[:, None]] * 3
        products = [a @ b for a, b in zip(first[1:], seconds, strict=True)]
        return bins, weights, products, [len(weights), weights @ (first.density < 0)]

    def add(self, bins: Any, weights: Array, products: Any, counts: Any, powers: Any = 0) -> None:
        numpy.add.at(self.histogram, bins, weights)
        self.products += products
        self.counts += counts
        self.powers += powers

    def total(self, comm: Any) -> None:
        """Replace each of the sums by its total over the ranks. Collective."""
        for each in (self.histogram, self.products, self.counts, self.powers):
            each[...] = summed(comm, each)

    def symmetrize(self) -> None:
        """Count each pair both ways round."""
        self.histogram = (self.histogram + self.histogram.T) / 2
        self.products = (self.products + self.products.swapaxes(1, 2)) / 2


class Nodes(Primaries):
    """Nodes of the mesh about half a radius apart, weighted by their share of the volume.

    An axis that does not use all its nodes uses a prime number of them. Otherwise the cells could
    keep step with particles that are near a lattice, and all see them from the same place.
    """

    kind, reach = "volume", 0.0

    def __init__(self, domain: Decomposition, radius: float, seed: int) -> None:
        strides = numpy.rint(lattice_spacing(domain, radius / 2) / domain.cell).clip(1).astype("i8")
        counts = numpy.minimum([_prime_from(n) for n in -(-domain.Nmesh // strides)], domain.Nmesh)
        super().__init__(domain, math.prod(counts.tolist()), seed, None, 1)
        self._planes = []  # along each axis, rows of (coordinate, weight)
        for axis, first in enumerate(numpy.random.default_rng(seed).integers(domain.Nmesh)):
            size = domain.Nmesh[axis]
            nodes = numpy.arange(counts[axis]) * size // counts[axis]
            gaps = numpy.diff(nodes, append=size)
            weights, nodes = (gaps + numpy.roll(gaps, 1)) / (2 * size), (nodes + first) % size
            rows = numpy.column_stack([nodes * domain.cell[axis], weights])
            self._planes.append(rows[domain.local_index(axis, nodes) >= 0])

    def _batches(self) -> Iterator[list[Piece]]:
        x, y, z = self._planes
        rows = max(1, PIECE // max(len(z), 1))
        blocks = ((plane[None], y[j : j + rows], z) for plane in x for j in range(0, len(y), rows))
        yield [Piece(0, len(block[1]) * len(z), block) for block in blocks]

    def place(self, piece: Piece, draw: int) -> Batch:
        x, y, z = piece.data
        grid = numpy.broadcast_arrays(x[:, 0], y[:, :1], z[:, 0])
        position = numpy.stack(grid, axis=-1).reshape(-1, 3)
        weights = numpy.outer(x[:, 1] * y[:, 1], z[:, 1]).ravel()
        return Batch.of_points(position, weights, numpy.zeros(len(position), "i8"))


def _prime_from(first: int) -> int:
    """The least prime that is `first` or more."""
    numbers = itertools.count(max(int(first), 2))
    return next(n for n in numbers if all(n % k for k in range(2, math.isqrt(n) + 1)))


def partners(primaries: Primaries, position: Array, separation: float) -> Array:
    """For each primary, a point `separation` away, in a random direction set by its position."""
    return position + separation * directions(primaries.uniforms(position, 0, 2))


def count(
    fields: CellFields,
    primaries: Primaries,
    edges: Array,
    separation: float | None,
    show_progress: bool,
) -> list[CellSums]:
    """The sums over the cells at the primaries and, with a `separation`, over pairs of cells.

    The second cell of a pair lies in a random direction from the first. Collective.
    """
    cell_sums = [CellSums(edges, cells) for cells in ([1, 2] if separation else [1])]

    def work(piece: Piece) -> list[tuple[Any, ...]]:
        batch = primaries.place(piece, 0)
        position, weights, *_ = batch.some(fields.complete(batch.position))
        if not len(weights):
            return []
        first = fields.read(position, weights if primaries.kind == "objects" else None)
        excess = first.distinct[1]
        square = excess * excess
        cube = square * excess
        powers = [excess.sum(), square.sum(), cube.sum(), square @ square, cube @ square]
        terms = [(*cell_sums[0].terms(weights, [first]), powers)]
        if separation:
            partner = partners(primaries, position, separation)
            both = fields.complete(partner)
            pair = Cells(*(each[..., both] for each in first)), fields.read(partner[both])
            terms.append(cell_sums[1].terms(weights[both], pair))
        return terms

    def add(_: Piece, terms: list[tuple[Any, ...]]) -> None:
        for sums, each in zip(cell_sums, terms, strict=False):
            sums.add(*each)

    primaries.sweep(work, add, "counting", show_progress)
    for sums in cell_sums:
        sums.total(primaries.domain.comm)
    if separation and primaries.kind == "volume":
        cell_sums[1].symmetrize()
    return cell_sums
