"""zeta with randoms, and its errors."""

import numpy
import pytest
from numpy.testing import assert_allclose

from nbodykit_hermes import DaubechiesMesh, Ensemble, Gaussian, TopHat, TriSphere3PCF, fit_bias
from tests import mocks

SIDE = numpy.cbrt(270 * 400 * 300)  # of the volume in which a survey's parents are drawn
pytestmark = pytest.mark.usefixtures("unchecked")


def survey(*arguments):
    position, weight = mocks.survey(*arguments)
    return mocks.catalog(position, 1, Weight=weight)


@pytest.fixture(scope="module")
def randoms():
    return survey(900_000, None, None, 0)


@pytest.mark.parametrize("spheres", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_masked_thomas_process_in_closed_form(spheres, randoms):
    """Two sigma of one realization, and the 2% by which edges favor close pairs."""
    sigma, parents = 0.6, 100_000
    blurs = sigma * numpy.array([spheres == 3, 1, 1.2])
    options = {"filter": [Gaussian(each) if each else None for each in blurs], "spheres": spheres}
    data, sides = survey(parents, 6, (sigma, sigma), 1), (2 * sigma, 2.7 * sigma)
    options.update(randoms=randoms, periodic=False, method="direct")
    result = TriSphere3PCF(data, *sides, 5, **options)
    expected = mocks.thomas_q(parents, sigma, SIDE, (*sides, result.corr["r23"]), blurs)
    for name, values in zip(("zeta", "zeta_H"), expected, strict=True):
        print(name, "over its closed form:", result.corr[name] / values)
        assert_allclose(result.corr[name], values, atol=0.06 * values.max())


@pytest.mark.parametrize("spheres", [2, 3])
def test_mesh_of_a_masked_survey_gives_the_exact_sums(spheres):
    """The same objects in both, so there is no cosmic variance to hide a wrong factor in.

    They share the box of one mesh too. So they move the first vertex by the same random vectors,
    whose noise of about 2% would otherwise exceed the tolerance.
    """
    data = survey(1500, 30, (9, 12), 1)
    randoms = DaubechiesMesh(survey(40_000, None, None, 2), 90, padding=60)
    options = {"filter": TopHat(12), "spheres": spheres, "randoms": randoms, "periodic": False}
    more = {"sampling": 3} if spheres == 3 else {}
    mesh = TriSphere3PCF(data, 10, 14, 5, **options, **more).corr
    exact = TriSphere3PCF(data, 10, 14, 5, method="direct", **options, **more).corr
    for name in ("zeta", "zeta_H", "Q"):
        assert_allclose(mesh[name], exact[name], atol=0.015 * exact[name].max())


@pytest.mark.filterwarnings("ignore:zeta_H is")
@pytest.mark.slow
def test_mesh_divides_each_term_by_its_own_distinct_weight():
    """The weights of the terms of (D - R)^3 differ by about 1 / N, which is much for 12 objects."""
    data, randoms = (mocks.catalog(mocks.poisson(n, 40, n), 40) for n in (12, 3000))
    options = {"filter": TopHat(10), "spheres": 2, "randoms": randoms}
    mesh = TriSphere3PCF(data, 7, 12, 5, Nmesh=32, sampling=30, **options).corr
    exact = TriSphere3PCF(data, 7, 12, 5, method="direct", **options).corr
    assert mesh["zeta_sampling_error"].max() < 0.02
    assert (abs(mesh["zeta"] - exact["zeta"]) < 4 * mesh["zeta_sampling_error"]).all()


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"Nmesh": 64}, marks=pytest.mark.slow),
        pytest.param({"Nmesh": 72, "spheres": 2}, marks=pytest.mark.slow),
        {"method": "direct", "spheres": 2},
    ],
    ids=repr,
)
def test_poisson_survey_has_no_zeta(options):
    """One object at both ends of the equal sides would add 0.1."""
    options = {"filter": TopHat(11), "periodic": False, **options}
    catalogs = ([survey(n, None, None, n + seed) for n in (15_000, 45_000)] for seed in range(10))
    zeta = [TriSphere3PCF(D, 18, 18, 4, randoms=R, **options).corr["zeta"] for D, R in catalogs]
    error = numpy.std(zeta, axis=0, ddof=1) / numpy.sqrt(len(zeta))
    print("mean zeta:", numpy.mean(zeta, axis=0), "+-", error)
    assert error.max() < 0.004
    assert abs(numpy.mean(zeta, axis=0) / error).max() < 4  # Student's t: 1 in 300


def test_low_lmax_keeps_a_surveys_multipoles():
    """Cutting (D - R)^3 and R^3 off at ell = 2 would change the last of them by 5%."""
    slab = numpy.array([200, 200, 20])
    data = mocks.catalog(mocks.thomas(100, 8, 5, slab, seed=1), 1)
    options = {"filter": TopHat(4), "spheres": 2, "method": "direct", "periodic": False}
    options["randoms"] = mocks.catalog(mocks.poisson(3000, slab, 2), 1)
    with pytest.warns(UserWarning, match="lmax=2"):
        low = TriSphere3PCF(data, 16, 24, [0.0], lmax=2, **options)
    poles = TriSphere3PCF(data, 16, 24, lmax=20, **options).poles["zeta"][:3]
    assert_allclose(low.poles["zeta"], poles, atol=0.005 * abs(poles).max())
    assert_allclose(low.corr["zeta"], low.poles["zeta"].sum())


def test_jackknife_leaves_out_an_island_and_its_marks():
    def islands(count, position, **columns):
        home = numpy.arange(len(position)) // -(-len(position) // 8)
        moved = position + numpy.outer(home, [100, 0, 0])
        return mocks.catalog(
            moved[home < count], 1, **{k: v[home < count] for k, v in columns.items()}
        )

    x, uniform = mocks.thomas(200, 12, 3, 60, seed=3), mocks.poisson(8000, 60, 4)
    mark = 1 + 0.2 * (numpy.arange(len(x)) > 0.88 * len(x))
    options = {"filter": TopHat(4), "spheres": 2, "method": "direct", "periodic": False}
    whole, rest = (
        TriSphere3PCF(
            islands(n, x, Value=mark), 5, 8, 4, randoms=islands(n, uniform), jackknife=n, **options
        )
        for n in (8, 7)
    )
    change = rest.corr["zeta"] - whole.corr["zeta"]
    assert_allclose(whole.jackknife["zeta"][-1], rest.corr["zeta"], atol=0.05 * abs(change).max())


def test_angles_without_random_triplets_are_nan():
    data, randoms = (mocks.catalog(mocks.poisson(n, 30, n), 1) for n in (100, 300))
    options = {"filter": TopHat(4), "spheres": 2, "method": "direct", "periodic": False}
    with pytest.warns(UserWarning, match="no triplets of randoms"):
        result = TriSphere3PCF(data, 28, 28, [0.3, 3], randoms=randoms, **options)
    assert numpy.isnan(result.corr["zeta"]).tolist() == [False, True]
    assert numpy.isnan(result.poles["zeta"]).all()


@pytest.mark.parametrize("masked", [False, True], ids=["box", "survey"])
@pytest.mark.slow
def test_jackknife_matches_an_ensemble(masked):
    """The scatter of 30 realizations is itself known to 13%."""

    def measure(seed):
        options = {"filter": TopHat(7), "spheres": 2, "jackknife": 8, "seed": seed}
        if masked:
            data = survey(12_000, 4, (5, 5), seed)
            options.update(randoms=survey(60_000, None, None, 99 + seed), periodic=False)
            options.update(BoxSize=(260, 400, 300))
        else:
            data = mocks.catalog(mocks.thomas(1500, 4, 5, 260, seed), 260)
        return TriSphere3PCF(data, 8, 12, 3, method="direct", **options)

    ensemble = Ensemble(map(measure, range(30)))
    for name in ("zeta", "Q"):
        ratio = numpy.sqrt((ensemble.samples(f"{name}_error") ** 2).mean(0)) / ensemble.std[name]
        print(name, ratio)
        assert_allclose(numpy.log(ratio), 0, atol=3 * 0.13)


@pytest.mark.parametrize("masked", [False, True], ids=["box", "survey"])
def test_jackknife_on_the_mesh_is_the_direct_one(masked):
    data = mocks.catalog(mocks.thomas(300, 12, 5, 128, seed=1), 128)
    options = {"filter": TopHat(6), "spheres": 2, "jackknife": 8}
    if masked:
        options["randoms"] = mocks.catalog(mocks.poisson(9000, 128, 2), 128)
    mesh = TriSphere3PCF(data, 7, 10, 4, Nmesh=128, sampling=3, **options)
    direct = TriSphere3PCF(data, 7, 10, 4, method="direct", **options)
    for name in ("zeta", "zeta_H"):
        a, b = (each.jackknife[name] - each.corr[name] for each in (mesh, direct))
        assert_allclose(a, b, atol=0.15 * b.std())
    assert_allclose(mesh.cov().diagonal(), mesh.corr["Q_error"] ** 2)
    assert_allclose(mesh.cov(table="poles").diagonal(), mesh.poles["zeta_error"] ** 2)


def test_warns_where_the_jackknife_overstates():
    cat = mocks.catalog(mocks.thomas(4000, 4, 12, 400, seed=0), 400)
    with pytest.warns(UserWarning, match="overstate the errors"):
        TriSphere3PCF(cat, 50, 80, filter=TopHat(14), spheres=2, Nmesh=40, jackknife=8)


def test_fit_uses_the_jackknifes_covariance():
    cat = mocks.catalog(mocks.thomas(3000, 5, 6, 300, seed=2), 300)
    q = TriSphere3PCF(cat, 8, 14, 5, filter=TopHat(6), spheres=2, method="direct", jackknife=27)
    matter = q.predict(mocks.wiggly_power)
    fit = fit_bias(q, matter)
    design, weight = numpy.column_stack([matter["Q"], numpy.ones(5)]), numpy.linalg.inv(q.cov())
    x = numpy.linalg.solve(design.T @ weight @ design, design.T @ weight @ q.corr["Q"])
    assert_allclose([fit.b1, fit.b2], [1 / x[0], x[1] / x[0] ** 2])
    residual = q.corr["Q"] - design @ x
    assert fit.chi2 == pytest.approx((27 - 5 - 2) / 26 * residual @ weight @ residual)
