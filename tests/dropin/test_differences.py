"""Where the drop-ins are right and nbodykit is not. job.py runs some on several ranks."""

import functools
import os
import subprocess
import sys
import warnings
from contextlib import contextmanager

import numpy
import pytest
from astropy import cosmology as astropy_cosmology
from astropy import units
from astropy.cosmology.units import littleh, redshift
from nbodykit import algorithms
from nbodykit.cosmology import WMAP9, Planck15
from nbodykit.source.catalog import ArrayCatalog
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad

from nbodykit_hermes import FilteredCorrelation, TopHat, TriSphere3PCF, dropin
from tests import mocks, ranks

BOX, EDGES = 100.0, numpy.array([0.5, 3, 6, 12.0])
pytestmark = pytest.mark.filterwarnings("ignore:without randoms")


def weights(count, seed):
    return numpy.random.default_rng(seed).uniform(0.5, 1.5, count)


def in_box(x, seed=0):
    return mocks.catalog(x, BOX, Weight=weights(len(x), seed))


def patch(count, seed):
    """RA, DEC and redshift."""
    return numpy.random.default_rng(seed).uniform([10, 0, 0.03], [30, 20, 0.06], (count, 3)).T


def on_sky(ra, dec, z, seed=0):
    columns = {"RA": ra, "DEC": dec, "Redshift": z, "Weight": weights(len(z), seed)}
    return mocks.catalog(numpy.zeros((len(z), 3)), 1, **columns)


def cartesian(ra, dec, distance):
    ra, dec = numpy.radians([ra, dec])
    directions = numpy.cos(dec) * numpy.cos(ra), numpy.cos(dec) * numpy.sin(ra), numpy.sin(dec)
    return (distance * numpy.array(directions)).T


def assert_counts(table, s, los, w1, w2):
    """Compare with a histogram of the separations `s` of all pairs."""
    r = numpy.linalg.norm(s, axis=-1)
    mu = abs((s * los).sum(axis=-1)) / (r * numpy.linalg.norm(los, axis=-1)).clip(1e-30)
    bins = EDGES, table.edges.get("mu", [0, 1])
    n, w, total = (
        numpy.histogram2d(r.ravel(), mu.ravel().clip(0, 1), bins, weights=x.ravel())[0]
        for x in (numpy.ones_like(r), numpy.outer(w1, w2), r)
    )
    assert_array_equal(table["npairs"], n.squeeze())
    assert_allclose(table["wnpairs"], w.squeeze(), 1e-9)
    assert_allclose(table["r"] * table["npairs"], total.squeeze(), 1e-8)


@contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "R1R2")
        yield


@pytest.mark.parametrize(("axis", "cross"), [(0, False), (1, True), (2, False), (2, True)])
def test_pairs_along_the_line_of_sight_of_a_box(axis, cross):
    hosts, los = mocks.poisson(300, BOX, axis), numpy.eye(3)[axis]
    moved = (hosts + numpy.outer(8 * weights(300, 5) - 3, los)) % BOX
    x, y = (hosts, moved) if cross else [numpy.r_[hosts, moved]] * 2
    second = in_box(y, 1) if cross else None
    result = dropin.SimulationBox2PCF("2d", in_box(x), EDGES, Nmu=3, los=axis, data2=second)
    s = (x[:, None] - y + BOX / 2) % BOX - BOX / 2
    assert_counts(result.D1D2, s, los, weights(len(x), 0), weights(len(y), int(cross)))


def test_aligned_pairs_inside_the_split(monkeypatch):
    """With a mesh for the outer bins, one rank counts each pair only once."""
    monkeypatch.setattr("nbodykit_hermes.plan._split.PAIR", 1e6)
    hosts = mocks.poisson(400, BOX, 1)
    x = numpy.r_[hosts, (hosts + numpy.array([0, 0, 2])) % BOX]
    edges = numpy.append(EDGES, [20, 30, 40])
    wedges, shells = (
        dropin.SimulationBox2PCF(mode, in_box(x), edges, Nmu=Nmu).D1D2["wnpairs"][0]
        for mode, Nmu in (("2d", 2), ("1d", None))
    )
    assert shells > 700
    assert wedges.sum() == pytest.approx(shells, rel=1e-9)


@pytest.mark.parametrize(("Nmu", "cross"), [(None, False), (4, False), (4, True)])
def test_pairs_along_the_line_of_sight_of_a_survey(Nmu, cross):
    hosts = patch(200, 1)
    moved = hosts + numpy.outer([0, 0, 0.002], weights(200, 2))
    one, two = (hosts, moved) if cross else [numpy.c_[hosts, moved]] * 2
    options = {"Nmu": Nmu, "data2": on_sky(*two, 1) if cross else None}
    sources = on_sky(*one), on_sky(*patch(1500, 3))
    result = dropin.SurveyData2PCF("2d" if Nmu else "1d", *sources, EDGES, Planck15, **options)
    x, y = (cartesian(ra, dec, Planck15.comoving_distance(z)) for ra, dec, z in (one, two))
    w1, w2 = weights(len(x), 0), weights(len(y), int(cross))
    assert_counts(result.D1D2, x[:, None] - y, x[:, None] + y, w1, w2)


@pytest.mark.parametrize(("corner", "cross"), [(0, False), (-BOX / 2, True)])
def test_wide_angles(corner, cross):
    edges, x, y = (
        numpy.array([5.0, 30, 60, 120, 180]),
        *mocks.poisson(2000, BOX, 1).reshape(2, -1, 3),
    )
    first, second = (mocks.catalog(each + corner, BOX) for each in (x, y))
    result = dropin.SimulationBox2PCF("angular", first, edges, data2=second if cross else None)
    a, b = (
        each[numpy.linalg.norm(each, axis=1) < 50] for each in (x - 50, (y if cross else x) - 50)
    )
    a, b = (each / numpy.linalg.norm(each, axis=1, keepdims=True) for each in (a, b))
    DD = numpy.histogram(numpy.degrees(numpy.arccos((a @ b.T).clip(-1, 1))), edges)[0]
    RR = len(a) * len(b) * -numpy.diff(numpy.cos(numpy.radians(edges))) / 2
    assert_allclose(result.R1R2["npairs"], RR)
    assert_allclose(result.corr["corr"], DD / RR - 1, atol=1e-12)
    assert abs(result.corr["corr"]).max() < 0.05
    with pytest.raises(ValueError, match="no angle exceeds 180"):
        dropin.SimulationBox2PCF("angular", first, [90, 200])


def reloaded(counts, folder):
    counts.save(path := str(folder / "RR.json"))
    return type(counts).load(path)


@functools.cache
def survey_counted_anew(dtype):
    """The arguments of a measurement, and nbodykit's xi for them."""
    sources = on_sky(*patch(500, 1)), on_sky(*patch(3000, 2).astype(dtype))
    arguments = "1d", *sources, EDGES, Planck15
    return arguments, algorithms.SurveyData2PCF(*arguments).corr["corr"]


@pytest.mark.filterwarnings("ignore:\\s*Be aware that small angular pair separations")
@pytest.mark.parametrize(
    ("fault", "dtype"),
    [(fault, "f8") for fault in (None, "cosmology", "size", "shuffled")]
    + [(fault, "f4") for fault in (None, "objects")],
)
def test_random_pairs_of_a_survey(fault, dtype, tmp_path):
    sky = patch(3100 if fault == "size" else 3000, 3 if fault == "objects" else 2)
    counted = on_sky(*sky.astype(dtype))
    if fault == "shuffled":
        counted["Weight"] = counted["Weight"][::-1]
    cosmo = WMAP9 if fault == "cosmology" else Planck15
    RR = reloaded(algorithms.SurveyDataPairCount("1d", counted, EDGES, cosmo), tmp_path)
    arguments, expected = survey_counted_anew(dtype)
    with pytest.warns(UserWarning, match="counted again") if fault else quiet():
        result = dropin.SurveyData2PCF(*arguments, R1R2=RR)
    assert (result.R1R2 is RR.pairs) == (fault is None)
    assert_allclose(result.corr["corr"], expected, atol=1e-9 if dtype == "f8" else 0.01)


@pytest.mark.parametrize("change", [{}, {"los": "x"}, {"periodic": False}, {"weight": "Value"}])
def test_random_pairs_of_a_box(change):
    data, randoms = in_box(mocks.poisson(500, BOX, 1)), in_box(mocks.poisson(3000, BOX, 2))
    RR = algorithms.SimulationBoxPairCount("2d", randoms, EDGES, Nmu=2, **change)
    options = {"Nmu": 2, "randoms1": randoms}
    with pytest.warns(UserWarning, match="counted again") if change else quiet():
        result = dropin.SimulationBox2PCF("2d", data, EDGES, R1R2=RR, **options)
    assert (result.R1R2 is RR.pairs) == (not change)
    expected = algorithms.SimulationBox2PCF("2d", data, EDGES, **options)
    assert_allclose(result.corr["corr"], expected.corr["corr"], atol=1e-9)


@pytest.mark.parametrize("mode", ["projected", "angular"])
def test_survey_with_units(mode):
    def with_units(ra, dec, z):
        cat = on_sky((ra * units.deg).to("rad"), dec, z * redshift)
        cat["DEC"] = (numpy.array_split(dec, cat.comm.size)[cat.comm.rank] * units.deg).to("arcmin")
        return cat

    skies = patch(300, 1), patch(1000, 2)
    plain, given = {"edges": EDGES / 4}, {"edges": EDGES * 15 * units.arcmin}
    if mode == "projected":
        plain = {"edges": EDGES, "pimax": 4.5}
        given = {"edges": EDGES / Planck15.h * units.Mpc, "pimax": 4500 * units.kpc / littleh}
    ours = dropin.SurveyData2PCF(mode, *(with_units(*x) for x in skies), cosmo=Planck15, **given)
    theirs = algorithms.SurveyData2PCF(mode, *(on_sky(*x) for x in skies), cosmo=Planck15, **plain)
    assert_allclose(ours.corr["corr"], theirs.corr["corr"], atol=1e-9)
    assert_allclose(ours.attrs["edges"], plain["edges"])


@pytest.mark.parametrize("h", [1, littleh])
def test_box_with_units(h):
    kpc = units.kpc / h
    x, y = mocks.thomas(60, 10, 4, BOX, 1), mocks.poisson(500, BOX, 2)
    plain = mocks.catalog(x, BOX), mocks.catalog(y, BOX)
    first, second = mocks.catalog(x * units.Mpc / h, BOX), mocks.catalog(y * 1e3 * kpc, 1e3 * BOX)
    first.attrs["BoxSize"] = 0.1 * units.Gpc / h
    edges = EDGES * 1e3 * kpc
    ours = dropin.SimulationBox2PCF("1d", first, edges, data2=second)
    theirs = algorithms.SimulationBox2PCF("1d", plain[0], EDGES, data2=plain[1])
    assert_allclose(ours.corr["corr"], theirs.corr["corr"], atol=1e-9)
    ours = dropin.SimulationBox3PCF(first, [0], edges)
    for table in (ours.poles, ours.run()):
        assert_allclose(
            table["corr_0"], dropin.SimulationBox3PCF(plain[0], [0], EDGES).poles["corr_0"]
        )
    bins = {"dr": 10, "rmin": 20, "rmax": 45}
    given = {name: 1e3 * value * kpc for name, value in bins.items()}
    ours = dropin.FFTCorr(first, "1d", 32, second=second, **given)
    expected = dropin.FFTCorr(plain[0], "1d", 32, second=plain[1], **bins)
    assert_allclose(ours.corr["corr"], expected.corr["corr"], atol=1e-5)


def test_units_without_a_meaning_are_refused():
    cat, (ra, dec, z) = in_box(mocks.poisson(300, BOX, 1)), patch(300, 1)
    cz = on_sky(ra, dec, z * 3e5 * units.km / units.s)
    in_Mpc, per_h = (
        mocks.catalog(mocks.poisson(300, BOX, 1) * units.Mpc / h, BOX) for h in (1, littleh)
    )
    for call in (
        lambda: dropin.SimulationBox2PCF("1d", cat, EDGES * units.Mpc),
        lambda: dropin.SimulationBox2PCF("1d", in_Mpc, EDGES, data2=per_h),
        lambda: dropin.SimulationBox2PCF("1d", in_Mpc, EDGES * units.deg),
        lambda: dropin.SurveyData2PCF("1d", cz, on_sky(ra, dec, z), EDGES, Planck15),
        lambda: FilteredCorrelation(cat, edges=EDGES * units.kpc),
        lambda: FilteredCorrelation(cat, edges=EDGES, BoxSize=0.1 * units.Gpc),
        lambda: TopHat([5 * units.Mpc]),
    ):
        with pytest.raises(TypeError, match="has the unit"):
            call()


def test_opening_angles_with_units():
    cat, theta = in_box(mocks.thomas(30, 10, 4, BOX, 1)), [1, 2] * units.deg
    result = TriSphere3PCF(cat, 15, 25, theta=theta, filter=TopHat(4), spheres=2, method="direct")
    assert_allclose(result.corr["theta"], numpy.radians([1, 2]))


def test_astropy_cosmology(tmp_path):
    sky, cosmo = patch(300, 1), astropy_cosmology.FlatLambdaCDM(H0=60, Om0=0.4)
    result = dropin.SurveyData2PCF("1d", on_sky(*sky), on_sky(*patch(1000, 2)), EDGES, cosmo)
    integrals = [quad(lambda z: (0.4 * (1 + z) ** 3 + 0.6) ** -0.5, 0, end)[0] for end in sky[2]]
    x, w = cartesian(*sky[:2], 2997.92458 * numpy.array(integrals)), weights(300, 0)
    assert_counts(result.D1D2, x[:, None] - x, x[:, None] + x, w, w)
    result.save(path := str(tmp_path / "xi.json"))
    assert "Om0=0.4" in algorithms.SurveyData2PCF.load(path).attrs["cosmo"]


@pytest.mark.parametrize("cross", [False, True])
def test_columns_that_a_subclass_paints(cross):
    class Massive(ArrayCatalog):
        def to_mesh(self, *arguments, **options):
            columns = {"position": "Moved", "weight": "Mass", "selection": "Kept"}
            return super().to_mesh(*arguments, **options, **columns)

    x = mocks.thomas(100, 20, 6, BOX, 1)
    mass = weights(len(x), 1) ** 3
    cat = mocks.catalog(mocks.poisson(len(x), BOX, 2), BOX, Moved=x, Mass=mass, Kept=mass > 0.5)
    cat = Massive(cat._source, **cat.attrs)
    painted = mocks.catalog(x[mass > 0.5], BOX, Weight=mass[mass > 0.5])
    second = mocks.catalog(x[::2] + 1, BOX) if cross else None
    ours = dropin.FFTCorr(cat, "1d", 32, second=second, dr=8, rmin=12, rmax=40)
    expected = FilteredCorrelation(painted, Nmesh=32, second=second, edges=[12, 20, 28, 36])
    assert_allclose(ours.corr["corr"], expected.corr["corr"], atol=1e-5)
    assert ours.attrs["N1"] == painted.csize


@pytest.mark.filterwarnings("ignore::nbodykit_hermes.ResolutionWarning")
@pytest.mark.parametrize("Nmu", [3, 40])
def test_modes_as_weights(Nmu):
    cat = mocks.catalog(mocks.stretched(100, 20, (3, 8), BOX, 1), BOX)
    result = dropin.FFTCorr(cat, "2d", 16, Nmu=Nmu, poles=[0, 2])
    modes = result.corr["modes"]
    assert_array_equal(modes.sum(axis=1), result.poles["modes"])
    mean = numpy.average(result.corr["corr"], axis=1, weights=modes)
    assert_allclose(mean, result.poles["corr_0"], atol=1e-9)
    half_shells = 2 * numpy.pi / 3 * numpy.diff(numpy.arange(9) ** 3)
    assert_allclose(result.poles["modes"], half_shells, atol=Nmu, rtol=0)


@pytest.mark.filterwarnings("ignore::nbodykit_hermes.ResolutionWarning")
@pytest.mark.parametrize(("rmin", "empty"), [(-2, 0), (-5, 0), (-10, 1), (-25, 2)])
def test_negative_rmin(rmin, empty):
    cat = mocks.catalog(mocks.thomas(100, 20, 6, BOX, 1), BOX)
    result = dropin.FFTCorr(cat, "2d", 32, Nmu=2, dr=10, rmin=rmin, rmax=45, poles=[0])
    edges = numpy.arange(rmin, 45, 10)
    assert_array_equal(result.corr.edges["r"], edges)
    expected = FilteredCorrelation(cat, "2d", 32, Nmu=2, poles=[0], edges=edges[empty:].clip(0))
    assert_allclose(result.corr["corr"][empty:], expected.corr["corr"], atol=1e-6)
    assert_allclose(result.poles["corr_0"][empty:], expected.poles["corr_0"], atol=1e-6)
    assert numpy.isnan(result.corr["corr"][:empty]).all()
    assert not result.poles["modes"][:empty].any()
    if not empty:
        theirs = algorithms.FFTCorr(cat, "2d", 32, Nmu=2, dr=10, rmin=rmin, rmax=45)
        assert_allclose(result.corr["corr"][1:], theirs.corr["corr"][1:], rtol=0.15, atol=0.01)


def test_fftcorr_run_again():
    """As in nbodykit, it keeps the columns that it had, and takes up changes to attrs."""
    x = mocks.thomas(100, 20, 6, BOX, 1)
    result = dropin.FFTCorr(cat := in_box(x), "1d", 32, dr=10, rmin=15, rmax=50)
    cat["Position"] = mocks.poisson(len(x), BOX, 2)
    corr, poles = result.run()
    assert poles is None
    assert_allclose(corr["corr"], result.corr["corr"], atol=1e-6)
    assert corr.attrs["shotnoise"] == pytest.approx(result.attrs["shotnoise"])
    result.attrs.update(rmin=25)
    assert_allclose(result.run()[0]["corr"], corr["corr"][1:], atol=1e-6)


@pytest.mark.parametrize("kind", ["natural", "angular", "randoms", "R1R2", "survey"])
def test_pair_counts_run_again(kind):
    data, randoms = in_box(mocks.poisson(500, BOX, 1)), in_box(mocks.poisson(2000, BOX, 2))
    options = {"randoms1": randoms} if kind in ("randoms", "R1R2") else {}
    if kind == "R1R2":
        options["R1R2"] = algorithms.SimulationBoxPairCount("1d", randoms, EDGES)
    if kind == "survey":
        data, randoms = on_sky(*patch(500, 1)), on_sky(*patch(1000, 2))

    def measure():
        if kind == "survey":
            return dropin.SurveyData2PCF("1d", data, randoms, EDGES, Planck15)
        return dropin.SimulationBox2PCF(kind if kind == "angular" else "1d", data, EDGES, **options)

    result = measure()
    before = result.corr["corr"].copy()
    data["Weight"] = weights(500, 9)
    assert result.run() is None
    assert_allclose(result.corr["corr"], measure().corr["corr"], atol=1e-12)
    assert abs(result.corr["corr"] - before).max() > 1e-3
    assert kind != "R1R2" or result.R1R2 is options["R1R2"].pairs


FORKING = """
import multiprocessing, warnings, numpy
import nbodykit_hermes as hermes
from nbodykit_hermes import dropin
from tests import mocks
warnings.simplefilter("ignore")
def measure(seed):
    cat, edges = mocks.catalog(mocks.thomas(100, 10, 4, 100, seed), 100), numpy.array([1, 9, 20.0])
    sides = {"r12": 20, "r13": 25, "filter": hermes.TopHat(8), "spheres": 2}
    return numpy.concatenate([
        dropin.SimulationBox2PCF("1d", cat, edges, nthreads=2).corr["corr"],
        dropin.SimulationBox2PCF("angular", cat, edges, nthreads=2).corr["corr"],
        dropin.SimulationBox3PCF(cat, [0], edges).poles["corr_0"][0],
        hermes.FilteredCorrelation(cat, Nmesh=32, edges=edges, exact_below=9).corr["corr"],
        hermes.TriSphere3PCF(cat, Nmesh=32, theta=3, **sides).corr["zeta"],
    ])
first = measure(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    numpy.testing.assert_allclose(pool.apply_async(measure, [0]).get(60), first, 1e-5)
"""


def test_forked_pool(monkeypatch):
    for name in [name for name in os.environ if name.startswith(("OMPI_", "PMIX_", "ORTE_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    command = [sys.executable, "-c", FORKING]
    process = subprocess.run(
        command, cwd=ranks.ROOT, env=os.environ, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr


def on_several_ranks():
    """The cases whose steps communicate."""
    test_pairs_along_the_line_of_sight_of_a_box(1, True)
    test_pairs_along_the_line_of_sight_of_a_survey(4, False)
    test_wide_angles(0, False)
    test_random_pairs_of_a_box({})
    test_random_pairs_of_a_box({"weight": "Value"})
    test_survey_with_units("angular")
    test_box_with_units(littleh)
    test_columns_that_a_subclass_paints(True)
