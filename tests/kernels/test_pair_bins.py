import numpy
import pytest
from numpy.testing import assert_allclose

from nbodykit_hermes.kernels._cell_list import cell_list_of
from nbodykit_hermes.kernels._pair_bins import MOMENTS, TALLIES, Edges, Grid, bin_pairs
from nbodykit_hermes.kernels._shell_pairs import add_shell

BOX, OBSERVER = numpy.array([10.0, 14, 9]), numpy.array([4.0, 5, -1])
ROWS = numpy.random.default_rng(1).random((700, 4)) * [*BOX, 1]
EDGES, PI_EDGES = numpy.array([0.2, 0.21, 1, 2.5]), numpy.array([0, 1, 3.5])


@pytest.mark.parametrize("share", [None, 0.0, 0.5])
@pytest.mark.parametrize("axial", [False, True])
@pytest.mark.parametrize("half", [False, True])
def test_histogram_against_numpy(share, axial, half):
    los = numpy.array([0.48, 0.6, 0.64]) * (share is None)
    d = (ROWS[:, :3] - ROWS[:, None, :3] + BOX / 2) % BOX - BOX / 2
    if half and share is not None:  # the far end of a pair that wraps has another line of sight
        box, d = 3 * BOX, ROWS[:, :3] - ROWS[:, None, :3]
    else:
        box = BOX
    sight = los if share is None else ROWS[:, None, :3] - OBSERVER + share * d
    s, w = numpy.linalg.norm(d, axis=-1), numpy.outer(ROWS[:, 3], ROWS[:, 3])
    pi = (d * sight).sum(axis=-1) / numpy.linalg.norm(sight, axis=-1)
    s, w, pi = (each[s > 0] for each in (s, w, pi))
    if axial:
        across, column = numpy.sqrt(s * s - pi * pi), numpy.searchsorted(PI_EDGES, abs(pi))
        sums = [w, 1 + 0 * w, across]
    else:
        across, (column, x) = s, divmod(4 * abs(pi) / s, 1)
        sums = [w * (x - 0.5) ** n for n in range(4)]
    cells = across, column + 4 * (pi < 0), [EDGES, numpy.arange(9) - 0.5]
    expected = numpy.dstack([numpy.histogram2d(*cells, weights=each)[0] for each in sums])

    reach, found = numpy.hypot(2.5, 3.5 * axial), numpy.zeros((5, 8, 4))
    kind = axial, 4, True, TALLIES if axial else MOMENTS
    grid = Grid(Edges.of(EDGES), Edges.of(PI_EDGES), *kind, reach, los, OBSERVER, share or 0.0)
    listed = cell_list_of(ROWS, box, reach, 0.5)[0]
    for limits in (0, 301), (301, 700):
        bin_pairs(listed, listed.rows, limits, 1.5, grid, half, half, found)
    inside = [1, 2, 5, 6] if axial else slice(None)
    assert_allclose(found[1:-1, inside, : len(sums)], expected[:, inside], atol=1e-9)


@pytest.mark.parametrize("share", [0.0, 0.5])
def test_a_uniform_density_around_a_shell(share):
    """Second objects of unit density weigh r2^2 in a unit of r2 and of solid angle."""
    r2, rp, pi = 100 + 4.0 * numpy.arange(-10, 11), numpy.array([0.0, 20]), numpy.array([-20.0, 7])
    density = numpy.zeros((2, 2))
    add_shell(numpy.outer(r2**2, numpy.ones(12)), 100.0, 4.0, 5.0, share, rp, pi, density)
    height = numpy.sqrt(100**2 - (share * rp[:, None]) ** 2)
    assert_allclose(density, (height + share * pi) ** 2 / (100 * height), rtol=1e-12)
