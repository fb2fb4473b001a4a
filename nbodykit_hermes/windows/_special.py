"""The elementary shapes, in real and Fourier space."""

from __future__ import annotations

import numpy

from ._base import Array


def j0(x: Array) -> Array:
    """sin(x) / x, the transform of a thin shell."""
    return numpy.sinc(x / numpy.pi)


def ball(x: Array) -> Array:
    """3 j_1(x) / x, the transform of a uniform ball."""
    small = numpy.abs(x) < 0.1  # where the closed form cancels
    y = numpy.where(small, 1.0, x)
    series = 1 - x**2 / 10 * (1 - x**2 / 28 * (1 - x**2 / 54))
    return numpy.where(small, series, 3 * (numpy.sin(y) - y * numpy.cos(y)) / y**3)


def spike(s: Array, r: Array) -> Array:
    """The profile of a thin shell."""
    return numpy.where(s == r, numpy.inf, 0.0)
