"""The FFT of a mesh that is split over x and y, from ducc0's transforms of each rank's part.

pmesh's own is several times slower, has no threads, and cannot skip unwanted outputs. Here a few
planes at a time are transformed and exchanged, so they stay in the cache and need no large buffer.
"""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy
from ducc0 import fft
from mpi4py import MPI
from numpy.typing import NDArray

from .._memory import release
from .._parallel import begin_exchange, collectively, each_slab, exchange, split
from ..windows._base import Ints
from ._domain import Domain, Field

Modes = NDArray[Any]

AT_ONCE = 1 << 18  # modes that a rank exchanges together, unless one plane has more
AHEAD = 8  # times as many may be on their way, so that a rank's every pause does not stop all
STAGE = 1 << 23  # cells that a thread of a lone rank transforms before their memory can be freed


def _slices(cuts: Any) -> list[slice]:
    return [slice(int(a), int(b)) for a, b in itertools.pairwise(cuts)]


def _planes_forward(field: Field, modes: Modes, x: slice) -> None:
    fft.r2c(field[x], axes=(1, 2), out=modes[x])


class Pencils:
    """The forward and backward FFT of a distributed real field, and the layout of its modes.

    The ranks form a grid. The one in row i and column j has all kx, part i of ky, and part j of kz.
    """

    def __init__(self, domain: Domain) -> None:
        self._domain, self.dtype = domain, numpy.result_type(domain.dtype, "c8")
        nx, ny, nz = domain.Nmesh.tolist()
        self._plane = ny, nz // 2 + 1
        self._x, self._y = (_slices([*domain.cuts[a], n]) for a, n in enumerate((nx, ny)))
        self._ky, self._kz = (
            _slices(size * numpy.arange(parts + 1) // parts)
            for size, parts in zip(self._plane, domain.ranks.shape, strict=True)
        )
        self._parts = [(slice(0, 0), slice(0, 0))] * domain.comm.size
        for (i, j), rank in numpy.ndenumerate(domain.ranks):
            self._parts[rank] = self._ky[i], self._kz[j]
        #: This rank's wavenumbers along each axis.
        self.k = [
            numpy.arange(s.start, s.stop) for s in (slice(0, nx), *self._parts[domain.comm.rank])
        ]
        self.shape = [len(each) for each in self.k]

    def empty(self, planes: int | None = None) -> Modes:
        """Room for this rank's modes, or for so many of their planes. Collective."""
        with collectively(self._domain.comm):
            return numpy.empty((planes or self.shape[0], *self.shape[1:]), self.dtype)

    def forward(self, field: Field, overwrite_input: bool = False) -> Modes:
        """The modes, not divided by the number of cells.

        With `overwrite_input`, the field's memory is given back as that of the modes is taken.
        """
        modes = self.empty()
        stages = self._alone if self._domain.comm.size == 1 else self._together
        for done in stages(field, modes):
            if overwrite_input:
                release(field[:done])
        self._along(0, modes, True)
        return modes

    def _alone(self, field: Field, modes: Modes) -> Iterator[int]:
        """Transform along z and y on one rank, and yield now and then how many planes are done."""
        size, threads = field[0].size, self._domain.threads
        step = max(threads, STAGE * threads // size)
        for start in range(0, len(field), step):
            some, out = field[start : start + step], modes[start : start + step]
            each_slab(partial(_planes_forward, some, out), len(some), size, threads)
            yield start + step

    def _together(self, field: Field, modes: Modes) -> Iterator[int]:
        """Transform along z and y on several ranks, and yield how many planes are done."""
        pending: deque[Callable[[], None]] = deque()
        with self._lines() as (row, column):
            for x in self._rounds() if row else ():
                part = numpy.empty((*field[x].shape[:2], self._plane[1]), self.dtype)
                if part.size:  # a rank with fewer planes idles in the last round
                    axes = (2,) if row.size > 1 else (1, 2)
                    fft.r2c(field[x], axes=axes, out=part, nthreads=self._domain.threads)
                if row.size > 1:
                    sent, part = part, self._whole_y(len(part))
                    exchange(row, [sent[..., s] for s in self._kz], [part[:, s] for s in self._y])
                    self._along(1, part, True)
                blocks = [part[:, s] for s in self._ky], [modes[s][x] for s in self._x]
                pending.append(begin_exchange(column, *blocks))
                while len(pending) * part.size > AHEAD * AT_ONCE:
                    pending.popleft()()
                yield x.stop
            for complete in pending:
                complete()

    def backward(self, modes: Modes) -> Field:
        """The real field of some modes, which are overwritten."""
        domain, nz = self._domain, int(self._domain.Nmesh[2])
        self._along(0, modes, False)
        inverse = {"lastsize": nz, "forward": False, "allow_overwriting_input": True}
        if domain.comm.size == 1:
            field = modes.view(domain.dtype)[:, :, :nz]

            def finish(x: slice) -> None:
                field[x] = fft.c2r(modes[x], axes=(1, 2), **inverse)

            each_slab(finish, len(modes), field[0].size, domain.threads)
            return field
        with collectively(domain.comm):
            field = numpy.empty(domain.shape, domain.dtype)
        with self._lines() as (row, column):
            for x in self._rounds() if row else ():
                part = self._whole_y(len(field[x]))
                exchange(column, [modes[s][x] for s in self._x], [part[:, s] for s in self._ky])
                self._along(1, part, False)
                if row.size > 1:
                    sent, part = (
                        part,
                        numpy.empty((*field[x].shape[:2], self._plane[1]), self.dtype),
                    )
                    exchange(row, [sent[:, s] for s in self._y], [part[..., s] for s in self._kz])
                if part.size:
                    fft.c2r(part, axes=(2,), out=field[x], nthreads=domain.threads, **inverse)
        return field

    def backward_some(self, planes: Modes, cuts: Ints, y: Ints, z: Ints) -> Field:
        """Finish the inverse FFT of `planes`, which are transformed along x already.

        Returns this rank's run of planes, between two of the `cuts`, at the cells `y` and `z` only.
        """
        domain, runs, nz = self._domain, _slices(cuts), int(self._domain.Nmesh[2])
        with collectively(domain.comm):
            values = numpy.empty(
                (len(planes[runs[domain.comm.rank]]), len(y), len(z)), domain.dtype
            )

        def finish(whole: Modes, out: Field) -> None:
            def some(x: slice) -> None:
                rows = fft.c2c(whole[x], axes=(1,), forward=False)[:, y]
                out[x] = fft.c2r(rows, axes=(2,), lastsize=nz, forward=False)[:, :, z]

            each_slab(some, len(whole), whole[:1].size, domain.threads)

        if domain.comm.size == 1:
            finish(planes, values)
            return values
        step = max(domain.threads, AT_ONCE // (self._plane[0] * self._plane[1]))
        with split(domain.comm, 0, domain.comm.rank) as everyone:
            for start in range(0, int(numpy.diff(cuts).max()), step):
                x = slice(start, start + step)
                whole = numpy.empty((len(values[x]), *self._plane), self.dtype)
                received = [whole[:, ky, kz] for ky, kz in self._parts]
                exchange(everyone, [planes[run][x] for run in runs], received)
                finish(whole, values[x])
        return values

    def _along(self, axis: int, modes: Modes, forward: bool) -> None:
        if modes.size:
            fft.c2c(modes, axes=(axis,), forward=forward, out=modes, nthreads=self._domain.threads)

    def _whole_y(self, planes: int) -> Modes:
        return numpy.empty((planes, self._plane[0], self.shape[2]), self.dtype)

    def _rounds(self) -> Sequence[slice]:
        """Runs of a rank's own planes; as many on every rank."""
        step = max(1, AT_ONCE * len(self._kz) // (self._plane[0] * self._plane[1]))
        return [slice(n, n + step) for n in range(0, max(s.stop - s.start for s in self._x), step)]

    @contextmanager
    def _lines(self) -> Iterator[list[Any]]:
        """The communicators of this rank's row and column; null for a rank without cells."""
        comm = self._domain.comm
        i, j = [*numpy.argwhere(self._domain.ranks == comm.rank).tolist(), [MPI.UNDEFINED] * 2][0]
        with split(comm, i, j) as row, split(comm, j, i) as column:
            yield [row, column]
