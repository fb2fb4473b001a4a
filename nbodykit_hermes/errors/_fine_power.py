"""The power of a catalog on scales finer than a cell, which a mesh cannot hold.

Folding a periodic box onto a small part of itself keeps a sparse, regular subset of its Fourier
modes exactly (Jenkins et al. 1998, ApJ 499, 20). A small histogram of the folded positions thus
gives the smooth part of the spectrum, up to four times the mesh's Nyquist wavenumber. That subset
can miss the Bragg peaks of a lattice, so histograms along the three axes look for those.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy
from scipy import fft

from .._parallel import summed
from ..catalog._decomposition import Decomposition
from ..catalog._tracer import Tracer, shot_noise
from ..kernels._fold import fold
from ..windows._base import Array

CUBE, FOLDED_CELLS = 32, 8  # the folded histogram's side, and the cells of the mesh that it spans
AXIS = 1 << 13  # bins of the histogram along each axis
# A mode with this many times the median power of its neighbors is a peak. For Gaussian modes, that
# happens by chance once in 2^30.
PEAK = 30
MOST_PEAKS = 12  # along each axis


@dataclass(frozen=True, eq=False)
class FinePower:
    """The spectrum of two fields D - R, a and b, whose correlation is measured.

    Attributes
    ----------
    k, squared : arrays [shell]
        Wavenumbers, and P_aa P_bb + P_ab^2 there, shot noise included and peaks left out. That sum
        sets the Gaussian variance of a correlation; for one field it is 2 P^2.
    excess : array [shell]
        P_ab without its shot noise.
    poisson : float
        P_aa P_bb + P_ab^2 for shot noise alone.
    peaks : three arrays [2, peak]
        For each axis, the wavenumbers k > 0 of Bragg peaks, and their cross-power over that of the
        mean density.
    """

    k: Array
    squared: Array
    excess: Array
    poisson: float
    peaks: list[Array]

    def at(self, k: Array) -> Array:
        """P_aa P_bb + P_ab^2 at any wavenumbers; it is constant beyond those measured."""
        return numpy.interp(k, self.k, self.squared)


def fine_power(tracers: tuple[Tracer, Tracer], domain: Decomposition) -> FinePower:
    """Measure the `FinePower` of two tracers, in one pass over their objects. Collective."""
    folds = numpy.rint(domain.Nmesh / FOLDED_CELLS).clip(1)
    first = _modes(tracers[0], domain, folds)
    second = first if tracers[1] is tracers[0] else _modes(tracers[1], domain, folds)

    steps = 2 * math.pi * folds / domain.BoxSize
    index = fft.fftfreq(CUBE, 1 / CUBE), fft.fftfreq(CUBE, 1 / CUBE), numpy.arange(CUBE // 2 + 1)
    x, y, z = numpy.ix_(*(each * step for each, step in zip(index, steps, strict=True)))
    k = numpy.sqrt(x * x + y * y + z * z)
    shell, product = numpy.rint(k / steps.max()), domain.volume * first[0] * second[0].conj()
    shells = []
    for n in range(1, CUBE // 2 + 1):
        modes = product[shell == n]
        modes = modes[abs(modes) <= PEAK * numpy.median(abs(modes))]
        shells.append(
            (k[shell == n].mean(), (abs(modes) ** 2).mean(), modes.real.mean(), len(modes))
        )
    wavenumbers, squared, mean, count = numpy.transpose(shells)

    cross = (first[1] * second[1].conj()).real / (first[2] * second[2]).sum(axis=1, keepdims=True)
    peaks = [_peaks(each, side) for each, side in zip(cross, domain.BoxSize, strict=True)]
    a, b, ab = (
        domain.volume * shot_noise(tracers[i], tracers[j]) for i, j in ((0, 0), (1, 1), (0, 1))
    )
    poisson = a * b + ab**2
    # For Gaussian modes, the square of the power has a relative variance of 5.
    squared = numpy.where(
        abs(squared - poisson) < 3 * poisson * (5 / count) ** 0.5, poisson, squared
    )
    return FinePower(wavenumbers, squared, mean - ab, poisson, peaks)


def _modes(tracer: Tracer, domain: Decomposition, folds: Array) -> tuple[Array, Array, Array]:
    """The modes of D - R in the folded box and along each axis, and R along each axis."""
    cube, axes = numpy.zeros((CUBE,) * 3), numpy.zeros((3, AXIS))
    expected = numpy.full((3, 1), 1.0)
    for objects, factor in tracer.excess.terms:
        own_cube, own_axes = numpy.zeros_like(cube), numpy.zeros_like(axes)
        for position, _, marked in objects.chunks(single=True):
            fold(position, marked, domain.BoxSize, folds, own_cube, own_axes)
        cube += factor / objects.totals.W * summed(domain.comm, own_cube)
        own_axes = summed(domain.comm, own_axes) / objects.totals.W
        axes += factor * own_axes
        if tracer.randoms and objects is tracer.subtracted:
            # In 32 bins, which a lattice of randoms does not disturb.
            expected = math.sqrt(32) * own_axes.reshape(3, 32, -1).sum(axis=2)
    return fft.rfftn(cube), fft.rfft(axes)[:, 1:], expected


def _peaks(power: Array, side: float) -> Array:
    """The wavenumbers and heights of the first peaks among the modes 1, 2, ... of one axis."""
    blocks = abs(power).reshape(-1, 32)
    # The second bound ignores the rounding errors between the peaks of a perfect lattice.
    floor = numpy.maximum(PEAK * numpy.median(blocks, axis=1, keepdims=True), 1e-3 * blocks.max())
    modes = numpy.flatnonzero(blocks > floor)
    # A survey's shape spreads each peak over neighboring modes, which are joined here.
    groups = numpy.split(modes, numpy.flatnonzero(numpy.diff(modes) > 1) + 1) if len(modes) else []
    found = [
        (2 * math.pi / side * (1 + each[abs(power[each]).argmax()]), power[each].sum())
        for each in groups[:MOST_PEAKS]
    ]
    return numpy.array(found).reshape(-1, 2).T
