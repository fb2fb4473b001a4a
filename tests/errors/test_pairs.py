"""The mesh's error in xi, the warning that follows from it, and singular edge corrections."""

import functools
import re
import warnings

import numpy
import pytest
from Corrfunc.theory import DD
from nbodykit.source.catalog import ArrayCatalog
from numpy.testing import assert_allclose

from nbodykit_hermes import Ensemble, FilteredCorrelation, ResolutionWarning, dropin
from tests import mocks
from tests.reference.pairs import Pairs, rms

BOX, NMESH, CELL = 150.0, 50, 3.0
STEPS = numpy.arange(61) * CELL / 3
CATALOGS = {
    "poisson": lambda: mocks.poisson(12000, BOX, 1),
    "halos": lambda: mocks.thomas(3000, 4, 4, BOX, 2),
    # Clusters of every size make a power law, as in N-body matter.
    "matter": lambda: numpy.vstack(
        [mocks.thomas(1500 // 3**n, 2 * 3**n, 0.4 * 2**n, BOX, n) for n in range(5)]
    ),
    "compact": lambda: mocks.thomas(600, 20, 0.15, BOX, 3),
    "lattice": lambda: mocks.near_lattice(23, BOX, 4),
}


@functools.cache
def counted(name):
    """A catalog's positions, and its ordered pairs within each of the STEPS."""
    x = CATALOGS[name]()
    pairs = DD(True, 1, STEPS.clip(1e-9), *x.T.copy(), boxsize=BOX)["npairs"].astype(int)
    return x, numpy.append(0, pairs.cumsum())


def exact_xi(name, steps):
    """xi between some of the STEPS, and its Poisson error."""
    x, within = counted(name)
    pairs = numpy.diff(within[steps])
    uniform = len(x) * (len(x) - 1) / BOX**3 * 4 * numpy.pi / 3 * numpy.diff(STEPS[steps] ** 3)
    return pairs / uniform - 1, numpy.sqrt(2 * pairs.clip(1)) / uniform


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResolutionWarning)
        return FilteredCorrelation(*arguments, **options)


@pytest.mark.parametrize("name", CATALOGS)
@pytest.mark.parametrize(("first", "width"), [(0, 1), (3, 3), (12, 2), (1, 12)])
def test_estimate_against_the_true_error(name, first, width):
    steps = numpy.arange(first, len(STEPS), width)
    xi = quietly(mocks.catalog(counted(name)[0], BOX), Nmesh=NMESH, edges=STEPS[steps]).corr
    true = xi["corr"] - exact_xi(name, steps)[0]
    assert 1 / 3 < rms(xi["corr_mesh_error"]) / rms(true) < 3


def test_estimate_for_wedges_multipoles_and_wp():
    x, edges = mocks.stretched(500, 8, (1, 5), BOX, 5), numpy.arange(3, 34, 3.0)
    cat, pairs = mocks.catalog(x, BOX), Pairs(x, x, 36, BOX)
    wedges = quietly(cat, "2d", NMESH, edges=edges, Nmu=4, poles=[2])
    rings = quietly(cat, "projected", NMESH, edges=edges, pimax=12)
    for table, column, exact in [
        (wedges.corr, "corr", pairs.wedges(edges, 4)[0]),
        (wedges.poles, "corr_2", pairs.poles(edges, 2)[0][:, 2]),
        (rings.corr, "corr", pairs.cylinders(edges, numpy.arange(13.0))[0]),
        (rings.wp, "corr", 24 * pairs.cylinders(edges, numpy.array([0, 12.0]))[0][:, 0]),
    ]:
        assert 1 / 3 < rms(table[f"{column}_mesh_error"]) / rms(table[column] - exact) < 3


def test_counted_bins_have_no_error_and_an_ordinary_mesh_an_unknown_one():
    cat, edges = mocks.catalog(counted("halos")[0], BOX), [1, 6, 12, 24, 36]
    error = quietly(cat, Nmesh=NMESH, edges=edges, exact_below=12).corr["corr_mesh_error"]
    assert (error[:2] == 0).all() and (error[2:] > 0).all()
    ordinary = FilteredCorrelation(cat.to_mesh(NMESH), edges=edges[2:])
    assert numpy.isnan(ordinary.corr["corr_mesh_error"]).all()


def test_mesh_error_of_an_ensemble_does_not_average_away():
    cats = (mocks.catalog(mocks.thomas(300, 10, 1, BOX, seed), BOX) for seed in range(3))
    results = [quietly(each, Nmesh=32, edges=[3, 6]) for each in cats]
    errors = [each.corr["corr_mesh_error"][0] for each in results]
    assert min(errors) < Ensemble(results).mean["corr_mesh_error"][0] < max(errors)


@pytest.mark.parametrize(("name", "first"), [("matter", 6), ("halos", 3), ("lattice", 24)])
def test_warning_names_settings_that_will_do(name, first):
    steps = numpy.arange(first, 37, 6)
    cat, (expected, noise) = mocks.catalog(counted(name)[0], BOX), exact_xi(name, steps)
    tolerance = numpy.maximum(noise, 0.01 * abs(expected))
    with pytest.warns(ResolutionWarning) as caught:
        coarse = FilteredCorrelation(cat, Nmesh=24, edges=STEPS[steps])
    assert (abs(coarse.corr["corr"] - expected) > tolerance).any()
    assert caught[0].filename == __file__
    cures = dict(re.findall(r"(Nmesh|exact_below)=([\d.]*\d)", str(caught[0].message)))
    assert len(cures) == 2
    for option, value in cures.items():  # a warning is an error here
        options = {"Nmesh": 24, option: int(value) if option == "Nmesh" else float(value)}
        cured = FilteredCorrelation(cat, edges=STEPS[steps], **options)
        assert rms((cured.corr["corr"] - expected) / tolerance) < 1


def test_poisson_points_draw_no_warning_in_the_narrowest_bins():
    """The mesh only smooths their noise, so its error stays under that noise."""
    steps = numpy.arange(0, 31)
    cat, (expected, noise) = mocks.catalog(counted("poisson")[0], BOX), exact_xi("poisson", steps)
    xi = FilteredCorrelation(cat, Nmesh=NMESH, edges=STEPS[steps])
    assert rms((xi.corr["corr"] - expected) / noise) < 1.2


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=pytest.mark.slow) if x == "compact" else x for x in CATALOGS]
)
def test_dropin_is_within_the_noise_however_cheap_the_mesh(name, monkeypatch):
    monkeypatch.setattr("nbodykit_hermes.plan._split.PAIR", 300)
    steps, (x, within) = numpy.arange(1, 61, 5), counted(name)
    ours = dropin.SimulationBox2PCF("1d", mocks.catalog(x, BOX), STEPS[steps]).D1D2["npairs"]
    pairs = numpy.diff(within[steps])
    error = rms((ours - pairs.astype(float)) / numpy.sqrt(2 * pairs.clip(1)))
    assert error < 0.7
    assert error > 0 or name in ("compact", "lattice")  # the others do use a mesh


def shell(count, random):
    """Uniform points between 300 and 330 from the origin, within 0.5 radians of the z axis."""
    r, z = numpy.cbrt(random.uniform(300**3, 330**3, count)), random.uniform(0.88, 1, count)
    phi, across = random.uniform(0, 2 * numpy.pi, count), numpy.sqrt(1 - z * z)
    return r[:, None] * numpy.c_[across * numpy.cos(phi), across * numpy.sin(phi), z]


def slab(count, random):
    return random.random((count, 3)) * [260, 260, 30]


@pytest.mark.parametrize(("shape", "los"), [(shell, "local"), (slab, [0, 0, 1])])
def test_thin_survey_gives_only_the_multipoles_that_it_determines(shape, los):
    random, edges = numpy.random.default_rng(6), numpy.array([16, 22, 28, 45, 60.0])
    data, randoms = (ArrayCatalog({"Position": shape(n, random)}) for n in (8000, 60000))
    options = {"randoms1": randoms, "periodic": False, "los": los, "Nmesh": 96}
    with pytest.warns(UserWarning, match=r"the multipoles \[0, 2, 4\] are NaN"):
        xi = quietly(data, edges=edges, poles=[0, 2, 4], **options)
    for ell in (0, 2, 4):
        # The Poisson noise of the monopole in the first two bins is under 0.003.
        assert_allclose(xi.poles[f"corr_{ell}"][:2], 0, atol=0.01 * (2 * ell + 1) ** 0.5)
        assert numpy.isnan(xi.poles[f"corr_{ell}"][3])
    assert_allclose(xi.corr["corr"], 0, atol=0.01)
