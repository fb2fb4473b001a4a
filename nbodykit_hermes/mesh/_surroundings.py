"""The correlation of a block of cells with the field around it, by FFTs of just that size."""

from __future__ import annotations

import math

import ducc0
import numpy
from scipy import fft

from ..kernels._modes import cross_power
from ..windows._base import Ints
from ._domain import Field
from ._lags import Lags

PLANES = 4  # that are transformed together; they then stay in the cache


class Surroundings:
    """A field `around` a block of cells, which it exceeds by `extent` cells on each side.

    The correlation with a block is c(l), the sum over x of block(x) around(x + extent + l), at the
    lags with |l| <= extent along each axis.
    """

    def __init__(self, around: Field, extent: Ints, threads: int) -> None:
        self._shape = [fft.next_fast_len(size, real=True) for size in around.shape]
        self._extent, self._threads = extent, threads
        #: Transformed along y and z. The transform along x comes last, slab by slab.
        self._planes = self._across_x(around, 0 * extent)
        self._modes: Field | None = None

    def cube(self, block: Field) -> Field:
        """c(l) from l = -extent to extent."""
        shape, threads, (x, y, z) = self._shape, self._threads, 2 * self._extent + 1
        if self._modes is None:
            self._modes = fft.fft(self._planes, shape[0], 0, workers=threads)
        # Axis by axis, so that neither the padding nor the unwanted lags are transformed.
        part = fft.fft(self._across_x(block, 0 * self._extent), shape[0], 0, workers=threads)
        numpy.conjugate(part, out=part)
        part *= self._modes
        part = fft.ifft(part, axis=0, overwrite_x=True, workers=threads)[:x]
        part = fft.ifft(part, axis=1, overwrite_x=True, workers=threads)[:, :y]
        return fft.irfft(part, shape[2], workers=threads)[:, :, :z]

    def mirrored(self, block: Field) -> Lags:
        """c(l) summed over the signs of the three components of l, at the lags l >= 0.

        That is a sum of cosines over the real part of the cross-power, so three small matrix
        products take the place of the inverse transform.
        """
        shape, dtype, start = self._shape, block.dtype, self._extent[0]
        own, (along_x, along_y, along_z) = self._across_x(block, self._extent), self._cosines(dtype)
        padded = numpy.zeros((2, shape[0], PLANES, own.shape[2]), own.dtype)
        modes = numpy.empty_like(padded)
        power = numpy.empty((PLANES, shape[0], own.shape[2]), dtype)
        lags = numpy.empty((shape[1], len(along_x), len(along_z)), dtype)
        for first in range(0, shape[1], PLANES):
            y, count = slice(first, first + PLANES), min(PLANES, shape[1] - first)
            padded[0, start : start + len(own), :count] = own[:, y]
            padded[1, : len(self._planes), :count] = self._planes[:, y]
            ducc0.fft.c2c(padded, axes=(1,), out=modes, nthreads=self._threads)
            cross_power(*modes.view(dtype), 0, dtype.type(1), power)
            lags[y] = (along_x @ power @ along_z.T)[:count]
        octant = numpy.tensordot(along_y, lags, axes=1).transpose(1, 0, 2)
        steps: list[Ints] = [numpy.arange(size) for size in octant.shape]
        return Lags(octant, steps, steps, even=True)

    def _across_x(self, cells: Field, offset: Ints) -> Field:
        """The transform along y and z of some cells, put at an `offset` among zeros."""
        (_, ny, nz), (_, y, z) = self._shape, offset
        rows = slice(y, y + cells.shape[1])
        out = numpy.empty((len(cells), ny, nz // 2 + 1), numpy.result_type(cells, numpy.complex64))
        padded = numpy.zeros((PLANES, cells.shape[1], nz), cells.dtype)
        for first in range(0, len(cells), PLANES):
            some, planes = cells[first : first + PLANES], out[first : first + PLANES]
            padded[: len(some), :, z : z + cells.shape[2]] = some
            planes[:, : rows.start] = planes[:, rows.stop :] = 0
            ducc0.fft.r2c(padded[: len(some)], (2,), out=planes[:, rows], nthreads=self._threads)
            ducc0.fft.c2c(planes, (1,), out=planes, nthreads=self._threads)
        return out

    def _cosines(self, dtype: numpy.dtype) -> list[Field]:
        """For each axis, the matrix from modes to the sum over the two signs of each lag."""
        matrices = []
        for axis, (size, extent) in enumerate(zip(self._shape, self._extent, strict=True)):
            lag, k = numpy.arange(extent + 1)[:, None], numpy.arange(size)
            matrix = numpy.where(lag > 0, 2, 1) * numpy.cos(2 * math.pi / size * lag * k) / size
            if axis == 2:  # most of these modes stand for their conjugates too
                matrix = (matrix * numpy.where(2 * k % size, 2, 1))[:, : size // 2 + 1]
            matrices.append(matrix.astype(dtype))
        return matrices
