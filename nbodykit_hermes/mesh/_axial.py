"""From a lattice correlation to its mean around a line of sight, a function of rp and pi.

As for functions of radius, C(x) is evaluated on a finer lattice, and a taper in Fourier space
removes that lattice's images. The transform is a Bessel series in rp and a Fourier series in pi.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy
from scipy import fft, ndimage
from scipy.special import j0, j1, jn_zeros

from ..kernels._axial import deposit_axial
from ..windows._base import Array
from ..windows._bins import PairFunction
from ..windows._filters import Filter, joint_fourier
from ._fine import FineLattice, over_fine_planes
from ._lags import Lags

BINS = 4  # of the histogram, in one step of the fine lattice
SAMPLES = 2  # of the result, likewise


def axial_mean(
    lags: Lags, fine: FineLattice, los: Array, threads: int
) -> Callable[[Iterable[Filter | None]], PairFunction]:
    """The mean of C(x) over rotations about `los`, as a function of the filters that smooth it."""
    step = fine.steps.max()
    steps = fft.next_fast_len(math.ceil(fine.radius / step) + 1, real=True)
    histogram = _histogram(lags, fine, los, steps, threads)

    zeros, forward, backward = _bessel_matrices(steps)
    radius = steps * step
    modes = fft.rfft(forward @ histogram, axis=1)[:, : SAMPLES * steps + 1]
    modes = modes.real if lags.even else modes
    k = numpy.hypot(zeros[:, None], math.pi * numpy.arange(modes.shape[1])) / radius
    modes *= fine.taper_at(k) * fine.steps.prod() / (2 * math.pi * radius**3)

    def smoothed(filters: Iterable[Filter | None]) -> PairFunction:
        table = backward @ fft.irfft(modes * joint_fourier(filters, k), axis=1, norm="forward")

        def at(rp: Array, pi: Array) -> Array:
            index = numpy.array(numpy.broadcast_arrays(rp, pi + radius)) * (SAMPLES / step)
            return ndimage.map_coordinates(table, index, order=1, mode="nearest")

        return PairFunction(at, step / SAMPLES, degree=math.ceil(2 * radius / step))

    return smoothed


def _histogram(lags: Lags, fine: FineLattice, los: Array, steps: int, threads: int) -> Array:
    """The sum of C over the fine points in each bin of rp and pi."""
    mirrored = (los == 0).tolist()
    folded, present = lags.folded(mirrored)
    (x, mx), (y, my), (z, mz) = (
        fine.along(axis, present[axis], mirrored[axis]) for axis in range(3)
    )
    x, y, z = (each * BINS / fine.steps.max() for each in (x, y, z))

    rows = int(BINS * fine.radius / fine.steps.max()) + 1

    def add(i: int, plane: Array, histogram: Array) -> None:
        deposit_axial(plane, my, x[i], y, z, los, histogram[:rows])

    return over_fine_planes(folded, mx, mz, add, (BINS * steps, 2 * BINS * steps), threads)


@lru_cache(2)
def _bessel_matrices(steps: int) -> tuple[Array, Array, Array]:
    """The zeros z of J_0; the matrix from the histogram to k = z / radius; and the one back."""
    zeros = jn_zeros(0, SAMPLES * steps)
    forward = j0(numpy.outer(zeros, numpy.arange(BINS * steps) / (BINS * steps)))
    return zeros, forward, forward[:, :: BINS // SAMPLES].T / j1(zeros) ** 2
