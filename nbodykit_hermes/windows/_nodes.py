"""Functions of radius as weights on a fine row of nodes, and their spherical Bessel transforms."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy
from numpy.polynomial import Legendre, Polynomial
from scipy import fft

from ._base import Array, Window

COUNT = 1 << 14  # of the nodes, which then resolve a bin of a twentieth of their span to 1e-6
LARGEST_DEGREE = 28  # beyond which the powers in `Nodes.transform` cancel too many digits


@dataclass(frozen=True, eq=False)
class Nodes:
    """COUNT nodes at equal steps from 0, the last but two of which is at `span`."""

    span: float

    @property
    def step(self) -> float:
        return self.span / (COUNT - 3)

    @cached_property
    def s(self) -> Array:
        """The radius of each node."""
        return self.step * numpy.arange(COUNT)

    @cached_property
    def k(self) -> Array:
        """The wavenumbers of the transforms."""
        return math.pi / (COUNT * self.step) * numpy.arange(COUNT)

    @cached_property
    def modes(self) -> Array:
        """d^3k / (2 pi)^3 at each of those.

        Sums with these weights are exact for a product of transforms whose functions together
        reach no farther than twice the span.
        """
        return self.k**2 * self.k[1] / (2 * math.pi**2)

    @cached_property
    def volumes(self) -> Array:
        """What a uniform density of 1 gives each node, if it is spread linearly between them."""
        volumes = 4 * math.pi * self.step * (self.s**2 + self.step**2 / 6)
        volumes[0] /= 2
        return volumes

    def of_window(self, window: Window) -> Array:
        """The part of each bin's integral that lies nearest to each node, as [bin, node]."""
        between = (self.s + self.step / 2) ** 3
        within = [
            numpy.interp(between, edges**3, numpy.append(0, shares.cumsum()), left=0)
            for edges, shares in zip(*window._slices(), strict=True)
        ]
        return numpy.diff(within, prepend=0)

    def transform(self, weights: Array, ell: int) -> Array:
        """The sum over nodes of weights[..., n] j_ell(k s_n), at each of the wavenumbers `k`.

        j_ell(ks) is the Fourier transform of P_ell(t / s) / 2s over |t| < s (DLMF 10.54.2). So the
        weights are projected onto a line, power by power of t / s, and one FFT does the rest.
        """
        n, integral = numpy.arange(COUNT, dtype="f8"), Legendre.basis(ell).integ(lbnd=0)
        passed = weights.cumsum(axis=-1) * (integral(1) - integral(0))  # nodes below t = n + 1/2
        scaled, ratio = weights[..., :0:-1], 1 / n[:0:-1]
        for power, factor in enumerate(integral.convert(kind=Polynomial).coef[1:], 1):
            scaled = scaled * ratio
            if (power + ell) % 2:
                passed[..., :-1] += factor * (n[:-1] + 0.5) ** power * scaled.cumsum(-1)[..., ::-1]
        if ell:  # at the origin only j_0 is not zero
            passed -= weights[..., :1] * (integral(1) - integral(0))
        modes = fft.rfft(numpy.diff(passed, prepend=0), 2 * COUNT)[..., :COUNT]
        return (-1) ** (ell // 2) * (-modes.imag if ell % 2 else modes.real)
