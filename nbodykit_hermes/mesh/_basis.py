"""Daubechies scaling functions, and their autocorrelations."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy
import pywt
from scipy.integrate import lebedev_rule

from .. import _checks
from ..windows._base import Array

WAVELETS = tuple(f"db{order}" for order in range(1, 11))
# phi is tabulated exactly at this many points a cell, and interpolated linearly between them.
NODES = 1 << 12


@dataclass(frozen=True, eq=False)
class Basis:
    """The scaling function phi, moved so that its first moment is zero.

    A point at x cells has u = x + `shift`, and gives cell floor(u) + j the weight
    ``table[NODES * (u - floor(u)), j]``.
    """

    shift: float
    table: Array
    _autocorrelation: Array  # from -support to support, at NODES points a cell

    @property
    def support(self) -> int:
        """The number of cells that a point touches along each axis."""
        return self.table.shape[1]

    @property
    def taps(self) -> tuple[int, ...]:
        """The support, as kernels take it."""
        return (0,) * self.support

    def autocorrelation(self, x: Array) -> Array:
        """A(x) = the integral of phi(y) phi(y + x) dy, for x a multiple of 1 / NODES."""
        index = numpy.rint((x + self.support) * NODES).astype(int)
        return self._autocorrelation[index.clip(0, len(self._autocorrelation) - 1)]

    def transform(self, phase: Array) -> Array:
        """The Fourier transform of A, which is |phi(k)|^2, at `phase` = k times the cell."""
        return numpy.interp(abs(phase), *self._transform, right=0)

    def mean_response(self, k: Array, cell: Array, power: int = 2) -> Array:
        """T(k), the share of a mode's power that survives on a mesh with cells of these sides.

        It is the square of the product of `transform` along the three axes, averaged over the
        directions of k. Aliases are left out. With `power` 1, it is the mean transform of A itself.
        """
        return numpy.interp(k, *_mean_response(tuple(cell), self, power), right=0)

    @cached_property
    def _transform(self) -> tuple[Array, Array]:
        x = numpy.arange(-32 * self.support, 32 * self.support + 1) / 32
        phases = numpy.linspace(0, 4 * math.pi, 2049)
        return phases, numpy.cos(phases[:, None] * x) @ self.autocorrelation(x) / 32


@lru_cache(32)
def _mean_response(cell: tuple[float, ...], basis: Basis, power: int) -> tuple[Array, Array]:
    directions, weights = lebedev_rule(23)
    k = numpy.linspace(0, 2 * math.pi, 1025) / min(cell)
    factors = basis.transform(k[:, None, None] * directions.T * cell)
    return k, factors.prod(axis=2) ** power @ weights / weights.sum()


def _refine(mask: Array, values: Array) -> Array:
    """Extend a solution of f(x) = sum_k mask[k] f(2x - k) from the integers to NODES a cell.

    This is the refinement equation of a scaling function, applied once for each halving of the
    step.
    """
    per_cell = 1
    while per_cell < NODES:
        finer = numpy.zeros(2 * len(values) - 1)
        for k, tap in enumerate(mask):
            finer[k * per_cell : k * per_cell + len(values)] += tap * values
        values, per_cell = finer, 2 * per_cell
    return values


def _at_integers(mask: Array) -> Array:
    """phi(0), ..., phi(S): the eigenvector of the refinement equation whose sum is 1."""
    size = len(mask) - 1  # phi(S) = 0
    index = 2 * numpy.arange(size)[:, None] - numpy.arange(size)
    matrix = numpy.where((index >= 0) & (index <= size), mask[index.clip(0, size)], 0)
    system = numpy.vstack([matrix - numpy.eye(size), numpy.ones(size)])
    return numpy.append(numpy.linalg.lstsq(system, numpy.eye(size + 1)[-1], rcond=None)[0], 0)


def basis_of(wavelet: str) -> Basis:
    """The basis that PyWavelets calls `wavelet`."""
    _checks.choice("wavelet", wavelet, WAVELETS)
    return _basis(wavelet)


@cache
def _basis(wavelet: str) -> Basis:
    mask = numpy.sqrt(2) * numpy.array(pywt.Wavelet(wavelet).rec_lo)
    support = len(mask) - 1
    phi = _refine(mask, _at_integers(mask))
    table = phi[numpy.arange(NODES + 1)[:, None] + NODES * numpy.arange(support)[::-1]]
    if support == 1:
        table[-1] = 1  # the box function's limit from the left
    # Orthonormality makes A one at zero and zero at all other integers.
    peak = numpy.eye(2 * support + 1)[support]
    autocorrelation = _refine(numpy.correlate(mask, mask, "full") / 2, peak)
    first_moment = mask @ numpy.arange(len(mask)) / 2
    return Basis(first_moment - (support - 1), numpy.ascontiguousarray(table), autocorrelation)
