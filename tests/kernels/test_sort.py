import numpy
from numpy.testing import assert_array_equal

from nbodykit_hermes.kernels._sort import by_tile


def test_by_tile_is_a_stable_sort():
    box, tiles = numpy.array([8.0, 4, 2]), numpy.array([3, 1, 2])
    rows = numpy.random.default_rng(0).random((500, 4)) * [*box, 1]
    rows[0, :3] = box
    quarters = (rows[:, :3] / box * 4 * tiles).astype(int).clip(0, 4 * tiles - 1).T
    tile = numpy.ravel_multi_index(quarters // 4, tiles)
    ordered, starts = by_tile(rows, box, tiles)
    assert_array_equal(ordered, rows[numpy.lexsort([*quarters[::-1] % 4, tile])])
    assert_array_equal(starts, [0, *numpy.bincount(tile).cumsum()])
