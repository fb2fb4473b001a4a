import numpy
import pytest
from numpy.testing import assert_allclose

from nbodykit_hermes import Ensemble, FilteredCorrelation, ThinShell, TopHat
from tests import mocks
from tests.algorithms.test_survey import catalog, edge_corrected, landy_szalay
from tests.reference.pairs import Pairs, amplitude, rms

EDGES = numpy.array([0, 4, 8, 12, 16.0])


def ratios(results, table, column):
    """The rms jackknife error over the scatter of the ensemble."""
    ensemble = Ensemble(results, table)
    errors = numpy.sqrt((ensemble.samples(f"{column}_error") ** 2).mean(axis=0))
    ratio = errors / ensemble.std[column]
    print(f"{table} {column}: {ratio.min():.2f} to {ratio.max():.2f}")
    return ratio


@pytest.mark.slow
def test_errors_in_a_box_match_an_ensemble():
    """Regions are 100 wide. The scatter of 60 realizations is itself known to 9%."""
    parents = enumerate(numpy.random.default_rng(0).poisson(2000, 60))
    catalogs = (mocks.catalog(mocks.thomas(n, 5, 4, 300, seed), 300) for seed, n in parents)
    options = {"Nmesh": 64, "edges": EDGES * 1.25, "exact_below": 15, "jackknife": 27}
    results = [FilteredCorrelation(cat, **options) for cat in catalogs]
    assert_allclose(ratios(results, "corr", "corr"), 1, atol=0.3)


@pytest.mark.slow
def test_errors_in_a_survey_match_an_ensemble():
    samples = [
        (mocks.survey(6000, 4, (5, 5), seed), mocks.survey(60_000, None, None, 100 + seed))
        for seed in range(60)
    ]
    options = {"Nmesh": (48, 72, 54), "BoxSize": (270, 405, 304), "jackknife": 12}
    options.update(periodic=False, window=ThinShell([0, 8, 16]), filter=TopHat(9))
    results = [FilteredCorrelation(catalog(d), randoms1=catalog(r), **options) for d, r in samples]
    assert_allclose(ratios(results, "corr", "corr"), 1, atol=0.3)


@pytest.mark.parametrize("exact_below", [None, 16])
def test_samples_leave_out_the_pairs_that_start_in_a_region(exact_below):
    x, edges = mocks.stretched(400, 10, (3, 6), 128, seed=1), EDGES[2:]
    xi = FilteredCorrelation(
        mocks.catalog(x, 128),
        "2d",
        128,
        Nmu=2,
        poles=[2],
        edges=edges,
        jackknife=2,
        exact_below=exact_below,
    )
    pairs = Pairs(x, x, 16, 128)
    weight, inside = pairs.weight.copy(), (x[:, 0] + 0.5) % 128 < 64
    for region, kept in enumerate([~inside, inside]):
        pairs.weight = 2 * weight * kept[pairs.i]
        # Near a border, delta delta differs from DD - 2 DR + RR with this region's mean density.
        density = 2 * kept.mean()
        expected = (pairs.wedges(edges, 2)[0] + 2 - 2 * density) / density**2
        assert_allclose(xi.jackknife["corr"][region], expected, atol=0.02)
        assert_allclose(
            xi.jackknife_poles["corr_2"][region],
            pairs.poles(edges, 2)[0][:, 2] / density**2,
            atol=0.04,
        )
    cov = xi.cov("corr", "corr_2")
    errors = numpy.append(xi.corr["corr_error"], xi.poles["corr_2_error"])
    assert_allclose(cov.diagonal(), errors**2)


@pytest.mark.parametrize("exact_below", [None, 16])
def test_samples_of_a_box_that_is_clustered_on_one_side(exact_below):
    """The samples then differ by as much as xi itself, far more than a blurred border changes."""
    clustered, uniform = mocks.thomas(200, 20, 4, 128, seed=3), mocks.poisson(4000, 128, seed=4)
    x = numpy.vstack([clustered[clustered[:, 0] < 64], uniform[uniform[:, 0] > 64]])
    edges = numpy.array([6, 10.0])
    xi = FilteredCorrelation(
        mocks.catalog(x, 128), Nmesh=128, edges=edges, jackknife=2, exact_below=exact_below
    )
    pairs, expected = Pairs(x, x, 10, 128), []
    weight, inside = pairs.weight.copy(), (x[:, 0] + 0.5) % 128 < 64
    for kept in (~inside, inside):
        pairs.weight, density = 2 * weight * kept[pairs.i], 2 * kept.mean()
        expected.append((pairs.wedges(edges)[0][0] + 2 - 2 * density) / density**2)
    # Of two samples, the jackknife's error is half the difference.
    error = abs(expected[0] - expected[1]) / 2
    assert_allclose(xi.jackknife["corr"], expected, atol=0.02 * error[0])
    assert_allclose(xi.corr["corr_error"], error, rtol=0.015)


def test_survey_without_one_cap_is_the_other_cap():
    """The caps have equal weights, so each is a region, and has the mean density of the whole."""
    north = mocks.survey(1500, 12, (4, 8), 1), mocks.survey(30_000, None, None, 2)
    south = mocks.survey(12_000, 1, (4, 8), 3), north[1]
    caps = [[(sign * x, w / w.sum()) for x, w in cap] for sign, cap in ((1, north), (-1, south))]
    data, randoms = (
        catalog([numpy.concatenate(column) for column in zip(*samples, strict=True)])
        for samples in zip(*caps, strict=True)
    )
    edges = numpy.array([6, 12, 18.0])
    options = {"edges": edges, "poles": [0, 2, 4], "jackknife": 2, "exact_below": 18}
    xi = FilteredCorrelation(data, Nmesh=128, randoms1=randoms, periodic=False, **options)
    expected = numpy.array(
        [edge_corrected(landy_szalay(18, None, d, d, r), edges, [0, 2, 4]) for d, r in caps]
    )
    for n, name in enumerate(["corr_0", "corr_2"]):
        error = abs(expected[0, :, n] - expected[1, :, n]) / 2
        assert_allclose(xi.jackknife_poles[name], expected[..., n], atol=0.015 * error.max())
        assert amplitude(xi.poles[f"{name}_error"], error) == pytest.approx(1, abs=0.015)


@pytest.mark.slow
def test_survey_multipoles_without_each_region():
    data, randoms = mocks.survey(4000, 8, (4, 8), 1), mocks.survey(80_000, None, None, 2)
    options = {"periodic": False, "edges": [12, 20, 28], "poles": [0, 2], "jackknife": 5}
    by_mesh, counted = (
        FilteredCorrelation(
            catalog(data), Nmesh=100, randoms1=catalog(randoms), exact_below=below, **options
        )
        for below in (None, 28)
    )
    for name in ("corr_0", "corr_2"):
        error = counted.poles[f"{name}_error"]
        shifts = [each.jackknife_poles[name] - each.poles[name] for each in (by_mesh, counted)]
        assert rms((shifts[0] - shifts[1]) / error) < 0.2  # the mesh blurs the regions' borders


def test_empty_regions_do_no_harm():
    x = mocks.thomas(500, 10, 3, 128, seed=2)
    options = {"edges": EDGES, "exact_below": 8, "jackknife": 64}
    xi = FilteredCorrelation(
        mocks.catalog(x[x[:, 0] < 50], 128), "projected", 64, pimax=8, **options
    )
    assert numpy.isfinite(xi.cov("corr", "wp")).all()
    assert_allclose(xi.cov("wp"), 63 * numpy.cov(xi.jackknife_wp["corr"].T, ddof=0))
    assert (xi.wp["corr_error"] > 0).all()
    with pytest.raises(ValueError, match="jackknife=n"):
        FilteredCorrelation(mocks.catalog(x, 128), Nmesh=64, edges=EDGES[2:]).cov()


def test_a_table_stands_for_its_columns():
    cat = mocks.catalog(mocks.poisson(500, 100, seed=1), 100)
    xi = FilteredCorrelation(cat, Nmesh=16, edges=[20, 40], poles=[2, 0], jackknife=8)
    samples = numpy.hstack([xi.jackknife_poles[name] for name in ("corr_2", "corr_0")])
    assert_allclose(xi.cov(table="poles"), 7 * numpy.cov(samples, rowvar=False, bias=True))
    with pytest.raises(ValueError, match="not both"):
        xi.cov("corr", table="poles")
