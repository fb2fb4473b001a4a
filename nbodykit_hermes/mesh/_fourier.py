"""Convolutions and correlations on the periodic lattice, by FFT."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import ducc0
import numpy

from .._parallel import each_slab
from ..kernels._modes import cross_power
from ..windows._base import Array, Ints
from ._domain import Domain, Field
from ._lags import Lags
from ._pencils import Modes, Pencils

EVEN = (False, False, False)


class FourierField:
    """The Fourier modes of a field, less its mean unless that is kept.

    A *stencil* is a convolution kernel that is even along each axis, given at the lags >= 0. With
    `overwrite_input`, the field is lost, and the modes take its place in memory.
    """

    def __init__(
        self, field: Field, domain: Domain, keep_mean: bool = False, overwrite_input: bool = False
    ) -> None:
        self._domain, self._pencils = domain, Pencils(domain)
        self._modes = self._pencils.forward(field, overwrite_input)
        self._scale = 1 / math.prod(domain.Nmesh.tolist())
        if self._modes.size and not any(k[0] for k in self._pencils.k) and not keep_mean:
            self._modes[0, 0, 0] = 0

    def convolved(self, stencils: Sequence[Array], odd: Sequence[bool] = EVEN) -> Field:
        """The field, less its mean, convolved with each stencil in turn.

        This is the convolution of the scaling coefficients in equation 33 of Yue et al. 2024. A
        stencil s that is `odd` along some axes gives the sum over l of s(l) field(n + l).
        """
        modes, transfers = (
            self._pencils.empty(),
            [self._transfer(each, 0, odd) for each in stencils],
        )
        phase = 1j ** (sum(odd) * len(stencils))

        def fill(x: slice) -> None:
            factor = math.prod((transfer(x) for transfer in transfers), start=self._scale)
            numpy.multiply(self._modes[x], factor, out=modes[x])
            if phase != 1:
                modes[x] *= phase

        each_slab(fill, len(modes), modes[:1].size, self._domain.threads)
        return self._pencils.backward(modes)

    def correlation(
        self,
        other: FourierField,
        extent: Ints,
        stencils: Sequence[Array] = (),
        self_pairs: Array | None = None,
        last: bool = False,
        even: bool = True,
    ) -> Lags:
        """c(l), the mean over n of this field at n times `other` at n + l, out to `extent`.

        Only those lags are transformed back; if just the `even` part is wanted, half of them. With
        `last`, the modes are used as scratch, and lost.
        """
        domain, a, b, size = self._domain, self._modes, other._modes, len(self._modes)
        signed = [numpy.arange(-each, each + 1) for each in extent]
        lags = signed[0][extent[0] :] if even else signed[0][abs(signed[0]).argsort(kind="stable")]
        planes = a[: len(lags)] if last and len(lags) <= size else self._pencils.empty(len(lags))
        transfers, rows = [self._transfer(each, 1) for each in stencils], lags % size
        scale, mirrored = domain.dtype.type(self._scale**2), even & (rows > size // 2)

        def along_x(y: slice) -> None:
            if even:
                power = numpy.empty((a[:, y].shape[1], *a.shape[::2]), domain.dtype)
                cross_power(a.view(domain.dtype), b.view(domain.dtype), y.start, scale, power)
            else:
                power = ((scale * a[:, y]).conj() * b[:, y]).swapaxes(0, 1)
            for transfer in transfers:
                power *= transfer(y)
            back = (ducc0.fft.r2c if even else ducc0.fft.c2c)(power, axes=(1,), forward=False)
            planes[:, y] = back[:, numpy.where(mirrored, size - rows, rows)].swapaxes(0, 1)
            if mirrored.any():
                planes[mirrored, y] = planes[mirrored, y].conj()

        each_slab(along_x, a.shape[1] if a.size else 0, size * a.shape[2], domain.threads)

        # The ranks share the planes by the work of integrating over a ball.
        work = numpy.cumsum(1.3 - (lags / extent[0]) ** 2)
        cuts = numpy.searchsorted(work, numpy.linspace(0, work[-1], domain.comm.size + 1), "right")
        signed[0] = lags[cuts[domain.comm.rank] : cuts[domain.comm.rank + 1]]
        (y, z), places = zip(
            *(numpy.unique(signed[n] % domain.Nmesh[n], return_inverse=True) for n in (1, 2)),
            strict=True,
        )
        values = self._pencils.backward_some(planes, cuts, y, z)
        if self_pairs is not None:
            _subtract(values, [signed[0], y, z], self_pairs, domain.Nmesh)
        if even:
            values[numpy.count_nonzero(signed[0] == 0) :] *= 2
        return Lags(values, [numpy.arange(len(values)), *places], signed, even)

    def _transfer(
        self, stencil: Array, across: int, odd: Sequence[bool] = EVEN
    ) -> Callable[[slice], Modes]:
        """The stencil's transform on planes across an axis: a cosine sum along each in turn.

        Along the `odd` axes it is a sine sum, without the factor i.
        """
        axes, cosines = (across, 1 - across, 2), []
        for axis in axes:
            k, lag = self._pencils.k[axis], numpy.arange(stencil.shape[axis])
            phase = 2 * math.pi / self._domain.Nmesh[axis] * numpy.outer(k, lag)
            cosines.append(
                numpy.where(lag > 0, 2, 1) * (numpy.sin if odd[axis] else numpy.cos)(phase)
            )
        first = numpy.tensordot(cosines[0], stencil.transpose(axes), axes=1)
        second, third = (cosine.astype(self._domain.dtype) for cosine in cosines[1:])
        return lambda some: second @ first[some].astype(second.dtype) @ third.T


def _subtract(values: Field, lags: list[Ints], stencil: Array, Nmesh: Ints) -> None:
    """Take a stencil and its periodic images from a correlation at these lags."""
    places, sources = [], []
    for axis, size in enumerate(stencil.shape):
        near = numpy.arange(1 - size, size)
        place, source = numpy.nonzero((lags[axis][:, None] - near) % Nmesh[axis] == 0)
        places.append(place)
        sources.append(abs(near[source]))
    numpy.subtract.at(values, numpy.ix_(*places), stencil[numpy.ix_(*sources)])
