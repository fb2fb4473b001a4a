"""Multipole3PCF against sums over triplets, and against catalogs whose answer is known."""

import logging
import pickle
from pathlib import Path

import numpy
import pytest
from nbodykit.source.catalog import ArrayCatalog
from numpy.testing import assert_allclose, assert_array_equal

from nbodykit_hermes import (
    Cylinder,
    Ensemble,
    GaussianShell,
    Multipole3PCF,
    ResolutionWarning,
    Sphere,
    ThinShell,
    theory,
)
from nbodykit_hermes.errors import _multipoles as errors
from nbodykit_hermes.estimators._multipoles import measured_poles
from nbodykit_hermes.multipoles import _pair_split
from nbodykit_hermes.plan import _multipoles as planning
from tests import mocks
from tests.reference import multipoles as reference
from tests.reference.pairs import amplitude, rms
from tests.reference.triplets import Sample

BOX, EDGES = 64.0, [3, 9, 15]
POLES = [(2, 0, 2), (0, 0, 0), (3, 3, 0), (1, 3, 2), (2, 1, 1)]
FEW = [(0, 0, 0), (1, 1, 0), (2, 0, 2)]


def small(seed, parents=12, offset=0):
    """A catalog with weights and marks, and the same for the reference."""
    position = mocks.thomas(parents, 8, 4, BOX, seed) + offset
    weight, value = numpy.random.default_rng(seed).uniform(0.3, 2, (2, len(position)))
    return mocks.catalog(position, BOX, Weight=weight, Value=value), Sample(position, weight, value)


def uniform(count, seed, offset=0):
    position = mocks.poisson(count, BOX, seed) + offset
    return mocks.catalog(position, BOX), Sample(position)


def assert_same(ours, expected, tolerance=1e-6):
    assert_allclose(ours, expected, rtol=0, atol=tolerance * abs(expected).max())


def poisson_sigma(count, box, edges, poles):
    in_bin = count / box**3 * 4 / 3 * numpy.pi * numpy.diff(numpy.power(edges, 3.0))
    return numpy.sqrt(reference.norms(poles) / (count * numpy.outer(in_bin, in_bin))[..., None])


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-6), ("f4", 2e-5)])
def test_box_against_triplets(dtype, tolerance):
    cat, sample = small(1)
    result = Multipole3PCF(cat, EDGES, poles=POLES, dtype=dtype)
    table = result.poles
    assert_same(table["zeta"], reference.box_zeta([sample] * 3, EDGES, POLES, BOX), tolerance)
    assert table.dims == ["r12", "r13", "pole"] and result.attrs["method"] == "direct"
    assert_array_equal(numpy.transpose([table[name][1, 0] for name in ("l1", "l2", "L")]), POLES)
    assert_allclose([table["r12"][1, 0, 0], table["r13"][1, 0, 0]], [12.4898, 6.9231], 1e-5)
    assert not table["zeta_mesh_error"].any() and not table["zeta_sampling_error"].any()


@pytest.mark.parametrize("vertices", [(0, 1, 2), (0, 1, 1), (0, 1, 0)])
def test_cross_correlations_about_a_tilted_line_of_sight(vertices):
    los, made = numpy.array([0.48, -0.6, 0.64]), [small(1, offset=n) for n in (0, 1.5, -2)]
    (a, b, c), samples = zip(*(made[n] for n in vertices), strict=True)
    result = Multipole3PCF(a, EDGES, poles=POLES, second=b, third=c, los=los, dtype="f8")
    assert_same(result.poles["zeta"], reference.box_zeta(samples, EDGES, POLES, BOX, los))


def test_survey_against_triplets():
    offset, edges, poles = numpy.array([30, -20, 10]), [11, 14, 17], [(0, 0, 0)]
    (cat, data), (randoms, sample) = small(2, offset=offset), uniform(220, 3, offset)
    result = Multipole3PCF(cat, edges, 0, randoms=randoms, periodic=False, dtype="f8")
    expected = reference.survey_zeta(
        data, sample, reference.sharp(edges), measured_poles(poles, True)
    )
    assert_same(result.poles["zeta"], expected[..., :1])


def test_shifted_randoms_and_overlapping_windows():
    (cat, data), (shifted, sample) = small(4, parents=6), uniform(60, 5)
    for window in (GaussianShell([5, 8], 1.5), Sphere([8, 13])):
        terms = [
            (-data.mean) ** sum(kinds)
            * reference.triplets(
                [(data, sample)[k] for k in kinds], window.profile, FEW, BOX, reference.Z
            )
            for kinds in numpy.ndindex(2, 2, 2)
        ]
        result = Multipole3PCF(cat, window=window, poles=FEW, shifted=shifted, dtype="f8")
        assert_same(result.poles["zeta"], BOX**6 * sum(terms), 3e-6)


def test_a_jackknife_leaves_out_the_primaries_of_a_region():
    """In a box with shifted randoms, whose two regions are its halves along x."""
    (cat, data), (shifted, sample) = small(6), uniform(90, 7)
    result = Multipole3PCF(cat, EDGES, poles=FEW, shifted=shifted, dtype="f8", jackknife=2)
    kept = [(each.position[:, 0] + BOX / 256) % BOX >= BOX / 2 for each in (data, sample)]
    D, S = (
        each.weight[k].sum() / each.weight.sum()
        for each, k in zip((data, sample), kept, strict=True)
    )
    mark = data.mass[kept[0]].sum() / data.weight[kept[0]].sum()
    factors, profile = [0.5 / D, -0.5 * mark / S], reference.sharp(EDGES)
    terms = [
        numpy.prod([factors[k] for k in kinds])
        * reference.triplets(
            [(data, sample)[k] for k in kinds], profile, FEW, BOX, reference.Z, kept[kinds[0]]
        )
        for kinds in numpy.ndindex(2, 2, 2)
    ]
    samples = result.jackknife_poles["zeta"]
    assert_same(samples[0], 2 * BOX**6 * sum(terms))
    assert_allclose(result.poles["zeta_error"], abs(samples[0] - samples[1]) / 2)
    assert_allclose(numpy.diag(result.cov()), result.poles["zeta_error"].ravel() ** 2)


@pytest.mark.parametrize("method", ["direct", "mesh"])
def test_poisson_points_give_zero_within_their_errors(method):
    edges, poles = numpy.linspace(0, 25, 6), [*FEW, (4, 4, 0)]
    cat = mocks.catalog(mocks.poisson(2500, 100, 1), 100)
    table = Multipole3PCF(cat, edges, poles=poles, method=method, jackknife=8).poles
    sigma = poisson_sigma(2500, 100, edges, poles)
    assert 0.7 < rms(table["zeta"] / sigma) < 1.4
    assert abs(numpy.diagonal(table["zeta"] / sigma).mean()) < 1  # where shot noise would be 50
    assert 0.7 < rms(table["zeta_error"] / sigma) < 3


SIGMAS, CLUSTER_EDGES, CLUSTER_POLES = (2.0, 4.0), [2, 6, 10], [*FEW, (1, 1, 2)]


def assert_stretched(zeta, density, tolerance):
    """The amplitude of a draw of parents scatters more than the shape, so they are tested apart."""
    expected = reference.stretched_thomas(density, SIGMAS, CLUSTER_EDGES, CLUSTER_POLES, 60_000)
    overall = amplitude(zeta, expected)
    assert abs(overall - 1) < 2 * tolerance
    for n, pole in enumerate(CLUSTER_POLES):
        assert abs(amplitude(zeta[..., n], expected[..., n]) / overall - 1) < tolerance, pole


def test_stretched_clusters_in_a_box():
    cat = mocks.catalog(mocks.stretched(6000, 6, SIGMAS, 600, 1), 600)
    zeta = Multipole3PCF(cat, CLUSTER_EDGES, poles=CLUSTER_POLES).poles["zeta"]
    assert_stretched(zeta, 6000 / 600**3, 0.05)


def sky(parents, children, sigmas, seed):
    position, weight = mocks.survey(parents, children, sigmas, seed)
    return ArrayCatalog({"Position": position, "Weight": weight})


def test_clusters_stretched_along_the_local_line_of_sight_behind_a_mask():
    data, randoms = sky(12_000, 9, SIGMAS, 1), sky(500_000, None, None, 2)
    result = Multipole3PCF(
        data, CLUSTER_EDGES, poles=CLUSTER_POLES, randoms=randoms, periodic=False
    )
    assert_stretched(result.poles["zeta"], 12_000 / (270 * 400 * 300), 0.15)


CATALOGS = {
    "Poisson": lambda: mocks.poisson(4000, 200, 1),
    "halos": lambda: mocks.thomas(1500, 3, 6, 200, 1),
    "compact halos": lambda: mocks.thomas(200, 20, 1, 200, 1),
    "near-lattice": lambda: mocks.near_lattice(16, 200, 1),
}
WIDE = numpy.array([6, 16, 27, 38, 49.0])


@pytest.mark.filterwarnings("ignore:cells of")
@pytest.mark.parametrize("name", CATALOGS)
def test_the_mesh_and_the_far_pairs_report_their_errors(name, monkeypatch):
    cat = mocks.catalog(position := CATALOGS[name](), 200)
    sigma = poisson_sigma(len(position), 200, WIDE, FEW)
    exact = Multipole3PCF(cat, WIDE, poles=FEW, method="direct").poles["zeta"]
    monkeypatch.setattr(errors, "QUICK", -1)
    monkeypatch.setattr(errors, "SHARE_OF_MESH", 0)
    mesh = Multipole3PCF(cat, WIDE, poles=FEW, method="mesh", Nmesh=50).poles
    monkeypatch.setattr(_pair_split, "ALL_PAIRS", 2e6)
    monkeypatch.setattr(_pair_split, "SOME_PAIRS", 1)
    far = Multipole3PCF(cat, WIDE, poles=FEW, method="direct").poles
    # Half the Poisson noise is expected from the mesh, times the root of 1 + n P for clusters.
    for table, limit in ((mesh, 0.7 if name == "Poisson" else 1.4), (far, 0.1)):
        error = rms((table["zeta"] - exact) / sigma)
        assert 1 / 4 < rms(table["zeta_mesh_error"] / sigma) / error < 4
        assert error < limit or name in ("compact halos", "near-lattice")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:cells of")
def test_the_mesh_in_a_survey():
    data, randoms = sky(500, 100, (12, 16), 1), sky(150_000, None, None, 2)
    options = {"edges": [20, 32, 44], "poles": FEW, "randoms": randoms, "periodic": False}
    mesh, exact = (Multipole3PCF(data, method=m, **options).poles for m in ("mesh", "direct"))
    # The 60 clusters in view have 100 members each, which amplifies the mesh's noise to 2 or 3%.
    assert rms(mesh["zeta"] - exact["zeta"]) < 0.05 * rms(exact["zeta"])
    assert 1 / 3 < rms(mesh["zeta_mesh_error"]) / rms(mesh["zeta"] - exact["zeta"]) < 3


def test_a_coarse_mesh_warns_and_auto_measures_again(monkeypatch, caplog):
    cat = mocks.catalog(mocks.thomas(60, 20, 1, 200, 1), 200)
    exact = Multipole3PCF(cat, WIDE, 0, method="direct").poles["zeta"]
    with pytest.warns(ResolutionWarning, match="cells of 4 do not resolve.*method='direct'"):
        mesh = Multipole3PCF(cat, WIDE, 0, method="mesh", Nmesh=50).poles
    assert_same(mesh["zeta_mesh_error"], abs(mesh["zeta"] - exact), 1e-3)
    monkeypatch.setattr(planning, "PER_NEIGHBOR", (1e-4, 0))
    with caplog.at_level(logging.INFO, "Multipole3PCF"):
        result = Multipole3PCF(cat, WIDE, 0)
    assert "using method='mesh'" in caplog.text and "exceeded the default accuracy" in caplog.text
    assert result.attrs["method"] == "direct"
    assert_same(result.poles["zeta"], exact, 1e-4)


def test_a_thin_shell_needs_the_mesh():
    cat, r = mocks.catalog(mocks.thomas(40, 300, 9, 100, 1), 100), numpy.array([16, 22.0])
    thin = Multipole3PCF(cat, window=ThinShell(r), lmax=1).poles
    narrow = Multipole3PCF(cat, window=GaussianShell(r, 0.4), lmax=1, method="direct").poles
    assert_same(thin["zeta"], narrow["zeta"], 0.05)
    assert numpy.isnan(thin["zeta_mesh_error"]).all()


def test_the_sampling_error_is_the_scatter_over_seeds():
    cat = mocks.catalog(mocks.thomas(100, 6, 4, BOX, 1), BOX)
    whole = Multipole3PCF(cat, EDGES, 1).poles["zeta"]
    tables = [Multipole3PCF(cat, EDGES, 1, sampling=0.4, seed=n).poles for n in range(12)]
    pulls = [(each["zeta"] - whole) / each["zeta_sampling_error"] for each in tables]
    assert 0.65 < rms(numpy.array(pulls)) < 1.5


def test_a_slab_leaves_poles_undetermined():
    thin = numpy.array([BOX, BOX, 2])
    data, randoms = (ArrayCatalog({"Position": mocks.poisson(n, thin, n) + 50}) for n in (200, 500))
    with pytest.warns(UserWarning, match="are NaN.*not in all orientations"):
        result = Multipole3PCF(
            data, [10, 20], poles=FEW, randoms=randoms, periodic=False, los=(0, 0, 1)
        )
    assert numpy.isnan(result.poles["zeta"][..., 2]).all()


def test_saving_predicting_and_ensembles(tmp_path):
    results = [Multipole3PCF(small(n)[0], EDGES, poles=FEW) for n in (1, 2)]
    results[1].attrs.update(method="mesh", Nmesh=[8, 8, 8])  # as if "auto" had chosen so
    Ensemble(results).save(tmp_path / "all.json")
    ensemble = Ensemble.load(tmp_path / "all.json")
    assert_allclose(
        ensemble.mean["zeta"], (results[0].poles["zeta"] + results[1].poles["zeta"]) / 2
    )
    assert_array_equal(ensemble.mean["L"][0, 0], [0, 0, 2])
    again = pickle.loads(pickle.dumps(ensemble.results[0]))
    assert_array_equal(again.poles.data, results[0].poles.data)
    assert "poles=[[0, 0, 0], [1, 1, 0], [2, 0, 2]]" in str(again)
    bias, power = {"b1": 2, "b2": 0.5, "bs2": -0.3, "f": 0.7}, mocks.thomas_power(1e-4, 4)
    expected = theory.three_point_poles(power, again.window, FEW, **bias)
    assert_array_equal(ensemble.predict(power, **bias)["zeta"], expected)


def test_a_saved_file_opens():
    result = Multipole3PCF.load(Path(__file__).parent / "saved" / "v1-poles.json")
    assert_same(result.poles["zeta"], reference.box_zeta([small(1)[1]] * 3, EDGES, POLES, BOX))
    assert result.cov().shape == (20, 20)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"lmax": None, "poles": [(1, 1, 1)]}, ValueError, "must be even.*use L = 0, 2"),
        ({"lmax": None, "poles": [(2, 0, 0)]}, ValueError, "does not exist"),
        ({"poles": FEW}, ValueError, "give the multipoles in one way"),
        ({"lmax": 99}, ValueError, "lmax must be at most"),
        ({"edges": [5, 20]}, ValueError, "reach around the periodic box.*16"),
        ({"edges": None}, ValueError, "give the bins in one way"),
        ({"edges": None, "window": Cylinder(3, 3)}, ValueError, "must be radial"),
        ({"edges": None, "window": ThinShell(9), "method": "direct"}, ValueError, "no width"),
        ({"edges": None, "window": ThinShell(9), "Nmesh": 8}, ValueError, "raise Nmesh"),
        ({"edges": numpy.linspace(1, 15, 40_000), "lmax": 20}, MemoryError, "fewer bins"),
        ({"method": "mesh", "Nmesh": 20_000}, MemoryError, "lower Nmesh"),
        ({"method": "direct", "Nmesh": 16}, ValueError, "leave Nmesh out"),
        ({"los": "local"}, ValueError, "periodic=False"),
        ({"sampling": 1e-9}, ValueError, "raise sampling"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        Multipole3PCF(small(1)[0], **{"edges": EDGES, "lmax": 2, **options})
