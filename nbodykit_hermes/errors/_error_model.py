"""The errors of a mesh that follow from a catalog's spectrum, for cells of any size.

The mesh replaces a bin W by its projection onto the scaling functions. That keeps a share
T(k) = <A(k)^2> of the bin's power at each wavenumber, where A is the autocorrelation of the scaling
function and the mean is over directions. The rest, 1 - T, no longer meets the catalog's modes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, reduce

import numpy
from numpy.polynomial.legendre import legvander
from scipy.special import sici

from ..mesh._basis import Basis
from ..windows._base import Array
from ..windows._bins import Bins
from ..windows._filters import Filter, joint_fourier
from ._fine_power import FinePower

NODES = numpy.geomspace(1e-3, 50, 400)  # of integrals over k, in units of one over the cell
# Widths of bins, in cells, at which those integrals are tabulated. A thinner bin counts as the
# first of them, since the exact sum in a bin of no width has an infinite variance.
WIDTHS = numpy.geomspace(1 / 16, 1024, 29)


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The errors of the sums over pairs in `bins`, with the pairs within `below` left out.

    All errors are for fields of unit mean in a periodic box of this `volume`, and have the shape of
    the bins' values. `cell` always holds the three sides of a cell.
    """

    power: FinePower
    bins: Bins
    filters: tuple[Filter | None, ...]
    basis: Basis
    volume: float
    below: float = 0.0

    def over_pi(self, bins: Bins, weights: Array) -> ErrorModel:
        """The model for `bins` that join those in pi, each of which has a share in `weights`."""
        return replace(self, bins=bins)

    def poisson_variance(self, cell: Array) -> Array:
        """The variance of the exact sums over the whole bins, were the objects unclustered."""
        return self._variance(self.power.poisson, 1.0, cell, 0.0)

    def variance(self, cell: Array, share: Callable[[Array], Array] = lambda T: 1 - T) -> Array:
        """The integral of W(k)^2 share(T) (P_aa P_bb + P_ab^2) d^3k / (2 pi)^3, over the volume.

        By default that is the variance of the mesh's sums about the exact ones.
        """
        k = NODES / cell.max()
        lost = share(self.basis.mean_response(k, cell))
        return self._variance(self.power.at(k), lost, cell, self.below)

    def _variance(
        self, squared: Array | float, lost: Array | float, cell: Array, below: float
    ) -> Array:
        """The integral of W(k)^2 squared(k) lost(k) d^3k / (2 pi)^3 over the volume, with filters.

        A sharp bin has the power of a slab across each pair of its opposite faces. Where it has two
        such pairs, it keeps the product of the shares that the two slabs keep.
        """
        bins, window, h = self.bins, self.bins.window, cell.max()
        k, thinnest = NODES / h, WIDTHS[0] * h
        whole = squared * joint_fourier(self.filters, k) ** 2 + 0 * k
        spectrum = whole * lost

        def in_slab(width: Array, spectrum: Array = spectrum) -> Array:
            return numpy.interp(width / h, WIDTHS, _slab_shares() @ spectrum)

        def crossed(a: Array, b: Array) -> Array:
            """The power lost by a bin with two pairs of faces, `a` and `b` apart."""
            thin, thick = numpy.minimum(a, b), numpy.maximum(a, b)
            total, first, second = in_slab(thin, whole), in_slab(thin), in_slab(thick)
            return first + (total - first) * second / in_slab(thick, whole).clip(1e-300)

        if bins.axial:
            rp, share = _beyond(window._intervals[0], below, 2)
            width, height = numpy.diff(rp), numpy.diff(window._intervals[1]).T
            sides = (rp.sum(axis=1, keepdims=True), width, height)
            size = 2 * math.pi * reduce(numpy.multiply, (x.clip(thinnest) for x in sides))
            return share[:, None] ** 2 * crossed(width, height) / size / self.volume

        if window._bounds:
            edges, share = _beyond(numpy.column_stack(window._bounds), below, 3)
            a, b = edges.T
            area = 4 * math.pi / 3 * (a * a + a * b + b * b).clip(thinnest**2)
            norm, width = share**2 / (area * (b - a).clip(thinnest)), b - a  # the integral of W^2
            shell = norm * in_slab(width)
        else:
            edges, shares = window._slices()
            share = (abs(shares) * (edges[:, 1:] > below)).sum(axis=1) / abs(shares).sum(axis=1)
            modes = share[:, None] * window.fourier(k) ** 2 * k**2 * numpy.gradient(k)
            norm, shell = (each / (2 * math.pi**2) for each in (modes.sum(1), modes @ spectrum))
            if below:  # the cut gives a smooth window one of the two faces of a thick slab
                step = numpy.nan_to_num(window.profile(below), posinf=0)
                shell += step**2 * 2 * math.pi * below**2 * 8 * h * in_slab(numpy.array(8 * h))
            width = math.sqrt(12) * window._blur + 0 * norm
        wedges = shell[:, None]
        if bins.Nmu > 1:
            angles = -numpy.diff(numpy.arccos(numpy.linspace(0, 1, bins.Nmu + 1)))
            cones = crossed(width[:, None], numpy.outer(window._radius, angles))
            wedges = bins.Nmu * numpy.maximum(wedges, norm[:, None] * cones)
        poles = numpy.outer(shell, [2 * ell + 1 for ell in bins.ells])
        return numpy.hstack([wedges, poles]) / self.volume

    def lattice_error(self, cell: Array) -> Array:
        """What the mesh loses of a lattice's Bragg peaks, less the aliases that it makes of them.

        The peaks are taken to be products of those along the axes, as in a rectangular lattice.
        One at k becomes, along each axis, peaks at k' = k + 2 pi n / cell of height A(k) A(k').
        """
        if not any(each.size for each in self.power.peaks):
            return numpy.zeros(self.bins.unit.shape)
        exact, seen = [], []
        for (k, height), side in zip(self.power.peaks, cell, strict=True):
            k, height = numpy.append(0, k), numpy.append(1, 2 * height)
            phase = k * side % (2 * math.pi)
            images = numpy.append(phase, 2 * math.pi - phase)
            heights = numpy.tile(height * self.basis.transform(k * side), 2)
            exact.append((k, height))
            seen.append((images / side, heights * self.basis.transform(images)))
        outer = self.bins.limits[1]
        return (outer > self.below)[:, None] * (self._of_peaks(exact) - self._of_peaks(seen))

    def _of_peaks(self, axes: list[tuple[Array, Array]]) -> Array:
        """The bins' values for the product over the axes of sum(height cos(k x)).

        The line of sight is taken along z. Far from the origin, a wave adds only to the pairs that
        point along it, which gives its wedge and its multipoles.
        """
        grids = numpy.meshgrid(*(k for k, _ in axes), indexing="ij")
        height = reduce(numpy.multiply.outer, (each for _, each in axes))
        kept = abs(height) > 1e-6
        (x, y, z), bins = (each[kept] for each in grids), self.bins
        k = numpy.sqrt(x * x + y * y + z * z)
        height = height[kept] * joint_fourier(self.filters, k) * (k > 0)
        if bins.axial:
            return numpy.zeros(bins.unit.shape) + sum(
                bins.window.fourier(numpy.hypot(x[part], y[part]), z[part]) @ height[part]
                for part in numpy.array_split(numpy.arange(len(k)), len(k) // 256 + 1)
            )
        mu, ells = z / numpy.where(k > 0, k, 1), numpy.array(bins.ells, int)
        wedges = numpy.minimum(mu * bins.Nmu, bins.Nmu - 1).astype(int)[:, None]
        poles = legvander(mu, ells.max(initial=0))[:, ells] * (2 * ells + 1) * (ells % 2 == 0)
        columns = numpy.hstack([bins.Nmu * (wedges == numpy.arange(bins.Nmu)), poles])
        return bins.window.fourier(k) @ (height[:, None] * columns)


def _beyond(intervals: Array, below: float, dimension: int) -> tuple[Array, Array]:
    """The part beyond `below` of each interval [bin, 2] of radius, and its share of the volume."""
    part = intervals.clip(below)
    whole, size = (numpy.diff(each**dimension)[:, 0] for each in (intervals, part))
    thin = whole == 0
    return part, numpy.where(thin, intervals[:, 1] >= below, size / numpy.where(thin, 1, whole))


@cache
def _slab_shares() -> Array:
    """The share of a slab's power that lies at each of the NODES, for each of the WIDTHS.

    Below a wavenumber x / width, that share is 2 / pi [Si(x) - (1 - cos x) / x].
    """
    x = numpy.outer(WIDTHS, numpy.sqrt(NODES[1:] * NODES[:-1]))
    return numpy.diff(2 / math.pi * (sici(x)[0] - (1 - numpy.cos(x)) / x), prepend=0, append=1)
