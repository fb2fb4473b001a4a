"""Between functions of the lattice lag and functions of radius.

A lattice correlation c(l) stands for the continuous C(x) = sum_l c(l) A(x / h - l), with A the
autocorrelation of phi. The integral of W(x) C(x) is the scalar product in equation 36 of Yue et al.
2024. Multiplying the FFT's modes by W(|k|) is not: it drops the images of each mode, and rings.

C is evaluated exactly on a finer lattice. A smooth taper T(k) at that lattice's Nyquist wavenumber
removes its own images, which leaves one function of |k| from which any radial window follows.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy
from scipy.fft import dst

from .._parallel import collectively, summed
from ..kernels._radial import deposit
from ..windows._base import Array, Window
from ..windows._filters import Filter, joint_fourier
from ..windows._special import j0
from ._basis import Basis
from ._domain import Domain
from ._fine import BINS, FineLattice, over_fine_planes
from ._lags import Lags


@dataclass(frozen=True, eq=False)
class Profile:
    """A function of radius, tabulated along the last axis."""

    s: Array
    values: Array

    def __call__(self, s: Array) -> Array:
        if self.values.ndim > 1:
            return numpy.array([Profile(self.s, row)(s) for row in self.values])
        return numpy.interp(s, self.s, self.values, right=0)


@dataclass(frozen=True, eq=False)
class RadialSpectrum:
    """A function of radius as its transform at k = dk, 2 dk, ..., plus a constant.

    For a `profile`, it may be several functions, one in each row.
    """

    k: Array
    power: Array
    constant: Array | float = 0.0

    def average(self, window: Window, filters: Iterable[Filter | None] = ()) -> Array:
        """The function, smoothed by `filters`, integrated over each bin of `window`.

        For a bin with the transform W(k), that is the integral of power(k) W(k) k^2 dk / (2 pi^2),
        as in equation 9 of Yue et al. 2024.
        """
        weights = self.k[0] * self.k**2 / (2 * math.pi**2) * joint_fourier(filters, self.k)
        return window.fourier(self.k) @ (weights * self.power) + self.constant * window.fourier(0.0)

    def profile(self, filters: Iterable[Filter | None] = ()) -> Profile:
        """The function against radius, smoothed by `filters`.

        f(s) = constant + the integral of power(k) j_0(ks) k^2 dk / (2 pi^2)
        """
        terms = self.k[0] * self.k / (2 * math.pi**2) * self.power * joint_fourier(filters, self.k)
        count = (len(self.k) + 1) * BINS // 2
        s = math.pi / (count * self.k[0]) * numpy.arange(count)
        values = [(terms @ self.k)[..., None], dst(terms, type=1, n=count - 1) / (2 * s[1:])]
        return Profile(s, numpy.concatenate(values, axis=-1) + self.constant)


def radial_spectrum(lags: Lags, fine: FineLattice, domain: Domain) -> RadialSpectrum:
    """The angular average of C(x), from the distributed c(l).

    The average is linear in c, so each rank integrates its own lags and nothing is gathered.
    """
    with collectively(domain.comm):
        mine = spectrum_of(lags, fine, domain.threads)
    return RadialSpectrum(mine.k, summed(domain.comm, mine.power))


def spectrum_of(lags: Lags, fine: FineLattice, threads: int) -> RadialSpectrum:
    """What some lags add to the angular average of C(x)."""
    folded, present = lags.folded([True] * 3)
    matrices = [fine.along(axis, present[axis], True)[1] for axis in range(3)]
    return _transform(_histogram(folded, matrices, fine, threads), fine)


def radial_profile(lags: Lags, fine: FineLattice, domain: Domain, basis: Basis) -> Profile:
    """The angular average of C(x) against radius, from the distributed c(l). Collective.

    A finer lattice near the origin resolves the cusp that shot noise makes there.
    """
    joint = 2 * domain.cell.min()
    finer = FineLattice(domain.cell, basis, joint, 32)
    near, far = (radial_spectrum(lags, each, domain).profile() for each in (finer, fine))
    inner, outer = near.s < joint, far.s >= joint
    return Profile(
        numpy.append(near.s[inner], far.s[outer]),
        numpy.append(near.values[inner], far.values[outer]),
    )


def lag_copies(shape: Iterable[int]) -> Array:
    """How many lags, 1 to 8, each entry of a stencil stands for, since it holds only lags >= 0."""
    return reduce(numpy.multiply.outer, (numpy.where(numpy.arange(n), 2.0, 1.0) for n in shape))


def stencil_spectrum(stencil: Array, cell: Array, basis: Basis, threads: int = 1) -> RadialSpectrum:
    """The angular average of the kernel sum_l stencil(l) A(x / h - l) / h^3, out to its end."""
    reach = ((numpy.array(stencil.shape) + basis.support) * cell).max()
    fine = FineLattice(cell, basis, reach, 4)
    folded = stencil / cell.prod() * lag_copies(stencil.shape)
    matrices = [m[:, :size] for m, size in zip(fine.matrices, stencil.shape, strict=True)]
    return _transform(_histogram(folded, matrices, fine, threads), fine)


def stencil_of(filter: Filter, domain: Domain, basis: Basis) -> Array:
    """The filter in the basis: the integral of W(x) A(x / h - l) d^3x, at the lags l >= 0."""
    cells = filter.reach / domain.cell.min()
    fine = FineLattice(domain.cell, basis, filter.reach, 16 if cells < 3 else 8 if cells < 6 else 4)
    tapered = RadialSpectrum(fine.k, fine.taper).profile([filter])
    stencil = fine.project(tapered.s, tapered.values)
    return stencil / (stencil * lag_copies(stencil.shape)).sum()


def _histogram(folded: Array, matrices: Iterable[Array], fine: FineLattice, threads: int) -> Array:
    """The sum of C / r over the fine points in each radial bin; C at the origin goes last."""
    mx, my, mz = (numpy.ascontiguousarray(matrix) for matrix in matrices)
    dx, dy, dz = fine.steps / fine.bin
    if square := dy == dz and numpy.array_equal(my, mz):  # half of each plane then stands for all
        folded = folded + folded.transpose(0, 2, 1)

    def add(i: int, plane: Array, histogram: Array) -> None:
        deposit(plane, my, i * dx, dy, dz, square, histogram[: int(fine.radius / fine.bin) + 1])
        if i == 0:
            histogram[-1] = my[0] @ plane[:, 0] / (1 + square)

    return over_fine_planes(folded, mx, mz, add, (fine.bins + 1,), threads)


def _transform(histogram: Array, fine: FineLattice) -> RadialSpectrum:
    """The sum of C j_0(kr) dV over the fine points, tapered."""
    power = sine_transform(histogram[1:-1], fine.k * fine.bin) + histogram[-1]
    return RadialSpectrum(fine.k, power * fine.steps.prod() * fine.taper)


def sine_transform(nodes: Array, phase: Array) -> Array:
    """The sum of C j_0(kr), from C / r spread linearly over the nodes r = 1, 2, ..., n - 1.

    `phase` is the first few of k = pi / n, 2 pi / n, .... The spreading is undone.
    """
    return dst(nodes, type=1)[..., : len(phase)] / (2 * phase * j0(phase / 2) ** 2)
