"""Every mode of a survey about the local and the midpoint line of sight, and reused randoms."""

import functools

import numpy
import pytest
from numpy.polynomial.legendre import leggauss, legvander
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ive

from nbodykit_hermes import DaubechiesMesh, FilteredCorrelation, Gaussian, Ring, ThinShell, TopHat
from nbodykit_hermes.mesh._shells import ShellMesh
from nbodykit_hermes.pairs import _reuse
from nbodykit_hermes.pairs._counter import PairCounter
from nbodykit_hermes.pairs._mesh import MeshPairs
from tests import mocks, survey_job
from tests.algorithms.test_survey import catalog
from tests.reference.pairs import Pairs, rms

EDGES = numpy.array([0, 3, 8, 14, 20.0])
WIDE = numpy.arange(0, 49, 4.0)
DATA, OTHER = (mocks.survey(1500, 6, (4, 8), seed) for seed in (1, 3))
RANDOMS = mocks.survey(20_000, None, None, seed=2)
SIGHTS = pytest.mark.parametrize("los", ["local", "midpoint"])


def measure(data=DATA, randoms=RANDOMS, **options):
    data, randoms = (catalog(x) if isinstance(x, tuple) else x for x in (data, randoms))
    return FilteredCorrelation(data, randoms1=randoms, periodic=False, **options)


@functools.cache
def terms(los, rmax, cross=False):
    """The pairs DD, DR, RD and RR."""
    second, sight = OTHER if cross else DATA, None if los == "local" else los
    ends = (DATA, second), (DATA, RANDOMS), (RANDOMS, second), (RANDOMS, RANDOMS)
    return [Pairs(a[0], b[0], rmax, los=sight, weights=(a[1], b[1])) for a, b in ends]


def ratio(counts):
    DD, DR, RD, RR = counts
    return (DD - DR - RD + RR) / RR


def edge_corrected(pairs, edges, ells):
    """The xi(mu) of these multipoles whose product with RR(mu) has those of (D - R)^2."""
    DD, DR, RD, RR = (each.moments(edges, 2 * max(ells)) for each in pairs)
    mu, weights = leggauss(40)
    P = legvander(mu, 2 * max(ells))
    project = P[:, ells].T * weights * (numpy.array(ells)[:, None] + 0.5)
    coupling = [project * (P @ R) @ P[:, ells] for R in RR]
    return numpy.linalg.solve(coupling, (DD - DR - RD + RR)[:, ells, None])[..., 0]


@pytest.fixture
def on_shells(monkeypatch):
    """Make shells seem cheaper than counting, which for small catalogs they are not."""
    monkeypatch.setattr("nbodykit_hermes.plan._survey.START", -1e11)


@SIGHTS
@pytest.mark.parametrize("cross", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_counts_equal_brute_force(los, cross):
    pairs, options = terms(los, 24, cross), {"los": los, "edges": EDGES, "exact_below": 20}
    options.update({"second": catalog(OTHER)} if cross else {})
    xi = measure(mode="2d", Nmu=3, poles=[0, 2, 4], **options)
    wedges = ratio(p.counts(p.s, abs(p.mu), [EDGES, numpy.linspace(0, 1, 4)])[0] for p in pairs)
    assert_allclose(xi.corr["corr"], wedges, atol=1e-10)
    assert xi.attrs["los"] == los and not xi.corr["corr_mesh_error"].any()
    for ells, measured in ([0, 2, 4], xi), (range(10), measure(poles=[1, 5], **options)):
        expected = edge_corrected(pairs, EDGES, list(ells))
        for ell in measured.attrs["poles"]:
            assert_allclose(measured.poles[f"corr_{ell}"], expected[:, ells.index(ell)], atol=1e-6)

    flat = measure(mode="projected", pimax=12, **options)
    cylinders = ratio(p.counts(p.rp, abs(p.pi), [EDGES, numpy.arange(13.0)])[0] for p in pairs)
    assert_allclose(flat.corr["corr"], cylinders, atol=1e-10)
    assert_allclose(flat.wp["corr"], 2 * cylinders.sum(axis=1), atol=1e-9)


class Smoothed:
    """The multipoles of some pairs at the radii r, once each has been spread by a Gaussian."""

    def __init__(self, pairs, sigma):
        self.pairs, self.sigma = pairs, sigma

    def moments(self, r, lmax):
        edges = numpy.linspace(0, 24, 2401)
        s, r, ell = edges[1:, None] - 0.005, r[:, None, None], numpy.arange(lmax + 1)
        x = r * s / self.sigma**2
        kernel = numpy.exp(-(((r - s) / self.sigma) ** 2) / 2) * ive(ell + 0.5, x) / numpy.sqrt(x)
        return (kernel * self.pairs.moments(edges, lmax)).sum(axis=1)


@SIGHTS
def test_filters_in_closed_form(los):
    r, filters = numpy.array([3, 8, 13.0]), (Gaussian(1.2), Gaussian(1.6))
    xi = measure(window=ThinShell(r), filter=filters, los=los, poles=[0, 1, 2, 4])
    expected = edge_corrected([Smoothed(p, 2) for p in terms(los, 24)], r, list(range(5)))
    for ell in (0, 1, 2, 4):
        off = abs(xi.poles[f"corr_{ell}"] - expected[:, ell])
        print(off, xi.poles[f"corr_{ell}_mesh_error"])
        assert (off < 4 * xi.poles[f"corr_{ell}_mesh_error"]).all() and off.max() < 0.02
    assert abs(expected[:, 2]).max() > 0.5


@pytest.mark.filterwarnings("ignore:cells of")
def test_rings_are_the_limit_of_narrow_bins():
    options = {"los": "midpoint", "data": mocks.survey(300, 150, (6, 12), 4)}
    options["randoms"] = mocks.survey(300_000, None, None, 5)
    rings = measure(window=Ring([4, 9], [2, 10]), Nmesh=100, **options).corr["corr"]
    bins = measure(mode="projected", edges=[3, 5, 8, 10], pimax=12, **options).corr["corr"]
    assert_allclose(rings, (bins[::2, [1, 9]] + bins[::2, [2, 10]]) / 2, rtol=0.05)


def all_sky(count, seed, clustered):
    """A ball around the observer, who is one of its objects, with a density that falls outward."""
    x = mocks.thomas(count // 3, 3, 4, 260, seed) if clustered else mocks.poisson(count, 260, seed)
    x, random = x - 130, numpy.random.default_rng(seed + 100)
    r = numpy.linalg.norm(x, axis=1)
    x = numpy.vstack([x[(r < 130) & (random.random(len(x)) < 1 - r / 200)], [0, 0, 1e-3 * seed]])
    return x, random.uniform(0.5, 1.5, len(x))


def thin(sample):
    """The objects in a shell that is thinner than the bins are long."""
    return tuple(each[abs(numpy.linalg.norm(sample[0], axis=1) - 200) < 30] for each in sample)


SURVEYS = {
    "cone": lambda: (mocks.survey(6000, 3, (4, 8), 1), mocks.survey(200_000, None, None, 2)),
    "all sky": lambda: (all_sky(9000, 0, True), all_sky(100_000, 1, False)),
    "thin": lambda: tuple(map(thin, SURVEYS["cone"]())),
}
MODES = {
    "wedges": {"mode": "2d", "Nmu": 5, "poles": [0, 2, 4]},
    "wp": {"mode": "projected", "pimax": 30},
    "filter": {"mode": "2d", "Nmu": 3, "filter": TopHat(5)},
}
QUICK = [("cone", "wp", "midpoint"), ("all sky", "wedges", "local")]
CASES = [
    pytest.param(*case, marks=[] if case in QUICK else pytest.mark.slow)
    for case in [(a, b, c) for a in SURVEYS for b in MODES for c in ("local", "midpoint")]
]


@pytest.mark.parametrize(("survey", "mode", "los"), CASES)
def test_shells_are_within_the_noise_and_know_their_error(survey, mode, los, monkeypatch):
    data, randoms = SURVEYS[survey]()
    options = {"edges": WIDE, "los": los, **MODES[mode]}
    monkeypatch.setattr("nbodykit_hermes.plan._survey.START", 1e15)
    exact = measure(data, randoms, **options)
    monkeypatch.setattr("nbodykit_hermes.plan._survey.START", -1e11)
    xi = measure(data, randoms, **options)
    assert (exact.attrs["method"], xi.attrs["method"]) == ("direct", "shells")

    DD = Pairs(data[0], data[0], 57, los=None if los == "local" else los, weights=[data[1]] * 2)
    if mode == "wp":
        weight, noise = DD.counts(DD.rp, abs(DD.pi), [WIDE, numpy.arange(31.0)])
    else:
        weight, noise = DD.counts(
            DD.s, abs(DD.mu), [WIDE, numpy.linspace(0, 1, xi.attrs["Nmu"] + 1)]
        )
    off, some = xi.corr["corr"] - exact.corr["corr"], weight > 0
    assert rms((off / (1 + exact.corr["corr"]))[some] * weight[some] / noise[some]) < 0.5
    for table in filter(None, ["corr", xi.poles and "poles", xi.wp and "wp"]):
        ours, theirs = getattr(xi, table), getattr(exact, table)
        names = [name for name in ours.variables if f"{name}_mesh_error" in ours.variables]
        stated = [ours[f"{x}_mesh_error"] ** 2 - theirs[f"{x}_mesh_error"] ** 2 for x in names]
        sigmas = [ours[x] - theirs[x] for x in names] / numpy.sqrt(stated).clip(1e-9)
        print(table, "is off by", rms(sigmas), "of its stated errors")
        assert 0.4 < rms(sigmas) < 1.7


@pytest.mark.filterwarnings("ignore:cells of")
def test_fft_of_the_whole_sky_around_an_observer_on_a_node():
    data, randoms = all_sky(9000, 0, True), all_sky(30_000, 1, False)
    options = {"edges": [8, 14, 20], "poles": [0, 2, 4]}
    exact, xi = (measure(data, randoms, Nmesh=Nmesh, **options) for Nmesh in (None, 96))
    assert (exact.attrs["method"], xi.attrs["method"]) == ("direct", "mesh")
    for name in ("corr_0", "corr_2", "corr_4"):
        assert (abs(xi.poles[name] - exact.poles[name]) < 4 * xi.poles[f"{name}_mesh_error"]).all()


def test_randoms_that_miss_some_data_give_a_warning_and_the_same_estimator(on_shells):
    data, randoms = SURVEYS["cone"]()
    randoms, options = tuple(x[randoms[0][:, 2] < 25] for x in randoms), {"mode": "2d", "Nmu": 2}
    with pytest.warns(UserWarning, match="randoms1 do not cover first"):
        xi, exact = (measure(data, randoms, edges=WIDE, exact_below=x, **options) for x in (1, 48))
    assert xi.attrs["method"] == "shells"
    assert_allclose(xi.corr["corr"], exact.corr["corr"], atol=0.02, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("shifted", [False, True])
def test_jackknife_of_a_cross_correlation_on_shells(shifted, on_shells):
    (data, randoms), second = SURVEYS["cone"](), catalog(mocks.survey(6000, 3, (4, 8), 7))
    options = {"edges": WIDE, "poles": [0, 1, 2], "jackknife": 4, "second": second}
    if shifted:
        options["shifted1"] = catalog((randoms[0] + 2 * numpy.sin(randoms[0] / 9), randoms[1]))
    xi, exact = (measure(data, randoms, exact_below=x, **options) for x in (None, 48))
    assert xi.attrs["method"] == "shells"
    for name in ("corr_0", "corr_1", "corr_2"):
        off = xi.jackknife_poles[name] - exact.jackknife_poles[name]
        assert rms(off / xi.poles[f"{name}_mesh_error"].clip(1e-9)) < 2


def test_jackknife_leaves_out_the_pairs_of_each_region_s_objects():
    xi = measure(mode="2d", Nmu=2, edges=EDGES, los="midpoint", jackknife=2)
    plain = measure(mode="2d", Nmu=2, edges=EDGES, los="midpoint")
    assert_allclose(xi.corr["corr"], plain.corr["corr"], atol=1e-12)
    fixed = {"mode": "2d", "Nmu": 1, "edges": EDGES, "jackknife": 2, "exact_below": 20}
    fixed = measure(los=(0, 0, 1), Nmesh=xi.attrs["Nmesh"], BoxSize=xi.attrs["BoxSize"], **fixed)
    # The mean of the wedges, which are about equally full, is the plain bin.
    assert_allclose(
        xi.jackknife["corr"].mean(-1)[:, 2:], fixed.jackknife["corr"][:, 2:, 0], atol=0.03
    )


@pytest.mark.filterwarnings("ignore:cells of")
@pytest.mark.parametrize(
    "engine", ["mesh", "ready mesh", "direct", pytest.param("shells", marks=pytest.mark.slow)]
)
def test_randoms_are_worked_on_once_and_never_when_they_have_changed(engine, monkeypatch):
    if engine == "shells":
        monkeypatch.setattr("nbodykit_hermes.plan._survey.START", -1e11)
    options = {"edges": WIDE[2:8], **({"Nmesh": 32} if "mesh" in engine else {"poles": [0, 2]})}
    calls, position = [], RANDOMS[0]
    for kind, name in (MeshPairs, "_correlate"), (PairCounter, "_count"), (ShellMesh, "project"):
        real = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *x, real=real: calls.append(1) or real(*x))

    def run(data, randoms, forget=False, **changes):
        calls.clear()
        if forget:
            _reuse._entries.clear()
        xi = measure(data, randoms, **{**options, **changes})
        assert xi.attrs["method"] in engine
        return xi.corr["corr"], len(calls)

    randoms, (first, second) = catalog(RANDOMS), (tuple(x[:100] for x in y) for y in (DATA, OTHER))
    if engine == "ready mesh":
        randoms = DaubechiesMesh(randoms, 32, padding=28)
    monkeypatch.setattr("nbodykit_hermes.plan._inputs.check_cover", lambda *_: None)
    alone, all_calls = run(second, randoms, forget=True)
    run(first, randoms, forget=True)
    again, fewer_calls = run(second, randoms)
    assert_array_equal(again, alone)
    assert fewer_calls < all_calls
    if engine == "ready mesh":
        return

    randoms._source["Weight"][7] *= 1 + 1e-6  # in place, behind nbodykit's back
    changed = run(second, randoms)
    assert changed[1] == all_calls and (changed[0] != alone).any()
    randoms["Position"] = position[::-1].copy()
    assert run(second, randoms)[1] == all_calls
    for changes in {"edges": WIDE[2:8] - 1e-9}, {"los": "midpoint", "wavelet": "db3"}:
        assert_array_equal(*(run(second, randoms, x, **changes)[0] for x in (False, True)))


@pytest.mark.parametrize("jackknife", [None, 3])
def test_a_pencil_beam_keeps_its_line_of_sight(jackknife):
    """Its box is thinner than the coarse cells' margin would be."""
    random, low, high = numpy.random.default_rng(0), [500, -20, -20], [3500, 20, 20]
    randoms, data = random.uniform(low, high, (8000, 3)), random.uniform(low, high, (400, 3))
    data = data.repeat(5, axis=0) + random.normal(0, [4, 0.5, 0.5], (2000, 3))
    data, edges = data[((data > low) & (data < high)).all(axis=1)], numpy.array([1, 2, 4, 8.0])
    options = {"mode": "projected", "edges": edges, "pimax": 12, "jackknife": jackknife}
    xi = measure(*((x, 1 + 0 * x[:, 0]) for x in (data, randoms)), los="midpoint", **options)
    ends = [(a, b) for a in (data, randoms) for b in (data, randoms)]
    pairs = [Pairs(a, b, 15, los="midpoint") for a, b in ends]
    expected = ratio(p.counts(p.rp, abs(p.pi), [edges, numpy.arange(13.0)])[0] for p in pairs)
    assert_allclose(xi.corr["corr"], expected, atol=1e-9)


@pytest.mark.parametrize("size", [0.4, 2.5])
def test_shells_are_within_the_noise_where_xi_is_large(size, on_shells):
    """An error in RR is multiplied by xi, which is in the hundreds here."""
    data = mocks.survey(100, 40, (size, 2 * size), 1)
    randoms, edges = mocks.survey(150_000, None, None, 2), numpy.geomspace(0.5, 60, 13)
    options = {"mode": "2d", "Nmu": 2, "edges": edges, "los": "midpoint"}
    xi, exact = (measure(data, randoms, exact_below=x, **options) for x in (None, edges[8]))
    assert xi.attrs["method"] == "shells" and exact.corr["corr"].max() > 30
    DD = Pairs(data[0], data[0], edges[8], los="midpoint", weights=[data[1]] * 2)
    weight, noise = DD.counts(DD.s, abs(DD.mu), [edges[:9], [0, 0.5, 1]])
    off, some = (xi.corr["corr"] - exact.corr["corr"])[:8], weight > 0
    assert rms((off / (1 + exact.corr["corr"][:8]))[some] * weight[some] / noise[some]) < 0.5
    assert (abs(off) < 4 * xi.corr["corr_mesh_error"][:8] + 1e-9).all()


@pytest.mark.filterwarnings("ignore:cells of")
def test_a_copy_of_the_randoms_is_the_same_randoms():
    options = {"second": catalog(OTHER), "edges": EDGES, "Nmesh": 48}
    shared, copied = (measure(randoms2=x, **options) for x in (None, catalog(RANDOMS)))
    assert_array_equal(copied.corr["corr"], shared.corr["corr"])
    with pytest.warns(UserWarning, match="randoms have objects in common"):
        measure(randoms2=catalog(tuple(x[::2] for x in RANDOMS)), **options)


def test_blurred_bins_have_no_gaussian_covariance():
    xi = measure(window=ThinShell([10, 20]), poles=[0, 2], los="midpoint")
    with pytest.raises(ValueError, match="bins of no width"):
        xi.gaussian_cov(mocks.wiggly_power)


def test_several_ranks_give_what_one_does(launched, tmp_path):
    expected = survey_job.run(tmp_path)
    for found in launched("3 ranks", "survey_job:run").values:
        for name, values in expected.items():
            assert_allclose(found[name], values, atol=2e-5, err_msg=name)
