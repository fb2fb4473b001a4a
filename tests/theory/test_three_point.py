import numpy
import pytest
from numpy.polynomial.legendre import legval
from numpy.testing import assert_allclose

from nbodykit_hermes import Gaussian, ResolutionWarning, ThinShell, TopHat, theory
from tests import mocks
from tests.theory import legendre

POWER = mocks.wiggly_power


@pytest.mark.parametrize(
    ("column", "filter", "spheres"),
    [(1, None, 3), (2, TopHat(5), 2), (3, TopHat(5), 3), (4, TopHat(8), 3), (5, Gaussian(3.22), 3)],
    ids=repr,
)
def test_against_the_reference_table(column, filter, spheres):
    table = numpy.loadtxt(mocks.reference_file("tree_level_q.txt"))
    Q = theory.three_point(mocks.linear_power(), 20, 40, len(table), filter, spheres)["Q"]
    print(f"{abs(Q - table[:, column]).max():.1e}")
    assert_allclose(Q, table[:, column], atol=0.01)


@pytest.mark.parametrize(
    ("r12", "r13", "filters", "bias"),
    [
        pytest.param(20, 40, (TopHat(5),) * 3, (1, 0, 0), marks=pytest.mark.slow),
        pytest.param(20, 40, (None, TopHat(5), TopHat(5)), (1, 0, 0), marks=pytest.mark.slow),
        pytest.param(20, 20, (TopHat(5),) * 3, (1, 0, 0), marks=pytest.mark.slow),
        pytest.param(20, 20, (None, TopHat(5), TopHat(5)), (1, 0, 0), marks=pytest.mark.slow),
        pytest.param(15, 15, (Gaussian(3),) * 3, (1.8, 0.7, -0.5), marks=pytest.mark.slow),
        (30, 12, (TopHat(8), Gaussian(2), TopHat(4)), (1.4, -0.4, 0.6)),
        pytest.param(4, 9, (None, TopHat(6), Gaussian(4)), (1, 0, 0), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_against_the_legendre_expansion(r12, r13, filters, bias):
    """The angles include 0 and pi, where triangles are flat."""
    named = [each and (type(each).__name__.lower(), each.r) for each in filters]
    poles = legendre.multipoles(POWER, r12, r13, named, bias, kmax=2.4 if r12 > 5 else 4.8)
    ours = theory.three_point(POWER, r12, r13, 13, filters, 3, *bias)
    difference = abs(ours["Q"] - legval(numpy.cos(ours["theta"]), poles) / ours["zeta_H"]).max()
    print(f"{difference:.1e}")
    assert difference < 0.005
    multipoles = theory.three_point_poles(POWER, r12, r13, 10, filters, 3, *bias)
    assert_allclose(multipoles["zeta"], poles[:11], atol=1e-3 * abs(poles).max())


def test_each_xi_carries_the_filters_of_its_own_ends():
    a, b, c = TopHat(8), Gaussian(2), None
    ours = theory.three_point(POWER, 20, 30, 5, (a, b, c), b1=2)
    xi12, xi13, xi23 = (
        4 * theory.correlation(POWER, ThinShell(r), ends)
        for r, ends in ((20, (a, b)), (30, (a, c)), (ours["r23"], (b, c)))
    )
    assert_allclose(ours["zeta_H"], xi12 * xi13 + xi12 * xi23 + xi13 * xi23, rtol=1e-4)


def test_local_bias_without_filters():
    matter = theory.three_point(POWER, 20, 40)
    tracer = theory.three_point(POWER, 20, 40, b1=2, b2=0.6)
    assert matter.variables == ["theta", "r23", "zeta", "zeta_H", "Q"]
    assert_allclose(tracer["Q"], (matter["Q"] + 0.6 / 2) / 2, atol=1e-5)


def test_skewness_of_a_power_law():
    """With all three spheres in one place, 3 Q = S_3 = 34 / 7 - (n + 3) for top-hats."""
    for n in (-2, -1.5):
        Q = theory.three_point(lambda k, n=n: k**n, 0.05, 0.05, [1.0], TopHat(10))["Q"]
        assert pytest.approx(34 / 7 - (n + 3), abs=0.005) == 3 * Q


def test_warns_where_unfiltered_vertices_meet():
    with pytest.warns(ResolutionWarning, match="separations of 0") as caught:
        theory.three_point(POWER, 20, 20)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"b1": 0}, "b1 must not be 0"), ({"b2": "1"}, "b2 must be"), ({"theta": [45.0]}, "radians")],
)
def test_refuses_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        theory.three_point(POWER, 20, 40, **arguments)
