import numpy
import pytest
from numpy.testing import assert_allclose

from nbodykit_hermes.kernels._readout import (
    SUBCELLS,
    read_points,
    read_sphere,
    read_triangles,
)
from nbodykit_hermes.kernels._vector import padded


class Case:
    def __init__(self, taps, dtype="f8"):
        self.random = numpy.random.default_rng(taps)
        self.block = self.random.normal(size=(20, 21, 25)).astype(dtype)
        self.weights = self.random.normal(size=(SUBCELLS, taps)).astype(dtype)
        self.table = numpy.pad(self.weights, [(0, 0), (0, padded(taps) - taps)])
        self.support = (0,) * taps
        self.centers = self.random.integers(4 * SUBCELLS, 10 * SUBCELLS, (37, 3))

    def offsets(self, *shape):
        return self.random.integers(-4 * SUBCELLS, 4 * SUBCELLS, (*shape, 3))

    def read(self, points, block=None):
        block = self.block if block is None else block
        cubes = numpy.lib.stride_tricks.sliding_window_view(block, (len(self.support),) * 3)
        cell, fraction = numpy.divmod(numpy.moveaxis(points, -1, 0), SUBCELLS)
        return numpy.einsum("...ijk,...i,...j,...k", cubes[tuple(cell)], *self.weights[fraction])


@pytest.mark.parametrize(("taps", "dtype"), [(1, "f8"), (3, "f4"), (3, "f8"), (5, "f4")])
def test_read_points(taps, dtype):
    case = Case(taps, dtype)
    values = read_points(case.block, case.table, case.centers, case.support)
    assert_allclose(values, case.read(case.centers), atol=300 * numpy.finfo(dtype).eps)


@pytest.mark.parametrize(("taps", "dtype"), [(3, "f4"), (3, "f8"), (5, "f4")])
def test_read_sphere(taps, dtype):
    case = Case(taps, dtype)
    offsets = case.offsets(43)
    front, back = (case.read(case.centers[:, None] + sign * offsets) for sign in (1, -1))
    values = read_sphere(case.block, case.table, case.centers, offsets, case.support)
    assert_allclose(values, [front + back, front - back], atol=600 * numpy.finfo(dtype).eps)


def test_read_triangles():
    case = Case(3)
    other, weights = case.block[::-1].copy(), case.random.random(len(case.centers))
    to_second, to_third = case.offsets(4), case.offsets(4, 6)
    second = case.read(case.centers[:, None] + to_second)
    third = case.read(case.centers[:, None, None] + to_third, other)
    values = read_triangles(
        case.block, other, case.table, case.centers, weights, to_second, to_third, case.support
    )
    assert_allclose(values, numpy.einsum("c,cn,cnt->nt", weights, second, third), atol=1e-10)
