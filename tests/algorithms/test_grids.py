"""Many triangles at once, and several catalogs."""

import warnings

import numpy
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from nbodykit_hermes import Ensemble, Gaussian, TopHat, TriSphere3PCF, fit_bias, theory
from tests import mocks
from tests.reference import triplets

BOX = 110.0
POINTS = mocks.thomas(20, 10, 6, BOX, seed=1)
SIDES, GROWING = [8.0, 14, 22], TopHat([4.5, 5, 6])
POWER = mocks.wiggly_power


@pytest.fixture(scope="module")
def grid():
    options = {"filter": GROWING, "spheres": 2, "method": "direct", "jackknife": 2}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "jackknife regions")
        return TriSphere3PCF(mocks.catalog(POINTS, BOX), SIDES, SIDES, 5, **options)


def test_grid_with_a_growing_filter_to_rounding(grid):
    assert grid.corr.dims == ["r12", "r13", "theta"] and grid.poles.dims == ["r12", "r13", "ell"]
    assert_array_equal(grid.poles["r13"][0, :, 0], SIDES)
    samples = [triplets.Sample(POINTS)] * 3
    for i, j in [(0, 2), (2, 1), (1, 1)]:
        arguments = (SIDES[i], SIDES[j]), GROWING.r[[i, j]], 6, [BOX] * 3
        expected = triplets.box_poles(samples, *arguments)
        assert_allclose(grid.poles["zeta"][i, j, :7], expected, atol=1e-7 * expected.max())


def test_pick_is_one_measurement(grid):
    options = {"filter": [TopHat(6), TopHat(5)], "spheres": 2, "lmax": grid.attrs["lmax"]}
    alone = TriSphere3PCF(mocks.catalog(POINTS, BOX), 22, 14, 5, method="direct", **options)
    picked = grid.pick(22, 14)
    assert picked.filters == alone.filters and picked.jackknife.dims == ["region", "theta"]
    for name in ("r23", "zeta", "Q"):
        assert_allclose(picked.corr[name], alone.corr[name], rtol=1e-6)
    assert_allclose(picked.predict(POWER)["Q"], grid.predict(POWER)["Q"][2, 1])
    with pytest.raises(ValueError, match="one of those measured"):
        grid.pick(22, 15)


def test_theory_of_a_grid():
    table = theory.three_point(POWER, SIDES, SIDES, 4, GROWING, b2=1)
    one = theory.three_point(POWER, 22, 14, 4, [TopHat(4.5), TopHat(6), TopHat(5)], b2=1)
    assert_allclose(table["Q"][2, 1], one["Q"], rtol=1e-4)


def test_map_of_a_multipole(grid):
    ax = grid.plot(Figure().subplots(), POWER, ell=2)
    expected = (grid.poles["zeta"][..., 2] * numpy.outer(SIDES, SIDES) ** 2 / 100**4).T
    assert_allclose(ax.collections[0].get_array().reshape(3, 3), expected)
    assert [text.get_text() for text in ax.get_legend().texts] == ["theory"]
    ensemble = Ensemble([grid], "poles")
    assert_array_equal(ensemble.mean["r12"], grid.poles["r12"])
    image = ensemble.plot(Figure().subplots(), ell=2).collections[0]
    assert_allclose(image.get_array().reshape(3, 3), expected)
    for action, message in [
        (lambda: grid.plot(table="corr"), "pick"),
        (lambda: grid.plot(ell=99), "ell must be"),
        (lambda: grid.pick(8, 8).plot(ell=1), "grid of sides"),
        (lambda: fit_bias(grid, POWER), "pick"),
    ]:
        with pytest.raises(ValueError, match=message):
            action()


def marked(position, seed):
    weight, value = numpy.random.default_rng(seed).uniform(0.5, 2, (2, len(position)))
    return mocks.catalog(position, BOX, Weight=weight, Value=value)


@pytest.mark.parametrize(
    ("which", "uniform", "spheres", "method"),
    [
        ((0, 0, 0), False, 2, "mesh"),
        ((0, 1, 1), False, 3, "mesh"),
        ((0, 1, 0), False, 2, "montecarlo"),
        ((0, 0, 0), True, 2, "mesh"),
        pytest.param((0, 0, 1), True, 3, "mesh", marks=pytest.mark.slow),
        ((0, 1, 0), True, 2, "montecarlo"),
    ],
    ids=repr,
)
@pytest.mark.usefixtures("unchecked")
def test_mesh_agrees_with_direct(which, uniform, spheres, method):
    points = mocks.thomas(60, 80, 6, BOX, seed=2)
    catalogs = [marked(points[n::2], n) for n in (0, 1)]
    first, second, third = (catalogs[n] for n in which)
    options = {"second": second, "third": third, "filter": TopHat([6, 7]), "spheres": spheres}
    if uniform:
        options.update(randoms=mocks.catalog(mocks.poisson(5000, BOX, 3), BOX), periodic=False)
    arguments, more = (first, [8, 15], [8, 15], 5), 4 if spheres == 3 else 1
    exact = TriSphere3PCF(*arguments, method="direct", sampling=more, **options)
    options.update({"Nrot": 100, "lmax": 4} if method == "montecarlo" else {"sampling": more})
    result = TriSphere3PCF(*arguments, Nmesh=96, method=method, **options)
    a, b = result.corr, exact.corr
    assert_allclose(a["zeta_H"], b["zeta_H"], atol=0.01 * b["zeta_H"].max())
    noise = numpy.hypot(a["zeta_sampling_error"], b["zeta_sampling_error"])
    scale = abs(b["zeta"]).max(axis=-1, keepdims=True)
    assert numpy.median(noise / scale) < 0.025
    assert (abs(a["zeta"] - b["zeta"]) < 4 * noise + 0.01 * scale).all()


def test_warns_of_objects_in_two_catalogs():
    whole, part = (mocks.catalog(POINTS[::step], BOX) for step in (1, 2))
    with pytest.warns(UserWarning, match="vertices 2 and 3 have objects in common"):
        TriSphere3PCF(whole, 20, 20, filter=Gaussian(2), third=part, spheres=2, method="direct")
