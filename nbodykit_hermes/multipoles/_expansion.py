"""The harmonics of radial bins around all the primaries, handed in batches to a product.

A *shell* is one catalog in one radial bin. Each is expanded exactly or on the mesh, and the
products do not know which. One further shell, the last, is the uniform density, whose only harmonic
is a_00 = 1.
"""

from __future__ import annotations

import itertools
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy

from .._parallel import checkpoint, collectively, progress_bar, summed, threaded
from ..catalog._catalog import Catalog
from ..catalog._decomposition import Decomposition
from ..catalog._local import LocalObjects
from ..harmonics._binned import BinnedHarmonics, window_bins
from ..harmonics._convolved import ConvolvedHarmonics
from ..harmonics._poles import Poles, axis_swaps
from ..kernels._rotate import rotate
from ..windows._base import Array, Ints, Window
from ._primaries import PrimarySet

BATCH_BYTES = 6 << 20  # of the harmonics and the scratch of the primaries that are taken together
LARGEST_BATCH, BATCHES = 8192, 4  # and so many batches make one task of a thread
TERMS = 1 << 25  # neighbors that a thread takes between looks at Ctrl-C
HELD_BYTES = 1 << 29  # of the harmonics from the mesh that a rank holds at once
VECTOR = 16  # a batch is padded to a multiple of this


@dataclass(frozen=True, eq=False)
class Shells:
    """Each of some catalogs in each bin of a window, in that order, and how they are expanded."""

    catalogs: Sequence[Catalog]
    window: Window
    poles: Poles
    #: A unit vector, or None for the direction of each primary from the origin.
    los: Array | None
    #: For a survey, the lowest corner of the positions that the periodic box stands for.
    corner: Array | None
    #: Whether each shell comes from the mesh, as [catalog, bin].
    on_mesh: Any
    dtype: str
    #: Whether the product needs the shot noise of one neighbor in two exact shells.
    shot_noise: ClassVar[bool] = True

    def __len__(self) -> int:
        return self.on_mesh.size

    def of(self, catalog: Catalog) -> Ints:
        """The shells of one catalog."""
        return self.catalogs.index(catalog) * len(self.window) + numpy.arange(len(self.window))

    @cached_property
    def turned(self) -> bool:
        """Whether the harmonics must be turned, so that the line of sight is their z axis."""
        return self.poles.is_turned(self.los)

    def sight(self, position: Array, box: Array) -> Array:
        """The line of sight of each primary."""
        if self.los is not None:
            return numpy.tile(self.los, (len(position), 1))
        assert self.corner is not None
        place = (position - self.corner) % box + self.corner
        return place / numpy.linalg.norm(place, axis=1, keepdims=True).clip(1e-300)


class Expanded(NamedTuple):
    """The harmonics around one batch of primaries. The arrays are used again for the next."""

    #: a_lm as [lm, shell, primary], padded with zeros to a whole number of vectors.
    a: Array
    #: The weight and the label of each primary, without padding.
    weights: Array
    labels: Ints
    #: For each exact catalog, the shells (s, t) that can hold one neighbor, and the shot noise of
    #: `BinnedHarmonics.expand` between them.
    shot: list[tuple[Any, Array]]


class Product(Protocol):
    """A statistic that is a sum over primaries of products of their harmonics."""

    #: That of the sum.
    shape: tuple[int, ...]
    #: The columns of a_lm that are needed, in sets that no product links to each other.
    column_sets: list[list[int]]

    def __call__(
        self, batches: Iterator[Expanded], columns: list[int], first: bool
    ) -> dict[int, Array]:
        """The sums by label over these batches, of the products among these `columns` alone.

        A primary comes once for each group of columns, and `first` marks the first time.
        """


class Expansion:
    """Expands the shells around sets of primaries, and sums a product of them. It is collective.

    `objects` has each catalog with exact shells, out to their reach around this rank's part.
    """

    def __init__(
        self,
        shells: Shells,
        domain: Decomposition,
        objects: dict[Catalog, LocalObjects],
        mesh: ConvolvedHarmonics | None,
    ) -> None:
        self._shells, self._domain, self._mesh, poles = shells, domain, mesh, shells.poles
        self._exact: list[tuple[BinnedHarmonics, Ints]] = []
        self._on_mesh = numpy.flatnonzero(shells.on_mesh)
        neighbors = 1.0
        for catalog, on_mesh in zip(shells.catalogs, shells.on_mesh, strict=True):
            if len(bins := numpy.flatnonzero(~on_mesh)):
                radial = window_bins(shells.window, bins, domain.volume)
                if not shells.shot_noise:
                    radial = radial._replace(overlaps=radial.overlaps[:0])
                engine = BinnedHarmonics(
                    objects[catalog], radial, poles.lmax, poles.Lmax, shells.dtype
                )
                self._exact.append((engine, shells.of(catalog)[bins]))
                neighbors += 4 * radial.high.max() ** 1.5 * objects[catalog].N / domain.volume
        self._dtype = self._exact[0][0].dtype if self._exact else numpy.dtype(shells.dtype)
        self._scratch = max((engine.size for engine, _ in self._exact), default=0)
        size = self._scratch + (poles.lmax + 1) ** 2 * (len(shells) + 1) * self._dtype.itemsize
        most = min(BATCH_BYTES / size, TERMS / neighbors, LARGEST_BATCH)
        self._batch, self._buffers = VECTOR * max(1, int(most / VECTOR)), threading.local()

    def around(
        self, sets: Sequence[PrimarySet], product: Product, show_progress: bool
    ) -> list[Array]:
        """For each set, the sums of the `product` as [region, group, ...]."""
        comm, shape = self._domain.comm, product.shape
        sums = [numpy.zeros((each.sizes.size, *shape)) for each in sets]
        passes = list(self._passes(sets, product.column_sets))
        with progress_bar(comm, show_progress, "multipoles", len(passes)) as bar:
            for columns, parts, first in passes:
                read = self._read(columns, sets, parts, bar)
                step, tasks, start = self._batch * BATCHES, [], 0
                for n, part in enumerate(parts):
                    for at in range(part.start, part.stop, step):
                        rows = slice(at, min(at + step, part.stop))
                        held = read[..., start : (start := start + rows.stop - rows.start)]
                        tasks.append((n, rows, held))

                def work(task: Any, columns: list[int] = columns, first: bool = first) -> Any:
                    batches = self._batches(sets[task[0]], task[1], task[2], columns)
                    return product(batches, columns, first)

                with collectively(comm):
                    for task, found in zip(
                        tasks, threaded(work, tasks, self._domain.threads), strict=True
                    ):
                        for label, part_of_sum in found.items():
                            sums[task[0]][label] += part_of_sum
                        bar.update(min((0.2 if self._mesh else 1) / len(tasks), bar.total - bar.n))
                del read, tasks
            bar.update(bar.total - bar.n)
        return [
            summed(comm, x).reshape(*each.sizes.shape, *shape)
            for x, each in zip(sums, sets, strict=True)
        ]

    def _passes(
        self, sets: Sequence[PrimarySet], linked: list[list[int]]
    ) -> Iterator[tuple[list[int], list[slice], bool]]:
        """Columns and rows of each set whose harmonics from the mesh fit in memory together.

        The flag marks the first pass over those rows. All ranks have as many passes.
        """
        counts = [len(each.weights) for each in sets]
        most = self._domain.comm.allreduce(sum(counts), op=max)
        column = max(most * len(self._on_mesh) * self._dtype.itemsize, 1)
        shares = -(-column * max(map(len, linked)) // HELD_BYTES)
        joined: list[list[int]] = [[]]
        for columns in linked:
            if joined[-1] and (len(joined[-1]) + len(columns)) * column > shares * HELD_BYTES:
                joined.append([])
            joined[-1] += columns
        for share, (n, columns) in itertools.product(range(shares), enumerate(joined)):
            parts = [slice(size * share // shares, size * (share + 1) // shares) for size in counts]
            yield columns, parts, n == 0

    def _read(
        self, columns: list[int], sets: Sequence[PrimarySet], parts: list[slice], bar: Any
    ) -> Array:
        """The shells on the mesh at these rows of all the sets, as [column, shell, primary]."""
        shells, count = self._shells, sum(part.stop - part.start for part in parts)
        with collectively(self._domain.comm):
            read = numpy.empty((len(columns), len(self._on_mesh), count), self._dtype)
        if self._mesh:
            pairs = zip(sets, parts, strict=True)
            points = numpy.concatenate(
                [self._mesh.points(each.position[part]) for each, part in pairs]
            )
            for i, j in numpy.ndindex(read.shape[:2]):
                catalog, bin = divmod(int(self._on_mesh[j]), len(shells.window))
                self._mesh.read(shells.catalogs[catalog], bin, columns[i], points, read[i, j])
                bar.update(min(0.8 / (len(columns) * len(self._on_mesh)), bar.total - bar.n))
        return read

    def _batches(
        self, primaries: PrimarySet, rows: slice, read: Array, columns: list[int]
    ) -> Iterator[Expanded]:
        """The harmonics around some rows, for which the shells on the mesh have been `read`."""
        for start in range(rows.start, rows.stop, self._batch):
            checkpoint()
            some = slice(start, min(start + self._batch, rows.stop))
            mine = read[..., start - rows.start : some.stop - rows.start]
            a, shot = self._expand(primaries, some, mine, columns)
            yield Expanded(a, primaries.weights[some], primaries.labels[some], shot)

    def _expand(
        self, primaries: PrimarySet, some: slice, read: Array, columns: list[int]
    ) -> tuple[Array, list[tuple[Any, Array]]]:
        """The harmonics [lm, shell, primary] of a batch, padded with zeros; and its shot noise."""
        shells, lmax, position = self._shells, self._shells.poles.lmax, primaries.position[some]
        count, buffers = len(position), vars(self._buffers)
        if not buffers:  # fresh memory for each batch would cost as much as the sums
            buffers["a"] = numpy.empty(
                (lmax + 1) ** 2 * (len(shells) + 1) * self._batch, self._dtype
            )
            buffers["scratch"] = numpy.empty(self._scratch * self._batch, "u1")
        shape = (lmax + 1) ** 2, len(shells) + 1, -(-count // VECTOR) * VECTOR
        a = buffers["a"][: numpy.prod(shape)].reshape(shape)
        a[..., count:], a[:, -1], a[0, -1] = 0, 0, 1
        los, shot = shells.sight(position, self._domain.BoxSize), []
        for engine, own in self._exact:
            moments = engine.expand(
                position, primaries.clusters[some], los, a, own, buffers["scratch"]
            )
            shot.append((tuple(own[engine.overlaps.T]), moments))
        if self._mesh:
            a[numpy.array(columns)[:, None], self._on_mesh, :count] = read
        if shells.turned:
            rotate(a, los, axis_swaps(lmax).astype(a.dtype))
        return a, shot
