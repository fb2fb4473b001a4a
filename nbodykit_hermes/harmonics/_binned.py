"""Exact harmonics of each primary's neighbors in radial bins, by the kernel `shell_sums`.

    a_lm(bin) = V times the sum over neighbors of w W(d) Y_lm(direction)

for a box of volume V and weights w that sum to 1, so that a_00 is the mean of 1 + delta in the bin.
"""

from __future__ import annotations

import math
from functools import cache

import numpy
from numpy.polynomial import chebyshev, legendre

from ..catalog._local import LocalObjects
from ..kernels._shell_sums import RadialBins, shell_sums
from ..windows._base import Array, Ints, Window
from ._poles import column_of, harmonics_at

SHAPE_NODES = 8193  # at which a smooth bin is tabulated, which interpolates a Gaussian to 2e-7
CLUSTER = 16  # primaries that share their candidates, on average
# The highest degrees for which the sums keep five digits in single precision: of a_lm, and of the
# Legendre polynomials in the shot noise. Double precision keeps ten to LARGEST_BINNED.
SINGLE_LMAX, SINGLE_L, LARGEST_BINNED = 16, 8, 26


def sharp_bins(inner: Array, outer: Array, height: Array) -> RadialBins:
    """Bins that hold the distances from `inner` to just under `outer`."""
    return _bins(inner**2, outer**2, height, numpy.empty((len(inner), 0)))


def window_bins(window: Window, which: Ints, volume: float) -> RadialBins:
    """Some of the bins of a radial window, times the volume of the box."""
    inner, outer = window._slices()[0][which, 0].clip(0), window.reach[which]
    if window._bounds:
        return sharp_bins(inner, outer, volume / (4 / 3 * math.pi * (outer**3 - inner**3)))
    distances = numpy.linspace(inner, outer, SHAPE_NODES, axis=1).clip(1e-9 * outer.max())
    shapes = numpy.array([window.profile(d)[n] for n, d in zip(which, distances, strict=True)])
    height = abs(shapes).max(axis=1)
    return _bins(inner**2, outer**2, volume * height, shapes / height[:, None])


def _bins(low: Array, high: Array, height: Array, shapes: Array) -> RadialBins:
    overlap = numpy.maximum.outer(low, low) < numpy.minimum.outer(high, high)
    overlaps = numpy.ascontiguousarray(numpy.argwhere(numpy.triu(overlap)))
    return RadialBins(low, high, height, shapes, overlaps)


def cluster_keys(position: Array, box: Array, density: float, reach: float) -> Ints:
    """For each primary, the number of the cube whose primaries share candidates within `reach`."""
    side = max(min(numpy.cbrt(CLUSTER / density), reach), box.max() / 2**20)
    i, j, k = (position * (1 / side)).astype("i8").T
    return (i << 42) + (j << 21) + k


class BinnedHarmonics:
    """Expands one catalog in some radial bins around any primaries. The constructor is collective.

    Attributes
    ----------
    overlaps : array [overlap, 2]
        The pairs of bins (s, t), with s <= t, that can hold the same neighbor.
    size : int
        The bytes of scratch that each primary takes.
    """

    def __init__(
        self, objects: LocalObjects, bins: RadialBins, lmax: int, Lmax: int, dtype: str
    ) -> None:
        self.dtype = numpy.dtype(dtype if lmax <= SINGLE_LMAX and Lmax <= SINGLE_L else "f8")
        reach = math.sqrt(bins.high.max())
        # Lengths are squared in single precision, and the primary itself must stay out.
        self._bins = bins._replace(low=bins.low.clip(1e-30 * reach**2))
        self.overlaps, self._Lmax = bins.overlaps, Lmax
        self._cell_list = objects.cell_list(reach)[0]
        self._blocks, self._conversions = _blocks(lmax, self.dtype)
        self.size = 12 * len(self._blocks) * len(bins.low) * self.dtype.itemsize

    def expand(
        self, position: Array, clusters: Ints, los: Array, out: Array, shells: Ints, scratch: Array
    ) -> Array:
        """Fill the `shells` of out[lm, shell, primary], and return the shot noise.

        That is V^2 times the sum over neighbors of w^2 W_s W_t P_L(mu), as [overlap, L, primary],
        with mu the cosine to the primary's `los`. `clusters` are `cluster_keys`, and `scratch` has
        `size` bytes for each primary.
        """
        count, bins = len(position), len(self._bins.low)
        sums = scratch[: count * self.size].view(self.dtype).reshape(bins, count, -1)
        sums.fill(0)
        moments = numpy.empty((len(self.overlaps), self._Lmax + 1, count), self.dtype)
        shell_sums(
            self._cell_list, self._bins, position, clusters, los, self._blocks, sums, moments
        )
        rows = sums.reshape(bins * count, -1)
        for entries, columns, matrix in self._conversions:
            out[columns[:, None], shells, :count] = (matrix @ rows[:, entries].T).reshape(
                -1, bins, count
            )
        return _to_legendre(self._Lmax) @ moments


@cache
def _to_legendre(Lmax: int) -> Array:
    """The matrix from the powers of mu to the Legendre polynomials."""
    rows = (legendre.leg2poly(row) for row in numpy.eye(Lmax + 1))
    return numpy.array([numpy.pad(row, (0, Lmax + 1 - len(row))) for row in rows])


@cache
def _blocks(lmax: int, dtype: numpy.dtype) -> tuple[Ints, list[tuple[slice, Ints, Array]]]:
    """The blocks (r, k) that `shell_sums` needs, and how its sums turn into a_lm.

    For each three rows r there is an entry: their sums, the columns of a_lm that those give, and
    the matrix between them. It holds the Chebyshev series of the polynomial in z of each Y_lm.
    """
    z = chebyshev.chebpts1(lmax + 1)
    # With x = 1 and y = 0, the harmonic with the cosine is just its polynomial.
    series = chebyshev.chebfit(z, harmonics_at(numpy.array([z**0, 0 * z, z]), lmax).T, lmax)
    blocks: list[tuple[int, int]] = []
    conversions = []
    for first in range(0, 2 * lmax + 1, 3):
        starts = range(0, lmax - (first + 1) // 2 + 1, 4)
        columns, rows = [], []
        for r in range(first, min(first + 3, 2 * lmax + 1)):
            m = (r + 1) // 2
            for ell in range(m, lmax + 1):
                row = numpy.zeros((3, 4 * len(starts)))
                row[r - first, : ell - m + 1] = series[: ell - m + 1, column_of(ell, m, lmax)]
                rows.append(row.reshape(3, -1, 4).swapaxes(0, 1).ravel())
                columns.append(column_of(ell, m if r % 2 else -m, lmax))
        entries = slice(12 * len(blocks), 12 * (len(blocks) + len(starts)))
        conversions.append((entries, numpy.array(columns), numpy.array(rows, dtype)))
        blocks += [(first, k) for k in starts]
    return numpy.array(blocks), conversions
