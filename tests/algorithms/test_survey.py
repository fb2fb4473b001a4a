import numpy
import pytest
from nbodykit.algorithms import SurveyData2PCF
from nbodykit.cosmology import Planck15
from nbodykit.transform import CartesianToSky
from numpy.polynomial.legendre import leggauss, legvander
from numpy.testing import assert_allclose, assert_array_equal

from nbodykit_hermes import DaubechiesMesh, Ensemble, FilteredCorrelation, GaussianShell, TopHat
from tests import mocks
from tests.reference.pairs import Pairs, amplitude, rms

EDGES = numpy.arange(8, 33, 6.0)
DATA = mocks.survey(4000, 8, (4, 8), seed=1)
# Few rich clusters, whose signal is so far above the noise that its scale can be checked to 2%.
RICH = mocks.survey(500, 80, (4, 10), seed=4)
RANDOMS = mocks.survey(80_000, None, None, seed=2)


def catalog(sample, scale=1):
    cat = mocks.catalog(sample[0], 1, Weight=scale * sample[1])
    del cat.attrs["BoxSize"]
    return cat


def measure(data=DATA, randoms=None, **options):
    randoms = catalog(RANDOMS) if randoms is None else randoms
    options = {"Nmesh": 128, "edges": EDGES, **options}
    return FilteredCorrelation(catalog(data), randoms1=randoms, periodic=False, **options)


def landy_szalay(rmax, los, first=DATA, second=DATA, randoms=RANDOMS):
    """The pairs DD, DR, RD and RR."""
    ends = (first, second), (first, randoms), (randoms, second), (randoms, randoms)
    return [Pairs(a[0], b[0], rmax, los=los, weights=(a[1], b[1])) for a, b in ends]


def edge_corrected(pairs, edges, ells):
    """The xi(mu) of these multipoles whose product with RR(mu) has those of (D - R)^2."""
    DD, DR, RD, RR = (each.moments(edges, max(ells))[:, ells] for each in pairs)
    mu, weights = leggauss(40)
    P = legvander(mu, max(ells))[:, ells]
    project = P.T * weights * (numpy.array(ells)[:, None] + 0.5)
    return numpy.array(
        [
            numpy.linalg.solve(project * (P @ R) @ P, N)
            for N, R in zip(DD - DR - RD + RR, RR, strict=True)
        ]
    )


def test_against_surveydata2pcf():
    edges, sky = numpy.arange(10, 61, 5.0), []
    for sample in (DATA, RANDOMS):
        sky.append(catalog(sample))
        columns = CartesianToSky(sky[-1]["Position"], Planck15).compute()
        sky[-1]["RA"], sky[-1]["DEC"], sky[-1]["Redshift"] = columns
    theirs = SurveyData2PCF("1d", *sky, edges, Planck15)
    ours = measure(edges=edges, Nmesh=180)
    assert 2 * (ours.attrs["BoxSize"] / ours.attrs["Nmesh"]).max() <= 5
    error = (1 + theirs.corr["corr"]) * numpy.sqrt(2 / theirs.D1D2["npairs"])
    sigmas = (ours.corr["corr"] - theirs.corr["corr"]) / error
    print(f"rms {rms(sigmas):.2f} Poisson sigma")
    assert rms(sigmas) <= 0.6
    assert amplitude(ours.corr["corr"], theirs.corr["corr"]) == pytest.approx(1, abs=0.02)
    for scale in (1e-9, 300):
        scaled = measure(randoms=catalog(RANDOMS, scale), edges=edges, Nmesh=180)
        assert_allclose(scaled.corr["corr"], ours.corr["corr"], atol=1e-6)


@pytest.mark.slow
def test_multipoles_about_the_local_line_of_sight():
    edges = numpy.append([0, 2, 5], EDGES)
    pairs = landy_szalay(edges[-1], None)
    expected = edge_corrected(pairs, edges, [0, 2, 4])
    xi = measure(poles=[0, 2, 4], edges=edges, exact_below=8, Nmesh=160)
    ours = numpy.array([xi.poles[f"corr_{ell}"] for ell in (0, 2, 4)]).T
    DD, error = pairs[0].counts(pairs[0].s, pairs[0].mu, [edges, [-2, 2]])
    sigmas = (ours - expected) / (error / DD * (1 + expected[:, :1]) * [1, 5**0.5, 3])
    assert rms(sigmas[3:]) < 0.5
    assert abs(sigmas[:3]).max() < 0.02  # DR and RR differ by their noise, over N
    assert expected[3, 1] > 0.3
    only = measure(poles=[2], Nmesh=160)
    assert_allclose(only.poles["corr_2"], ours[3:, 1], atol=2e-3)


def test_cross_correlation_about_a_fixed_line_of_sight():
    first, second = ((DATA[0][n::2] + 3 * n * numpy.eye(3)[0], DATA[1][n::2]) for n in (0, 1))
    pairs = landy_szalay(EDGES[-1], (1, 0, 0), first, second)
    xi = measure(first, second=catalog(second), mode="2d", Nmu=2, los=(1, 0, 0), poles=[1, 2])
    bins = [EDGES, [0, 0.5, 1.001]]
    (DD, error), (DR, _), (RD, _), (RR, _) = (p.counts(p.s, abs(p.mu), bins) for p in pairs)
    assert rms((xi.corr["corr"] - (DD - DR - RD + RR) / RR) / (error / RR)) < 0.6
    expected = edge_corrected(pairs, EDGES, list(range(7)))
    for ell in (1, 2):
        sigma = (error / RR).mean(axis=1) * numpy.sqrt(ell + 0.5)
        assert rms((xi.poles[f"corr_{ell}"] - expected[:, ell]) / sigma) < 0.6


def test_scale_of_local_multipoles():
    edges = numpy.array([8, 14, 20.0])
    xi = measure(RICH, edges=edges, poles=[0, 2, 4], wavelet="db4")
    expected = edge_corrected(landy_szalay(20, None, RICH, RICH), edges, [0, 2, 4])
    for ell, each in zip((0, 2, 4), expected.T, strict=True):
        assert amplitude(xi.poles[f"corr_{ell}"], each) == pytest.approx(1, abs=0.02)


def test_scale_of_wedges_multipoles_and_wp_about_a_fixed_line_of_sight():
    first, second = ((RICH[0][n::2] + 4 * n * numpy.eye(3)[0], RICH[1][n::2]) for n in (0, 1))
    edges, pairs = numpy.array([7, 12, 17.0]), landy_szalay(21, (1, 0, 0), first, second)
    options = {"second": catalog(second), "los": (1, 0, 0), "edges": edges, "wavelet": "db4"}
    xi = measure(first, mode="2d", Nmu=2, poles=[1, 2], **options)
    flat = measure(first, mode="projected", pimax=12, **options)

    poles = edge_corrected(pairs, edges, list(range(7)))
    wedges, cylinders = (
        (DD - DR - RD + RR) / RR
        for DD, DR, RD, RR in (
            [p.counts(p.s, abs(p.mu), [edges, [0, 0.5, 1.001]])[0] for p in pairs],
            [p.counts(p.rp, abs(p.pi), [edges, numpy.arange(13.0)])[0] for p in pairs],
        )
    )
    for ours, expected in [
        (xi.corr["corr"], wedges),
        (xi.poles["corr_1"], poles[:, 1]),
        (xi.poles["corr_2"], poles[:, 2]),
        (flat.corr["corr"], cylinders),
        (flat.wp["corr"], 2 * cylinders.sum(axis=1)),
    ]:
        assert amplitude(ours, expected) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("exact_below", [None, 60])
def test_few_randoms_are_not_paired_with_themselves(exact_below):
    """With 150 randoms, their self-pairs rival RR, and N (N - 1) is 0.7% short of N^2."""
    randoms, window = mocks.survey(1300, None, None, 3), GaussianShell([0, 8], 9)
    xi = measure(randoms=catalog(randoms), edges=None, window=window, exact_below=exact_below)
    pairs = landy_szalay(60, None, randoms=randoms)
    DD, DR, RD, RR = (window.profile(each.s) @ each.weight for each in pairs)
    assert_allclose(xi.corr["corr"], (DD - DR - RD + RR) / RR, rtol=2e-3)


@pytest.mark.filterwarnings("ignore::nbodykit_hermes.ResolutionWarning")
@pytest.mark.slow
def test_small_poisson_surveys_give_zero():
    """With 150 objects, self-pairs and the terms of order 1 / N both stand out."""
    options = {"Nmesh": 48, "edges": [0, 20, 60, 130]}
    samples = [
        measure(
            mocks.survey(1300, None, None, n),
            catalog(mocks.survey(2600, None, None, 100 + n)),
            **options,
        ).corr["corr"]
        for n in range(40)
    ]
    error = numpy.std(samples, axis=0, ddof=1) / 40**0.5
    assert (abs(numpy.mean(samples, axis=0)) < 3 * error).all() and error[-1] < 0.002


def test_randoms_in_a_periodic_box_change_little():
    cat = mocks.catalog(mocks.thomas(500, 10, 5, 150, 1), 150)
    randoms = mocks.catalog(mocks.poisson(200_000, 150, 2), 150)
    plain, ours = (
        FilteredCorrelation(cat, Nmesh=64, edges=EDGES, filter=TopHat(4), randoms1=each, poles=[2])
        for each in (None, randoms)
    )
    assert_allclose(ours.corr["corr"], plain.corr["corr"], atol=0.006)
    assert_allclose(ours.poles["corr_2"], plain.poles["corr_2"], atol=0.01)
    assert plain.corr["corr"][0] > 0.12  # so the tolerance is under 5% of it


def test_randoms_are_projected_once_for_many_mocks():
    mesh = DaubechiesMesh(catalog(RANDOMS), 128, padding=EDGES[-1])
    expected = measure().corr["corr"]
    assert_allclose(measure(randoms=mesh).corr["corr"], expected, atol=1e-6)
    assert expected[0] > 0.1
    others = [mocks.survey(4000, 8, (4, 8), seed) for seed in (5, 6)]
    ensemble = Ensemble([measure(others[0]), measure(others[1], mesh, Nmesh=None)])
    assert_array_equal(ensemble.attrs["BoxSize"], mesh.attrs["BoxSize"])
    with pytest.raises(ValueError, match="padding of 120"):
        measure(randoms=mesh, edges=[100, 120])


@pytest.mark.filterwarnings("ignore:cells of")
def test_a_catalog_has_the_columns_of_the_mesh_that_it_goes_with():
    data, randoms = catalog(RICH), catalog(RANDOMS)
    for each in (data, randoms):
        each["w"] = each["Position"][:, 0] ** 2
    options = {"periodic": False, "edges": [20, 30]}
    expected = FilteredCorrelation(data, Nmesh=64, randoms1=randoms, weight="w", **options)
    mesh = DaubechiesMesh(randoms, 64, weight="w", padding=30)
    xi = FilteredCorrelation(data, randoms1=mesh, **options)
    assert_allclose(xi.corr["corr"], expected.corr["corr"], atol=1e-6)
    assert expected.corr["corr"] > 0.01
    with pytest.raises(ValueError, match="weight='Weight' contradicts"):
        FilteredCorrelation(data, randoms1=mesh, weight="Weight", **options)
    with pytest.raises(ValueError, match="padded as a survey"):
        FilteredCorrelation(data, randoms1=mesh, edges=[20, 30])
    with pytest.raises(ValueError, match="the data itself"):
        FilteredCorrelation(data, randoms1=data, **options)


def test_bins_without_random_pairs_are_nan():
    with pytest.warns(UserWarning, match="1 bin.* no pairs of randoms"):
        xi = measure(edges=[100, 380, 450], Nmesh=64, poles=[0, 2])
    assert numpy.isnan([xi.corr["corr"], xi.poles["corr_2"]]).tolist() == [[False, True]] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"los": "end"}, "'local' or 'midpoint'"),
        ({"edges": None}, "both dr and rmax"),
        ({"BoxSize": 300}, "pairs would wrap"),
    ],
)
def test_refuses_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        measure(**arguments)
