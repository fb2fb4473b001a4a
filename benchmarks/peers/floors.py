"""The bare library calls that a measurement cannot do without."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy
from ducc0 import fft
from mpi4py import MPI

from nbodykit_hermes._parallel import serial_blas, thread_count, threaded
from nbodykit_hermes.harmonics._mesh import rule_for
from nbodykit_hermes.harmonics._primaries import PER_TILE
from nbodykit_hermes.kernels._harmonics import first_column


def new_field(Nmesh: int) -> Callable[[], None]:
    """Writing once to a field that is new, which makes the system supply its pages."""
    threads = thread_count(MPI.COMM_SELF)

    def job() -> None:
        parts = numpy.array_split(numpy.empty((Nmesh,) * 3, "f4"), threads)
        list(threaded(lambda part: part.fill(1), parts, threads))

    return job


def transforms(Nmesh: int) -> Callable[[], None]:
    """One forward and one backward FFT of the mesh, in memory that is ready."""
    threads = thread_count(MPI.COMM_SELF)
    field = numpy.random.default_rng(0).random((Nmesh,) * 3, "f4")
    modes, back = fft.r2c(field), field.copy()

    def job() -> None:
        fft.r2c(field, out=modes, nthreads=threads)
        fft.c2r(modes, lastsize=Nmesh, out=back, nthreads=threads, allow_overwriting_input=True)

    return job


def products(result: Any, centers: int) -> Callable[[], None]:
    """The matrix products that turn the readouts of a TriSphere3PCF into a_lm."""
    attrs, factors = result.attrs, []
    lmax, cell = attrs["lmax"], min(numpy.divide(attrs["BoxSize"], attrs["Nmesh"]))
    for side, filter in zip((attrs["r12"], attrs["r13"]), result.filters[1:], strict=True):
        points, even = len(rule_for(side, filter, lmax, cell)[1]), first_column(1, lmax)
        for columns in (even, (lmax + 1) ** 2 - even):
            factors.append([numpy.ones(s, "f4") for s in ((PER_TILE, points), (points, columns))])

    def tile(_: int) -> None:
        for values, harmonics in factors:
            values @ harmonics

    def job() -> None:
        with serial_blas():
            list(threaded(tile, range(centers // PER_TILE), thread_count(MPI.COMM_SELF)))

    return job
