"""Uniform points in the shapes of surveys, about an observer at the origin."""

import numpy


def cap(count, seed, near=300, far=600, opening=0.5):
    """A shell, within an angle of the x axis."""
    u, v, w = numpy.random.default_rng(seed).random((3, count))
    r, x = numpy.cbrt(near**3 + u * (far**3 - near**3)), 1 - v * (1 - numpy.cos(opening))
    across = numpy.sqrt(1 - x * x) * numpy.exp(2j * numpy.pi * w)
    return r[:, None] * numpy.c_[x, across.real, across.imag]


def two_caps(north, south, seed, **shape):
    """So many points in each of two opposite caps."""
    return numpy.r_[cap(north, seed, **shape), -cap(south, seed + 100, **shape)]
