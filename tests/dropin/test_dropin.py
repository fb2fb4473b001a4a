import inspect
import logging

import numpy
import pytest
from nbodykit import algorithms
from nbodykit.cosmology import Planck15
from nbodykit.source.catalog import MultipleSpeciesCatalog
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy.spatial import KDTree
from scipy.special import eval_legendre

from nbodykit_hermes import dropin
from tests import mocks
from tests.dropin import job
from tests.reference.pairs import rms


@pytest.fixture(scope="module")
def theirs(tmp_path_factory):
    job.save_all(algorithms, folder := tmp_path_factory.mktemp("theirs"))
    return folder


SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in ("1 rank, slow", "3 ranks, slow")]


@pytest.fixture(scope="module", params=["2 ranks", *SLOW])
def ours(request, launched):
    """The folder of the results, and the log of all ranks."""
    folder, logs, _ = launched(request.param, "dropin.job:run")
    return folder, "".join(logs)


def pairs_of_results(ours, theirs, kinds):
    """Our files opened by nbodykit's classes, and theirs by ours."""
    for path in sorted(theirs.glob(f"{kinds}*.json")):
        kind = path.stem.split()[0]
        a = getattr(algorithms, kind).load(str(ours / path.name))
        b = getattr(dropin, kind).load(str(path))
        assert a.attrs.keys() == b.attrs.keys()
        for name in ("corr", "poles", "wp", "D1D2", "D1R2", "D2R1", "R1R2"):
            x, y = getattr(a, name, None), getattr(b, name, None)
            assert (x is None) == (y is None)
            if x is not None:
                assert (x.dims, x.data.dtype, x.shape) == (y.dims, y.data.dtype, y.shape)
                assert all(numpy.allclose(x.edges[dim], y.edges[dim]) for dim in x.dims)
        yield path.stem, a, b


def test_pair_counts_within_poisson_noise(ours, theirs):
    assert ours[1].count("counting exactly below") == 6
    assert ours[1].count("using nbodykit's own counter") == 2
    for name, a, b in pairs_of_results(ours[0], theirs, "S*2PCF"):
        if name == "SimulationBox2PCF angular":
            # nbodykit takes a cap's chord c for the radius of its base, which adds c^4 / 4 to c^2.
            c2 = 4 * numpy.sin(numpy.radians(b.corr.edges["theta"]) / 2) ** 2
            excess = numpy.diff(c2 + (1 - numpy.sqrt(1 - c2)) ** 2) / numpy.diff(c2)
            b.corr["corr"] = (1 + b.corr["corr"]) * excess - 1
        terms = [(2, b.D1D2)] + ([] if b.D1R2 is None else [(4, b.D1R2), (2, b.R1R2)])
        sigma = numpy.sqrt(sum(factor / each["npairs"].clip(1) for factor, each in terms))
        sigmas = (a.corr["corr"] - b.corr["corr"]) / (1 + b.corr["corr"] + 1e-9) / sigma
        print(
            f"{name}: rms {rms(numpy.nan_to_num(sigmas[-3:])):.2f} Poisson sigma in the last bins"
        )
        assert rms(numpy.nan_to_num(sigmas[-3:])) < 1, name
        assert_allclose(a.corr["corr"][0], b.corr["corr"][0], rtol=1e-9, atol=1e-9)
        for counts in ("D1D2", "D1R2", "R1R2"):
            x, y = getattr(a, counts), getattr(b, counts)
            for column in y.variables if y is not None else []:
                assert (
                    abs(1.0 * x[column] - y[column]) <= 5 * y[column] / y["npairs"].clip(1) ** 0.5
                ).all()
        if name.endswith("projected"):
            assert_allclose(a.wp["corr"][0], b.wp["corr"][0], rtol=1e-9)
        if name.endswith("2d"):
            assert_allclose(*(each.corr.to_poles([2])["corr_2"] for each in (a, b)), atol=0.03)


def test_pair_count_classes(ours, theirs):
    results = list(pairs_of_results(ours[0], theirs, "S*PairCount"))
    assert len(results) == 3
    for name, a, b in results:
        assert_equal(*({**x.attrs, "cosmo": 0, "total_wnpairs": 0} for x in (a, b)))
        assert a.attrs["total_wnpairs"] == pytest.approx(b.attrs["total_wnpairs"], rel=1e-12)
        assert (a.pairs.dims, a.pairs.data.dtype) == (b.pairs.dims, b.pairs.data.dtype)
        for column in b.pairs.variables:
            x, y = 1.0 * a.pairs[column], 1.0 * b.pairs[column]
            if name.endswith("1d"):  # whose outer bins are from a mesh
                assert rms((x / y - 1) * numpy.sqrt(b.pairs["npairs"] / 2)) < 0.7
            else:
                assert_allclose(x, y, rtol=1e-9)


@pytest.mark.parametrize("options", [{"Nmu": 4}, {"pimax": 20}], ids=repr)
def test_survey_s_pairs_with_randoms_from_shells(options, monkeypatch, caplog):
    data = job.on_sky(*mocks.survey(3000, 3, (4, 8), 1))
    randoms = job.on_sky(*mocks.survey(100_000, None, None, 2))
    arguments = "2d" if "Nmu" in options else "projected", data, randoms, job.EDGES, Planck15
    exact = dropin.SurveyData2PCF(*arguments, **options)  # as the launches have shown it to be
    monkeypatch.setattr("nbodykit_hermes.plan._survey.START", -1e11)
    with caplog.at_level(logging.INFO):
        ours = dropin.SurveyData2PCF(*arguments, **options)
    assert "from shells" in caplog.text
    assert_array_equal(ours.D1D2.data, exact.D1D2.data)
    assert_array_equal(ours.R1R2["npairs"][:2], exact.R1R2["npairs"][:2])
    noise = (1 + exact.corr["corr"]) * numpy.sqrt(2 / exact.D1D2["npairs"].clip(1))
    assert rms(((ours.corr["corr"] - exact.corr["corr"]) / noise)[3:]) < 0.7
    for name in ("D1R2", "R1R2"):
        a, b = getattr(ours, name), getattr(exact, name)
        for column in b.variables:
            assert_allclose(*((1.0 * x[column][4:]).mean(axis=1) for x in (a, b)), rtol=0.012)


def test_pair_counts_serve_as_r1r2_and_take_weights_that_cancel():
    data, randoms = (job.in_box(mocks.poisson(n, job.BOX, n), n) for n in (300, 900))
    RR = dropin.SimulationBoxPairCount("1d", randoms, job.EDGES[2:])
    given = dropin.SimulationBox2PCF("1d", data, job.EDGES[2:], randoms1=randoms, R1R2=RR)
    assert given.R1R2 is RR.pairs and RR.first is randoms
    randoms["Weight"] = numpy.resize([1, -1], 900).astype("i1")
    RR.run()
    randoms["Weight"] = numpy.resize([1.0, -1], 900)
    expected = algorithms.SimulationBoxPairCount("1d", randoms, job.EDGES[2:])
    assert_array_equal(RR.pairs["wnpairs"], expected.pairs["wnpairs"])


def test_triplet_counts(ours, theirs):
    for name in ("SimulationBox3PCF.json", "SimulationBox3PCF open.json", "SurveyData3PCF.json"):
        kind = name.replace(".", " ").split()[0]
        a = getattr(algorithms, kind).load(str(ours[0] / name))
        b = getattr(dropin, kind).load(str(theirs / name))
        assert_equal(*({**x.attrs, "cosmo": dict(x.attrs.get("cosmo", {}))} for x in (a, b)))
        assert_equal(*([x.dims, x.data.dtype, x.edges] for x in (a.poles, b.poles)))
        for column in b.poles.variables:
            expected = b.poles[column]
            # nbodykit sums its harmonics in single precision.
            assert_allclose(a.poles[column], expected, atol=1e-6 * abs(expected).max())


def test_published_triplet_counts(ours):
    rows = numpy.loadtxt(mocks.reference_file("threeptcf_sim_result.dat"))
    poles = dropin.SimulationBox3PCF.load(str(ours[0] / "published.json")).poles
    i, j = rows[:, :2].astype(int).T
    counts = [poles[f"corr_{ell}"][i, j] * (4 * numpy.pi) ** 2 / (2 * ell + 1) for ell in range(11)]
    print(f"largest relative difference: {abs(counts / rows[:, 2:].T - 1).max():.1e}")
    assert_allclose(counts, rows[:, 2:].T, rtol=1e-3)


def test_fftcorr(ours, theirs):
    for name, a, b in pairs_of_results(ours[0], theirs, "FFTCorr"):
        # FFTCorr's bins are sets of whole cells, which is what limits the agreement.
        tolerance = 0.03 if name[-1] == "d" else 1e-5
        assert_allclose(a.corr["corr"], b.corr["corr"], atol=tolerance, err_msg=name)
        assert_allclose(a.corr["modes"], b.corr["modes"], rtol=0.25)
        assert (a.attrs["N1"], a.attrs["N2"]) == (b.attrs["N1"], b.attrs["N2"])
        assert a.attrs["shotnoise"] == pytest.approx(b.attrs["shotnoise"])


@pytest.mark.filterwarnings("ignore:the positions of")
def test_fftcorr_multipoles_are_sums_over_pairs():
    """The separations point from the second catalog to the first, which sets the odd signs."""
    x = mocks.stretched(2, 1000, (6, 10), 100, seed=3)
    x, y, edges = x[::2], (x[1::2] + numpy.array([0, 0, 12])) % 100, numpy.array([12, 24, 36])
    first, second = mocks.catalog(x, 100), mocks.catalog(y, 100)
    result = dropin.FFTCorr(first, "1d", 96, second=second, dr=12, rmin=12, rmax=40, poles=range(3))
    s = (x[:, None] - y + 50) % 100 - 50
    r = numpy.linalg.norm(s, axis=-1)
    RR = r.size * 4 * numpy.pi / 3 * numpy.diff(edges**3) / 100**3
    for ell in range(3):
        DD = numpy.histogram(r, edges, weights=eval_legendre(ell, s[..., 2] / r))[0]
        expected = (2 * ell + 1) * DD / RR - (ell == 0)
        assert_allclose(result.poles[f"corr_{ell}"], expected, rtol=0.01)


@pytest.mark.filterwarnings("ignore:the positions of")
def test_outer_bins_of_strong_clustering(monkeypatch, caplog):
    """Where xi is far above 1, the mesh's counts test xi itself, and not just the mean density."""
    monkeypatch.setattr("nbodykit_hermes.plan._split.PAIR", 1e6)
    x, places = mocks.thomas(5, 300, 12, 200, 1), mocks.poisson(100, 200, 2)
    # One heavy object has no neighbors, but its pair with itself would leak into the outer bins.
    alone = places[KDTree(x, boxsize=200).query(places)[0].argmax()]
    cat = mocks.catalog(numpy.r_[x, [alone]], 200, Weight=numpy.append(numpy.ones(len(x)), 5000))
    edges = numpy.array([1, 8, 16, 24, 32, 40.0])
    with caplog.at_level(logging.INFO):
        ours = dropin.SimulationBox2PCF("1d", cat, edges).D1D2
    assert "counting exactly below" in caplog.text
    theirs = algorithms.SimulationBox2PCF("1d", cat, edges).D1D2
    # Each of the outer bins has over 10^4 pairs, and so a Poisson noise below 1%.
    assert_allclose(ours["wnpairs"], theirs["wnpairs"], rtol=0.01)
    assert_allclose(ours["r"], theirs["r"], rtol=0.002)


@pytest.mark.parametrize("name", dropin.__all__)
def test_signatures(name):
    ours, theirs = (inspect.signature(getattr(m, name)).parameters for m in (dropin, algorithms))
    assert [(p.name, p.kind, p.default) for p in ours.values()] == [
        (p.name, p.kind, p.default) for p in theirs.values()
    ]


def test_small_catalogs_are_counted_and_random_pairs_reused(caplog):
    cat, randoms = (mocks.catalog(mocks.poisson(n, 100, n), 100) for n in (500, 1000))
    edges = numpy.linspace(5, 40, 6)
    RR = algorithms.SimulationBoxPairCount("1d", randoms, edges)
    with caplog.at_level(logging.INFO):
        ours = dropin.SimulationBox2PCF("1d", cat, edges, randoms1=randoms, R1R2=RR)
    theirs = algorithms.SimulationBox2PCF("1d", cat, edges, randoms1=randoms)
    assert "counting all pairs exactly" in caplog.text
    assert_array_equal(ours.corr["corr"], theirs.corr["corr"])
    assert ours.R1R2 is RR.pairs


@pytest.mark.slow
def test_separate_patches_are_counted(monkeypatch):
    monkeypatch.setattr("nbodykit_hermes.plan._split.PAIR", 1000)
    cat, randoms = (
        mocks.catalog(mocks.poisson(n, 40, n) + numpy.outer(numpy.arange(n) % 2, [160, 0, 0]), 200)
        for n in (2000, 4000)
    )
    arguments = {"edges": numpy.arange(5, 70, 10), "randoms1": randoms, "periodic": False}
    ours, theirs = (each.SimulationBox2PCF("1d", cat, **arguments) for each in (dropin, algorithms))
    for name in ("D1D2", "D1R2", "R1R2"):
        assert_array_equal(getattr(ours, name)["npairs"], getattr(theirs, name)["npairs"])
    assert_allclose(ours.corr["corr"], theirs.corr["corr"])


def test_fftcorr_of_several_species_is_nbodykits():
    parts = [mocks.catalog(mocks.poisson(300, 100, seed), 100) for seed in (1, 2)]
    cat = MultipleSpeciesCatalog(["a", "b"], *parts)
    ours, theirs = (each.FFTCorr(cat, "1d", 16, 100) for each in (dropin, algorithms))
    assert_array_equal(ours.corr["corr"], theirs.corr["corr"])
