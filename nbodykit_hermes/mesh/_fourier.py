"""Convolutions and correlations on the periodic lattice, by FFT.

One rank uses ducc0, which is threaded and several times faster than pmesh's transform. Several
ranks use pmesh's.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import ducc0
import numpy
from numpy.typing import NDArray
from scipy import fft

from .._parallel import collectively, each_plane
from ..windows._base import Array
from ._domain import Domain, Field, Ints

Modes = NDArray[Any]


class Spectrum:
    """The Fourier modes of a field, less its mean unless that is kept.

    A *stencil* is a convolution kernel that is even along each axis, given at the lags >= 0.
    """

    def __init__(self, field: Field, domain: Domain, keep_mean: bool = False) -> None:
        self._domain = domain
        self._distributed: Any = None
        if domain.comm.size == 1:
            self._modes = ducc0.fft.r2c(field, inorm=2, nthreads=domain.threads)
            self._start = numpy.zeros(3, "i8")
        else:
            with collectively(domain.comm):
                real = domain.pm.create("real")
                real.value[...] = field
            self._distributed = real.r2c(out=Ellipsis)
            self._modes, self._start = self._distributed.value, self._distributed.start
        if self._modes.size and not self._start.any() and not keep_mean:
            self._modes[0, 0, 0] = 0
        # pmesh stores its modes transposed; planes are taken along the slowest axis.
        self._axes = numpy.argsort(self._modes.strides, kind="stable")[::-1]

    def convolved(self, stencils: Sequence[Array]) -> Field:
        """The field, less its mean, convolved with each stencil in turn."""
        modes = self._modes.transpose(self._axes)
        return self._synthesize(lambda i: modes[i], stencils, last=False)

    def correlation(
        self,
        other: Spectrum | None = None,
        stencils: Sequence[Array] = (),
        last: bool = False,
        even: bool = True,
    ) -> Field:
        """c(l), the mean over n of this field at n times `other` at n + l; made `even` in l.

        With `last`, the result takes over the memory of the modes, which are then lost.
        """
        a, b = self._modes.transpose(self._axes), (other or self)._modes.transpose(self._axes)
        if not even:
            return self._synthesize(lambda i: a[i].conj() * b[i], stencils, last)
        return self._synthesize(
            lambda i: a[i].real * b[i].real + a[i].imag * b[i].imag, stencils, last
        )

    def _synthesize(
        self, plane: Callable[[int], Modes], stencils: Sequence[Array], last: bool
    ) -> Field:
        """The real field whose modes are `plane(i)` times the transforms of the stencils."""
        domain, target = self._domain, self._distributed
        with collectively(domain.comm):
            if last:
                modes = self._modes
            elif target is None:
                modes = numpy.empty_like(self._modes)
            else:
                target = domain.pm.create("complex")
                modes = target.value
        planes = modes.transpose(self._axes)
        transfers = [self._transfer(stencil) for stencil in stencils]

        def fill(i: int) -> None:
            planes[i] = math.prod((transfer(i) for transfer in transfers), start=plane(i))

        each_plane(fill, len(planes), domain.threads)
        if target is not None:
            return target.c2r(out=Ellipsis).value

        ducc0.fft.c2c(modes, axes=(0,), forward=False, out=modes, nthreads=domain.threads)
        nz = int(domain.Nmesh[2])
        real = modes.view(domain.dtype)[:, :, :nz]

        def finish(i: int) -> None:
            real[i] = ducc0.fft.c2r(
                modes[i], lastsize=nz, forward=False, allow_overwriting_input=True
            )

        each_plane(finish, len(modes), domain.threads)
        return real

    def _transfer(self, stencil: Array) -> Callable[[int], Modes]:
        """The stencil's transform on each plane: a cosine sum along each axis in turn."""
        cosines = []
        for axis in self._axes:
            k = self._start[axis] + numpy.arange(self._modes.shape[axis])
            lag = numpy.arange(stencil.shape[axis])
            phase = 2 * math.pi / self._domain.Nmesh[axis] * numpy.outer(k, lag)
            cosines.append(numpy.where(lag > 0, 2, 1) * numpy.cos(phase))
        first = numpy.tensordot(cosines[0], stencil.transpose(self._axes), axes=1)
        second, third = (cosine.astype(self._domain.dtype) for cosine in cosines[1:])
        return lambda i: second @ first[i].astype(second.dtype) @ third.T


def correlator(around: Field, extent: Ints, threads: int) -> Callable[[Field], Field]:
    """From a block to the sums of block(x) around(x + extent + l), for |l| <= extent."""
    shape = [fft.next_fast_len(size, real=True) for size in around.shape]
    modes = fft.rfftn(around, shape, workers=threads)

    def correlate(block: Field) -> Field:
        # Axis by axis, so that neither the padding nor the unwanted lags are transformed.
        part = fft.rfft(block, shape[2], workers=threads)
        for axis in (1, 0):
            part = fft.fft(part, shape[axis], axis, overwrite_x=True, workers=threads)
        numpy.conjugate(part, out=part)
        part *= modes
        part = fft.ifft(part, axis=0, overwrite_x=True, workers=threads)[: 2 * extent[0] + 1]
        part = fft.ifft(part, axis=1, overwrite_x=True, workers=threads)[:, : 2 * extent[1] + 1]
        return fft.irfft(part, shape[2], workers=threads)[:, :, : 2 * extent[2] + 1]

    return correlate
