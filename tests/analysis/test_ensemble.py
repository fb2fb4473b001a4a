import pickle

import numpy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nbodykit_hermes import Ensemble, FilteredCorrelation, TopHat, TriSphere3PCF, theory
from tests import mocks
from tests.analysis import fakes

EDGES = numpy.arange(20, 61, 10)


def measure_q(seed, **options):
    options = {"filter": TopHat(8), "Nmesh": 40, "seed": seed, **options}
    return TriSphere3PCF(fakes.catalog(seed), 20, 40, 5, **options)


@pytest.fixture(scope="module")
def results():
    return [measure_q(seed) for seed in range(4)]


def test_moments(results):
    ensemble = Ensemble(iter(results))
    Q = numpy.array([result.corr["Q"] for result in results])
    assert_allclose(ensemble.mean["Q"], Q.mean(axis=0))
    assert_allclose(ensemble.std["Q"], Q.std(axis=0, ddof=1))
    assert_allclose(ensemble.cov("Q"), numpy.cov(Q.T))
    assert_array_equal(ensemble.std["theta"], results[0].corr["theta"])
    variance = sum(result.corr["Q_sampling_error"] ** 2 for result in results)
    assert_allclose(ensemble.mean["Q_sampling_error"], numpy.sqrt(variance) / 4)


def test_multipoles(results):
    ensemble = Ensemble(results, "poles")
    assert_allclose(ensemble.cov(), numpy.cov([r.poles["zeta"] for r in results], rowvar=False))
    assert_array_equal(ensemble.predict(mocks.wiggly_power)["ell"], ensemble.mean["ell"])


def test_one_realization_has_no_scatter(results):
    ensemble = Ensemble(results[:1])
    assert numpy.isnan(ensemble.std["Q"]).all()
    with pytest.raises(ValueError, match="at least 2"):
        ensemble.cov()


def test_saves_whole(results, tmp_path):
    ensemble = Ensemble(results, "poles")
    ensemble.attrs["suite"] = "Thomas"
    ensemble.save(tmp_path / "all.json")
    for other in (Ensemble.load(tmp_path / "all.json"), pickle.loads(pickle.dumps(ensemble))):
        assert_array_equal(other.cov(), ensemble.cov())
        assert_array_equal(other.results[2].corr.data, results[2].corr.data)
        assert other.attrs["suite"] == "Thomas"


def test_chi2_has_the_right_mean():
    """Without Hartlap's factor it would be 2.1 times as large."""
    random, template = numpy.random.default_rng(1), fakes.q()
    values = [
        fakes.ensemble(template, "Q", template.corr["Q"] + fakes.noise(random, 18, 8, 0.1)).chi2(
            template.corr
        )
        for _ in range(300)
    ]
    assert numpy.mean(values, axis=0) == pytest.approx([8, 8], rel=0.15)


def test_chi2_is_hotellings_statistic_with_hartlaps_factor():
    template, rows = fakes.q(), fakes.noise(numpy.random.default_rng(2), 18, 8, 0.1)
    chi2, dof = fakes.ensemble(template, "Q", template.corr["Q"] + rows).chi2(template.corr)
    mean = rows.mean(axis=0)
    hotelling = 18 * mean @ numpy.linalg.solve(numpy.cov(rows.T), mean)
    assert dof == 8 and chi2 == pytest.approx(hotelling * (18 - 8 - 2) / (18 - 1))


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"filter": TopHat(9)}, "filter"),
        ({"Nmesh": 48}, "Nmesh"),
        ({"spheres": 2}, "filter"),
        ({"lmax": 12}, "lmax"),
        ({"wavelet": "db3"}, "wavelet"),
        ({"BoxSize": 190}, "BoxSize"),
    ],
)
def test_refuses_other_settings(options, name, results):
    with pytest.raises(ValueError, match=f"results 0 and 4 differ in {name}"):
        Ensemble([*results, measure_q(4, **options)])


def test_refuses_other_things(results):
    with pytest.raises(ValueError, match="differ in window"):
        Ensemble([fakes.xi(), FilteredCorrelation(fakes.catalog(), Nmesh=32, edges=EDGES + 1)])
    with pytest.raises(ValueError, match="differ in kind"):
        Ensemble([fakes.xi(), results[0]])
    with pytest.raises(TypeError, match="BinnedStatistic"):
        Ensemble([results[0].corr])
    with pytest.warns(UserWarning, match="identical"):
        Ensemble([*results, results[0]])
    with pytest.raises(ValueError, match="or sides"):
        Ensemble(results).chi2(theory.three_point(mocks.wiggly_power, 10, 60, 5), modes=1)
    with pytest.raises(ValueError, match="no results"):
        Ensemble([])
    with pytest.raises(ValueError, match="column must be"):
        Ensemble(results).cov("corr")


@pytest.mark.parametrize("ranks_per_task", [1, 2])
def test_task_manager(ranks_per_task, launched):
    folder, b1, _ = launched("3 ranks", "analysis.job:run")
    assert len(b1) == 3 and len({each[ranks_per_task] for each in b1}) == 1
    serial = [FilteredCorrelation(fakes.catalog(n), Nmesh=32, edges=EDGES) for n in range(5)]
    expected = [result.corr["corr"] for result in serial]
    assert_allclose(
        Ensemble.load(folder / f"all {ranks_per_task}.json").samples(), expected, atol=1e-5
    )
    first = FilteredCorrelation.load(folder / f"first {ranks_per_task}.json")
    assert_allclose(first.corr["corr"], expected[0], atol=1e-5)


@pytest.mark.filterwarnings("ignore:cells of")
def test_surveys_with_their_own_randoms_and_a_joint_covariance():
    def measure(seed, **options):
        data, randoms = (
            mocks.catalog(mocks.survey(count, None, None, seed + count)[0], 1)
            for count in (3000, 9000)
        )
        options.update(randoms1=randoms, periodic=False, edges=[20, 30, 40], poles=[0, 2])
        return FilteredCorrelation(data, **options)

    for options in {}, {"Nmesh": 32}:
        results = [measure(seed, **options) for seed in range(3)]
        assert (results[0].attrs["BoxSize"] != results[1].attrs["BoxSize"]).any()
        rows = [[*each.poles["corr_0"], *each.poles["corr_2"]] for each in results]
        cov = Ensemble(results, "poles").cov("corr_0", "corr_2")
        assert_allclose(cov, numpy.cov(rows, rowvar=False))
    with pytest.raises(ValueError, match="differ in"):
        Ensemble([results[0], measure(1, Nmesh=24)])
