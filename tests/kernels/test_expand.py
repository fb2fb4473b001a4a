import numba
import numpy
import pytest
from numpy.polynomial.legendre import legvander
from numpy.testing import assert_allclose

from nbodykit_hermes.harmonics._shells import sharp_shells
from nbodykit_hermes.kernels._cell_list import cell_list_of
from nbodykit_hermes.kernels._expand import expand
from nbodykit_hermes.kernels._harmonics import contract
from nbodykit_hermes.kernels._pair_poles import NodeSums, count_pairs
from nbodykit_hermes.kernels._vector import load, store, total

BOX = numpy.array([10.0, 14.0, 9.0])
ROWS = numpy.random.default_rng(0).random((200, 4)) * [*BOX, 1]


def around(center):
    """The steps to all objects and their periodic images, the distances, and the masses."""
    images = numpy.indices((5, 5, 5)).reshape(3, -1).T - 2
    steps = (ROWS[:, None, :3] + images * BOX - center).reshape(-1, 3)
    return steps, numpy.linalg.norm(steps, axis=1), ROWS[:, 3].repeat(len(images))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_vectors(dtype):
    @numba.njit
    def compute(x):
        store(x, (1, 0), 2 * load(x, (0, 1)) * load(x, (0, 0)) - 1)
        return total(load(x, (1, 0)))

    x, lanes = numpy.arange(40, dtype=dtype).reshape(2, 20), 64 // numpy.dtype(dtype).itemsize
    assert compute(x) == sum(2 * (n + 1) * n - 1 for n in range(lanes))
    assert x[1, lanes] == 20 + lanes


@pytest.mark.parametrize("reach", [3, 11])
def test_pairs_have_the_right_weight_and_mean_distance(reach):
    listing, _ = cell_list_of(ROWS, BOX, reach, 0.16)
    nodes, centers, none = numpy.zeros((5001, 1)), ROWS[:5] + 0.01, numpy.empty(0, "i8")
    histogram = NodeSums(nodes, reach / 4999, numpy.zeros(3), True, numpy.zeros((2, 0, 9)))
    count_pairs(listing, none, centers, none, False, histogram, numpy.empty((0, 0)))
    expected, steps = 0, numpy.arange(5001)
    for *center, mass in centers:
        _, d, m = around(center)
        expected += mass * (m * (d < reach)) @ numpy.array([d**0, 1 / d]).T
    assert_allclose([nodes[:, 0] @ steps, nodes.sum() * 4999 / reach], expected)


def test_expansion_obeys_the_addition_theorem():
    """The outer shell holds several runs of vectors. One object in it is the primary's own."""
    listing, order = cell_list_of(ROWS, BOX, 6.5, 0.16)
    center, pairs = numpy.array([[9.5, 0.3, 4.0]]), numpy.array([[0, 1], [1, 1]])
    steps, d, m = around(center)
    m[(own := abs(d - 4).argmin())] = 0
    a, repeated, poles = numpy.empty((2, 1, 49)), numpy.empty((1, 2, 7)), numpy.zeros((1, 2, 7))
    shells, zero = sharp_shells([(1, 3), (3, 6.5)]), numpy.zeros(1, "i8")
    expand(
        listing,
        shells,
        center,
        zero,
        zero,
        numpy.flatnonzero(order == own // 125),
        pairs,
        a,
        repeated,
    )
    contract(a, pairs, numpy.ones(1), zero, poles)

    inner, outer, unit = (d > 1) & (d <= 3), (d > 3) & (d <= 6.5), steps / d[:, None]
    P, modes = legvander(unit[inner] @ unit[outer].T, 6), 2 * numpy.arange(7) + 1
    assert_allclose(poles[0, 0], modes * numpy.einsum("j,k,jkl", m[inner], m[outer], P))
    assert_allclose(repeated[0], [0 * modes, modes * (m[outer] ** 2).sum()])
