"""A finer lattice, on which the function that a lattice correlation stands for is evaluated."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy
from scipy.fft import next_fast_len
from scipy.special import erfc

from .._parallel import threaded
from ..windows._base import Array, Ints
from ._basis import Basis

BINS = 16  # radial bins in one step of the fine lattice
MARGIN = 10  # steps of the fine lattice over which the taper spreads a point, to 1e-7
TAPER = 5.5  # the Nyquist wavenumber over the width of the taper: T(0) = 1 - 2e-8


class FineLattice:
    """The octant x, y, z >= 0 of a lattice with `refinement` points a cell, out to `reach`."""

    def __init__(self, cell: Array, basis: Basis, reach: float, refinement: int) -> None:
        # Long cells are refined further, to about the same step.
        points = refinement * 2 ** numpy.rint(numpy.log2(cell / cell.min()))
        self.steps = cell / points
        self.bin = self.steps.max() / BINS
        self.radius = reach + MARGIN * self.steps.max()
        self._basis, self._points = basis, points
        #: The largest lag that reaches a fine point, along each axis.
        self.extent: Ints = numpy.ceil(self.radius / cell).astype("i8") + basis.support - 1
        #: For each axis, the matrix from lags >= 0 to fine points >= 0; it adds the mirror image.
        self.matrices = [self.along(a, numpy.arange(self.extent[a] + 1), True)[1] for a in range(3)]
        # Sums over these wavenumbers are exact integrals for functions that end at `radius`.
        self.bins = BINS * next_fast_len(math.ceil(self.radius / self.steps.max()) + MARGIN)
        self.k = math.pi / (self.bins * self.bin) * numpy.arange(1, 2 * self.bins // BINS)
        self.taper = self.taper_at(self.k)

    def taper_at(self, k: Array) -> Array:
        """The taper T(k), which falls smoothly from 1 to 0 at the lattice's Nyquist wavenumber."""
        return erfc((k * self.steps.max() / math.pi - 1) * TAPER / math.sqrt(2)) / 2

    def along(self, axis: int, lags: Ints, mirrored: bool) -> tuple[Array, Array]:
        """The fine points of one axis, and the matrix to them from `lags`.

        A mirrored axis has only the points >= 0, to each of which its mirror image is added.
        """
        last = int(self.radius / self.steps[axis])
        index = numpy.arange(0 if mirrored else -last, last + 1)
        x = index[:, None] / self._points[axis]
        matrix = self._basis.autocorrelation(x - lags)
        if mirrored:
            matrix[1:] += self._basis.autocorrelation(x[1:] + lags)
        return index * self.steps[axis], matrix

    def project(self, radii: Array, values: Array) -> Array:
        """The sum over fine points x of f(|x|) A(x / h - l) at the lags l >= 0; f is a table."""
        mx, my, mz = self.matrices
        x, y, z = (
            step * numpy.arange(len(m)) for step, m in zip(self.steps, self.matrices, strict=True)
        )
        across = y[:, None] ** 2 + z**2
        planes = [
            my.T @ numpy.interp(numpy.sqrt(across + each**2), radii, values, right=0) @ mz
            for each in x
        ]
        return numpy.tensordot(mx.T, planes, axes=1)


def over_fine_planes(
    lags: Array,
    along_x: Array,
    along_z: Array,
    add: Callable[[int, Array, Array], None],
    shape: tuple[int, ...],
    threads: int,
) -> Array:
    """A histogram to which add(i, plane, histogram) has added each fine plane i across x.

    The matrices refine the `lags` along x and z; `add` refines along y as it goes.
    """
    rows, to_z = lags.reshape(len(lags), math.prod(lags.shape[1:])), along_z.T.copy()
    nonzero = numpy.pad(along_x != 0, [(0, 0), (0, 1)])  # a rank may have no lags
    starts, stops = nonzero.argmax(axis=1), nonzero.shape[1] - nonzero[:, ::-1].argmax(axis=1)
    bands = [(i, starts[i], stops[i]) for i in numpy.flatnonzero(nonzero.any(axis=1)).tolist()]

    def some_planes(thread: int) -> Array:
        histogram = numpy.zeros(shape)
        for i, start, stop in bands[thread::threads]:
            plane = (along_x[i, start:stop] @ rows[start:stop]).reshape(lags.shape[1:])
            add(i, plane @ to_z, histogram)
        return histogram

    total, *others = threaded(some_planes, range(threads), threads)
    for other in others:
        total += other
    return total
