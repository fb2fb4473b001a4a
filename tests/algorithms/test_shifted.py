"""The shifted randoms of a reconstruction, and FKPCatalog as input."""

import itertools

import numpy
import pytest
from nbodykit.lab import FKPCatalog
from numpy.polynomial.legendre import legvander
from numpy.testing import assert_allclose, assert_array_equal

from nbodykit_hermes import (
    CountsInCells,
    DaubechiesMesh,
    FilteredCorrelation,
    TopHat,
    TriSphere3PCF,
)
from tests import mocks
from tests.reference import triplets
from tests.reference.pairs import Pairs, rms

BOX, EDGES = 80.0, numpy.array([6, 10, 14, 18.0])
pytestmark = pytest.mark.filterwarnings("ignore:cells of", "ignore:zeta_H is")


def displaced(position, size):
    """Positions moved by a smooth periodic field, which clusters those that were uniform."""
    return position + size * numpy.sin(4 * numpy.pi * position / BOX)


def weighted(position, seed):
    weight = numpy.random.default_rng(seed).uniform(0.5, 1.5, len(position))
    return mocks.catalog(position, BOX, Weight=weight), triplets.Sample(position, weight)


D = weighted(displaced(mocks.thomas(250, 8, 4, BOX, 1), 2), 1)
E = weighted(displaced(mocks.poisson(1500, BOX, 2), 1), 2)
S, T = (weighted(displaced(mocks.poisson(3000, BOX, n), n), n) for n in (3, 4))
R = weighted(mocks.poisson(4000, BOX, 5), 5)


@pytest.mark.parametrize("geometry", ["box", "mask", "survey"])
@pytest.mark.parametrize("cross", [False, True])
def test_xi_against_brute_force(geometry, cross):
    def count(a, b):
        box, weights = None if geometry == "survey" else BOX, (a[1].weight, b[1].weight)
        pairs = Pairs(a[1].position, b[1].position, EDGES[-1], box, weights=weights)
        return pairs.counts(pairs.s, abs(pairs.mu), [EDGES, [0, 0.5, 1.001]])

    second, its = (E, T) if cross else (D, S)
    (DD, noise), DS, SD, SS = count(D, second), count(D, its), count(S, second), count(S, its)
    uniform = 2 / 3 * numpy.pi * numpy.diff(EDGES**3)[:, None] / BOX**3
    RR = uniform if geometry == "box" else count(R, R)[0]
    expected = (DD - DS[0] - SD[0] + SS[0]) / RR

    options = {"edges": EDGES, "Nmu": 2, "los": (0, 0, 1), "periodic": geometry != "survey"}
    options.update(shifted1=S[0], randoms1=None if geometry == "box" else R[0], Nmesh=64)
    options.update({"second": E[0], "shifted2": T[0]} if cross else {})
    exact, mesh = (FilteredCorrelation(D[0], "2d", exact_below=x, **options) for x in (18, None))
    assert_allclose(exact.corr["corr"], expected, atol=1e-8)
    assert rms((mesh.corr["corr"] - expected) * RR / noise) < 0.5 * (1 + 2 / 3)  # S adds its noise
    assert 0.3 < rms((mesh.corr["corr"] - expected) / mesh.corr["corr_mesh_error"]) < 2
    assert exact.attrs["shifted"] and rms((SS[0] - RR) / RR) > 0.03  # so that S is not R


def test_shifted_randoms_as_a_mesh_and_with_a_jackknife():
    options = {"edges": EDGES, "jackknife": 8}
    plain = FilteredCorrelation(D[0], Nmesh=48, shifted1=S[0], **options)
    ready = FilteredCorrelation(D[0], shifted1=DaubechiesMesh(S[0], 48), **options)
    counted = FilteredCorrelation(D[0], Nmesh=48, shifted1=S[0], exact_below=18, **options)
    assert_allclose(ready.jackknife["corr"], plain.jackknife["corr"], atol=1e-6)
    assert_allclose(counted.corr["corr_error"], plain.corr["corr_error"], rtol=0.2)
    assert_allclose(plain.jackknife["corr"].mean(axis=0), plain.corr["corr"], atol=2e-3)


@pytest.mark.parametrize("survey", [False, True])
def test_zeta_against_brute_force(survey):
    d, s, r = (weighted(each[1].position[::9], 6) for each in (D, S, R))
    sides, radii, box = (10, 14), (7, 8), None if survey else numpy.full(3, BOX)
    options = {"filter": [TopHat(7), TopHat(8)], "spheres": 2, "shifted": s[0]}
    options.update({"randoms": r[0], "periodic": False} if survey else {})
    exact = TriSphere3PCF(d[0], *sides, 5, method="direct", **options)

    lmax = exact.attrs["lmax"]
    P = legvander(numpy.cos(exact.corr["theta"]), lmax)
    excess = sum(
        (-1) ** chosen.count(s[1]) * triplets.triplet_poles(chosen, sides, radii, lmax, box)
        for chosen in itertools.product([d[1], s[1]], repeat=3)
    )
    RRR = P @ triplets.triplet_poles([r[1]] * 3, sides, radii, lmax, None) if survey else BOX**-6
    assert_allclose(exact.corr["zeta"], P @ excess / RRR, rtol=1e-9)

    def xi(r12, radii):
        def count(a, b):
            return triplets.pairs_at(a[1], b[1], r12, radii, box)

        return (count(d, d) - 2 * count(d, s) + count(s, s)) / (count(r, r) if survey else BOX**-3)

    xi12, xi13 = (xi(numpy.array([sides[n]]), [radii[n]]) for n in (0, 1))
    xi23 = xi(triplets.r23_at(sides, numpy.cos(exact.corr["theta"])), radii)
    assert_allclose(exact.corr["zeta_H"], xi12 * xi13 + (xi12 + xi13) * xi23, rtol=1e-4)


@pytest.mark.parametrize("survey", [False, True])
def test_zeta_on_the_mesh(survey):
    options = {"filter": TopHat(5), "spheres": 2, "shifted": S[0]}
    options.update({"randoms": R[0], "periodic": False} if survey else {})
    exact = TriSphere3PCF(D[0], 7, 10, 5, method="direct", **options).corr
    mesh = TriSphere3PCF(D[0], 7, 10, 5, Nmesh=64, sampling=2, **options).corr
    for name in ("zeta", "zeta_H"):
        assert_allclose(mesh[name], exact[name], atol=0.02 * exact[name].max())
    assert rms(mesh["zeta"] - exact["zeta"]) < 3 * rms(mesh["zeta_mesh_error"])


def with_fkp_weights(sample):
    """A catalog with FKP weights in a column of their own, and one with them in its Weight."""
    position, weight = sample[1].position + 100, sample[1].weight
    fkp = 1 / (1 + position[:, 0] / 50)
    apart = mocks.catalog(position, BOX, Weight=weight, FKPWeight=fkp, NZ=fkp)
    return apart, mocks.catalog(position, BOX, Weight=weight * fkp)


@pytest.mark.filterwarnings("ignore:a cell of")
def test_fkp_weights_outside_an_fkp_catalog_are_not_dropped_silently():
    data, randoms = (
        mocks.catalog(position, 1, FKPWeight=weight)
        for position, weight in (mocks.survey(n, None, None, n) for n in (3000, 9000))
    )
    with pytest.warns(UserWarning, match="first is measured without weights"):
        FilteredCorrelation(data, randoms1=randoms, periodic=False, edges=[20, 40], poles=[2])
    with pytest.raises(TypeError, match="takes randoms1="):
        FilteredCorrelation(data, randoms=randoms, periodic=False, edges=[20, 40])


def test_fkp_catalog_stands_for_a_survey():
    (data, d), (randoms, r), (shifted, s), (second, e) = map(with_fkp_weights, (D, R, S, E))
    fkp, survey = FKPCatalog(data, randoms), {"periodic": False, "Nmesh": 32}
    for given, plain in [
        ({}, {}),
        ({"second": fkp}, {}),
        ({"second": second}, {"second": e}),
        ({"shifted1": shifted}, {"shifted1": s}),
    ]:
        ours = FilteredCorrelation(fkp, Nmesh=32, edges=EDGES, **given)
        expected = FilteredCorrelation(d, edges=EDGES, randoms1=r, **survey, **plain)
        assert_array_equal(ours.corr["corr"], expected.corr["corr"])
    assert ours.attrs["los"] == "local" and not ours.attrs["periodic"]
    assert_array_equal(fkp["data/Weight"], D[1].weight)

    options = {"r12": 10, "r13": 14, "theta": 3, "filter": TopHat(8), "spheres": 2}
    ours = TriSphere3PCF(fkp, Nmesh=32, **options)
    expected = TriSphere3PCF(d, randoms=r, **survey, **options)
    assert_array_equal(ours.corr["zeta"], expected.corr["zeta"])
    ours = CountsInCells(fkp, TopHat(16), Nmesh=32)
    assert ours.variance == CountsInCells(d, TopHat(16), randoms=r, **survey).variance

    with pytest.raises(ValueError, match="leave randoms1 out"):
        FilteredCorrelation(fkp, edges=EDGES, randoms1=r)
    with pytest.raises(ValueError, match="shifted1 goes with the FKPCatalog first"):
        FilteredCorrelation(fkp, edges=EDGES, shifted1=s)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shifted1": D[0]}, "shifted1 is the data itself"),
        ({"second": E[0], "shifted2": T[0]}, "needs both second and shifted1"),
        ({"shifted1": S[0], "periodic": False}, "needs randoms1"),
        ({"second": D[0], "shifted1": S[0], "shifted2": T[0]}, "leave shifted2 out"),
        ({"second": E[0], "randoms1": R[0], "randoms2": T[0], "shifted1": S[0]}, "needs shifted2"),
    ],
)
def test_refuses_shifted_randoms_that_make_no_sense(arguments, message):
    with pytest.raises(ValueError, match=message):
        FilteredCorrelation(D[0], edges=EDGES, **arguments)
