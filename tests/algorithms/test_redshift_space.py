import numpy
import pytest
from nbodykit.algorithms import FFTCorr
from nbodykit.source.mesh import ArrayMesh, LinearMesh
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import eval_legendre

from nbodykit_hermes import (
    Cylinder,
    CylinderShell,
    DaubechiesMesh,
    Disk,
    FilteredCorrelation,
    Gaussian,
    GaussianShell,
    ResolutionWarning,
    Ring,
    Sphere,
    ThinShell,
    TopHat,
)
from tests import mocks
from tests.reference.pairs import Pairs, amplitude, rms

BOX = numpy.array([200.0, 180.0, 220.0])
EDGES = numpy.arange(8, 33, 4.0)
TILTED = (0.48, -0.6, 0.64)
SIGHTS = [(0, 0, 1), (0.6, 0.8, 0), TILTED]


def points(los=(0, 0, 1), seed=1):
    return mocks.stretched(600, 10, (3, 7), BOX, seed, los)


def test_n_body_halos_against_published_wedges_and_multipoles():
    position, edges = mocks.n_body_halos(), numpy.linspace(0, 120, 21)
    cat, ells = mocks.catalog(position, 1380), [0, 2, 4]
    xi = FilteredCorrelation(cat, "2d", 512, Nmu=5, poles=ells, edges=edges, exact_below=24)
    to_theirs = (len(position) - 1) / len(position)  # their RR has N^2 pairs

    table = numpy.loadtxt(
        mocks.reference_file("test_corr_mwhite_halo_2d.dat"), skiprows=2, max_rows=200
    )
    RR, corr, count = (x[:, 5:] + x[:, 4::-1] for x in table.T[2:].reshape(3, 20, 10))
    wedges = (1 + xi.corr["corr"]) * to_theirs - 1 - corr / 2, numpy.sqrt(2 * count) / RR

    table = numpy.loadtxt(mocks.reference_file("test_corr_mwhite_halo_poles.dat"))
    RR, xi4, xi0, count, _, xi2 = table.T
    ours = numpy.array([(xi.poles[f"corr_{ell}"] + (ell == 0)) * to_theirs for ell in ells]).T
    errors = numpy.outer(numpy.sqrt(2 * count) / RR, numpy.sqrt(2 * numpy.array(ells) + 1))
    poles = ours - numpy.array([1 + xi0, xi2, xi4]).T, errors

    for name, (difference, error) in {"wedges": wedges, "multipoles": poles}.items():
        sigmas = difference / error
        print(
            f"{name}: rms {rms(sigmas[4:]):.2f}; exact bins within {abs(difference[:4]).max():.0e}"
        )
        assert rms(sigmas[4:]) <= 0.5
        # The published multipoles have the rounding of single precision.
        assert abs(difference[:4]).max() < (1e-10 if name == "wedges" else 3e-6)


@pytest.mark.parametrize("los", SIGHTS, ids=str)
def test_wedges_and_multipoles(los):
    x = points(los)
    xi = FilteredCorrelation(
        mocks.catalog(x, BOX), "2d", 128, los=los, Nmu=3, poles=[4, 0, 2], edges=EDGES
    )
    pairs = Pairs(x, x, EDGES[-1], BOX, los)
    wedges, error = pairs.wedges(EDGES, 3)
    assert rms((xi.corr["corr"] - wedges) / error) < 0.6
    assert amplitude(xi.corr["corr"], wedges) == pytest.approx(1, abs=0.01)
    poles, error = pairs.poles(EDGES, 4)
    for ell in (0, 2, 4):
        assert rms((xi.poles[f"corr_{ell}"] - poles[:, ell]) / error[:, ell]) < 0.6
        assert amplitude(xi.poles[f"corr_{ell}"], poles[:, ell]) == pytest.approx(1, abs=0.02)
    assert poles[0, 2] > 20 * error[0, 2]
    assert xi.corr.variables == ["r", "mu", "corr", "corr_mesh_error", "modes"]
    assert_allclose(xi.corr["modes"].sum(axis=1), xi.poles["modes"])


def test_smooth_windows_and_filters_keep_their_multipoles():
    """A Gaussian filter at one end is the same as moving that end at random."""
    x, r = points(TILTED), numpy.array([10.0, 16.0])
    cat, options = mocks.catalog(x, BOX), {"Nmesh": 128, "los": TILTED, "poles": [0, 2]}
    pairs, window = Pairs(x, x, 40, BOX, TILTED), GaussianShell(r, 3)
    xi = FilteredCorrelation(cat, window=window, **options)
    terms = window.profile(pairs.s) * pairs.weight * pairs.volume
    assert_allclose(xi.poles["corr_0"], terms.sum(axis=1) - 1, atol=2e-3)
    assert_allclose(xi.poles["corr_2"], terms @ (7.5 * pairs.mu**2 - 2.5), atol=2e-3)

    # The quadrupole of a Gaussian about d, on the sphere r, has the Bessel function i_2.
    xi = FilteredCorrelation(cat, window=ThinShell(r), filter=(Gaussian(3), None), **options)
    z = r[:, None] * pairs.s / 9
    scaled = ((3 / z**2 + 1) * (1 - numpy.exp(-2 * z)) - 3 / z * (1 + numpy.exp(-2 * z))) / (2 * z)
    terms = numpy.exp(-((r[:, None] - pairs.s) ** 2) / 18) * scaled / (18 * numpy.pi) ** 1.5
    expected = terms @ (pairs.weight * pairs.volume * (7.5 * pairs.mu**2 - 2.5))
    assert_allclose(xi.poles["corr_2"], expected, atol=2e-3)
    plain = FilteredCorrelation(cat, Nmesh=128, window=ThinShell(r), filter=(Gaussian(3), None))
    assert_allclose(xi.poles["corr_0"], plain.corr["corr"], atol=2e-4)


@pytest.mark.filterwarnings("ignore:cells of")
@pytest.mark.parametrize("los", SIGHTS[::2], ids=str)
def test_projected(los):
    x = points(los)
    xi = FilteredCorrelation(
        mocks.catalog(x, BOX), "projected", 128, los=los, edges=EDGES, pimax=20
    )
    pairs = Pairs(x, x, 40, BOX, los)
    expected, error = pairs.cylinders(EDGES, numpy.arange(21.0))
    assert rms((xi.corr["corr"] - expected) / error) < 0.9  # these bins are under a cell high
    assert amplitude(xi.corr["corr"], expected) == pytest.approx(1, abs=0.02)
    expected, error = pairs.cylinders(EDGES, numpy.array([0, 20.0]))
    assert rms((xi.wp["corr"] / 40 - expected[:, 0]) / error[:, 0]) < 0.6
    assert amplitude(xi.wp["corr"], 40 * expected[:, 0]) == pytest.approx(1, abs=0.02)
    assert_array_equal(xi.corr.edges["pi"], range(21))


@pytest.mark.parametrize("kind", [Ring, Disk, CylinderShell, Cylinder])
def test_axial_windows_against_their_transforms(kind):
    """A field of three plane waves has xi = the sum of a^2 W(k) / 2, for a window's mean W."""
    random = numpy.random.default_rng(2)
    k, a = 2 * numpy.pi * numpy.array([[3, 0, 1], [1, -4, 2], [0, 2, -5]]) / BOX, random.random(3)
    x = numpy.moveaxis(numpy.indices((96, 96, 96)), 0, -1) * BOX / 96
    mesh, window = ArrayMesh(5 + numpy.cos(x @ k.T) @ a, BOX), kind([12, 20, 31], [9, 25])
    xi = FilteredCorrelation(mesh, window=window, los=TILTED, filter=TopHat(3))
    size, along = numpy.linalg.norm(k, axis=1), k @ TILTED
    waves = window.fourier(numpy.sqrt(size**2 - along**2), along) * TopHat(3).fourier(size) ** 2
    assert_allclose(xi.corr["corr"], waves @ a**2 / 2, atol=2e-4)
    assert xi.corr.dims == ["rp", "pi"] and xi.wp is None


def test_cylinder_against_a_sum_over_pairs():
    x = points()
    xi = FilteredCorrelation(mocks.catalog(x, BOX), Nmesh=128, window=Cylinder([10, 20], 15))
    pairs = Pairs(x, x, 26, BOX)
    for n, rp in enumerate([10, 20]):
        expected, error = pairs.cylinders(numpy.array([0, rp]), numpy.array([0, 15]))
        assert abs(xi.corr["corr"][n] - expected) < error


@pytest.fixture(scope="module")
def cross():
    """Two marked halves of one process; the second is moved along the line of sight."""
    x, random = points(TILTED, 3), numpy.random.default_rng(4)
    halves = x[::2], x[1::2] + 4 * numpy.array(TILTED)
    weights = [random.lognormal(0, 0.4, len(each)) for each in halves]
    values = [
        random.normal(mean, 0.5, len(each)) for mean, each in zip((1.5, -0.7), halves, strict=True)
    ]
    columns = zip(halves, weights, values, strict=True)
    catalogs = [mocks.catalog(p, BOX, Weight=w, Value=v) for p, w, v in columns]
    return catalogs, Pairs(*halves, 46, BOX, TILTED, weights, values)


def test_cross_correlation_has_odd_multipoles(cross):
    (first, second), pairs = cross
    xi = FilteredCorrelation(first, "2d", 128, None, second, TILTED, 2, poles=range(4), edges=EDGES)
    poles, error = pairs.poles(EDGES, 3)
    assert abs(poles[0, 1]) > 10 * error[0, 1]
    for ell in range(4):
        assert rms((xi.poles[f"corr_{ell}"] - poles[:, ell]) / error[:, ell]) < 0.6
    wedges, error = pairs.wedges(EDGES, 2)
    assert rms((xi.corr["corr"] - wedges) / error) < 0.6
    plain = FilteredCorrelation(second, Nmesh=128, second=first, edges=EDGES)
    assert_allclose(plain.corr["corr"], xi.poles["corr_0"], atol=1e-3)


def test_scale_of_each_multipole_of_a_cross_correlation(cross):
    """A smooth window has none of the noise of sharp edges, which hides the weaker multipoles."""
    (first, second), pairs = cross
    window, options = GaussianShell([8, 12], 3), {"los": TILTED, "wavelet": "db4"}
    xi = FilteredCorrelation(
        first, Nmesh=96, second=second, window=window, poles=range(5), **options
    )
    terms = window.profile(pairs.s) * pairs.weight * pairs.volume
    for ell in range(5):
        expected = (2 * ell + 1) * terms @ eval_legendre(ell, pairs.mu) - pairs.mean * (ell == 0)
        assert_allclose(xi.poles[f"corr_{ell}"], expected, atol=0.01 * abs(expected).max())


def test_velocities_of_zero_mean():
    x = points()
    velocity = numpy.sin(2 * numpy.pi * x[:, 0] / 50) + numpy.random.default_rng(5).normal(
        size=len(x)
    )
    velocity -= velocity.mean()
    xi = FilteredCorrelation(mocks.catalog(x, BOX, Value=velocity), Nmesh=128, edges=EDGES)
    expected, error = Pairs(x, x, EDGES[-1], BOX, values=(velocity, velocity)).wedges(EDGES)
    assert rms((xi.corr["corr"] - expected[:, 0]) / error[:, 0]) < 0.6
    assert amplitude(xi.corr["corr"], expected[:, 0]) == pytest.approx(1, abs=0.02)
    assert expected[0, 0] > 10 * error[0, 0]


def test_exact_below_matches_to_rounding_and_the_mesh_does_the_rest(cross):
    (first, second), pairs = cross
    edges = numpy.array([0, 0.5, 1, 2, 4, 6, 8, 13, 19, 25])  # one bin straddles the split
    options = {"second": second, "los": TILTED, "edges": edges, "exact_below": 10}
    xi = FilteredCorrelation(first, "2d", 96, Nmu=4, poles=range(5), **options)
    flat = FilteredCorrelation(first, "projected", 96, pimax=14, **options)
    poles = numpy.array([xi.poles[f"corr_{ell}"] for ell in range(5)]).T
    for ours, (expected, error), counted in [
        (xi.corr["corr"], pairs.wedges(edges, 4), numpy.s_[:6]),
        (poles, pairs.poles(edges, 4), numpy.s_[:6]),
        (flat.corr["corr"], pairs.cylinders(edges, numpy.arange(15.0)), numpy.s_[:6]),
    ]:
        assert_allclose(ours[counted], expected[counted], rtol=1e-9, atol=1e-9)
        assert rms(((ours - expected) / numpy.where(error > 0, error, 1))[6:]) < 0.9


@pytest.mark.parametrize("kind", [Sphere, lambda r: GaussianShell(r, 0.1 * r)])
def test_windows_cross_the_split_without_a_step(kind):
    """The clusters are far smaller than a cell, so the mesh alone fails on them."""
    x = numpy.vstack([mocks.thomas(2000, 5, 0.4, BOX, 6), mocks.thomas(1000, 10, 5, BOX, 7)])
    window = kind(numpy.geomspace(0.1, 16, 40))
    xi = FilteredCorrelation(mocks.catalog(x, BOX), Nmesh=100, window=window, exact_below="auto")
    pairs = Pairs(x, x, 25, BOX)
    weights = numpy.histogram(pairs.s, numpy.geomspace(1e-3, 25, 40001), weights=pairs.weight)[0]
    expected = window.profile(numpy.geomspace(1e-3, 25, 80001)[1::2]) @ weights * pairs.volume
    assert xi.attrs["exact_below"] == pytest.approx(8.8)
    assert expected[window.r > 8.8].max() > 1.1  # so the mesh's bins have a signal too
    assert_allclose(1 + xi.corr["corr"], expected, rtol=4e-3)


@pytest.mark.parametrize("los", SIGHTS[::2], ids=str)
def test_wp_keeps_fingers_of_god_that_are_thinner_than_a_cell(los):
    x, edges = mocks.stretched(500, 8, (0.5, 6), BOX, 8, los), numpy.array([0.2, 0.5, 1, 2, 4, 8])
    cat, options = mocks.catalog(x, BOX), {"los": los, "edges": edges, "pimax": 40}
    xi = FilteredCorrelation(cat, "projected", 100, exact_below="auto", **options)
    expected, _ = Pairs(x, x, 41, BOX, los).cylinders(edges, numpy.array([0, 40.0]))
    assert_allclose(xi.wp["corr"], 80 * expected[:, 0], rtol=1e-9)
    with pytest.warns(ResolutionWarning, match="5 of the 5 bins, up to rp = 8"):
        FilteredCorrelation(cat, "projected", 100, **options)


def test_filtered_views_of_one_mesh_have_no_self_pairs():
    mesh = DaubechiesMesh(mocks.catalog(mocks.poisson(2000, BOX, 9), BOX), 32)
    xi = FilteredCorrelation(mesh.filtered(TopHat(30)), second=mesh, edges=[20, 25, 30])
    assert abs(xi.corr["corr"]).max() < 0.01  # they would add 0.03


def test_ordinary_meshes_beside_fftcorr():
    def power(k):
        return 3e3 * numpy.exp(-((8 * k) ** 2))

    mesh = LinearMesh(power, 200, 100, seed=1)
    cat = mocks.catalog(mocks.thomas(200, 10, 8, 200, 1), 200)
    for second in (None, cat.to_mesh(100, compensated=True, resampler="tsc")):
        # FFTCorr has only the separations with mu >= 0, so both orders are averaged.
        orders = (
            (mesh, mesh if second is None else second),
            (mesh if second is None else second, mesh),
        )
        results = [FFTCorr(a, "1d", second=b, dr=8, rmin=8, rmax=60) for a, b in orders]
        theirs = numpy.mean([each.corr["corr"] for each in results], axis=0)
        ours = FilteredCorrelation(
            mesh, "1d", second=None if second is None else cat, dr=8, rmin=8, rmax=60
        )
        assert_allclose(ours.corr["corr"], theirs, atol=0.05 * abs(theirs).max())
    with pytest.raises(ValueError, match="mesh=False"):
        ours.predict(power)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"los": (0, 0, 2)}, "unit vector"),
        ({"los": "local"}, "periodic=False"),
        ({"Nmu": 10}, "mode='2d'"),
        ({"poles": 2}, "list of integers"),
        ({"poles": [2, 2]}, "must be different"),
        ({"mode": "projected"}, "needs pimax"),
        ({"pimax": 20}, "nothing else takes pimax"),
        ({"mode": "projected", "pimax": 20, "poles": [0]}, "radial bins"),
        ({"mode": "projected", "pimax": 95}, "half its shortest side"),
        ({"mode": "2d", "edges": None, "window": Ring(10, 10)}, "axial window"),
        ({"exact_below": 10, "filter": TopHat(5)}, "no filter"),
        ({"exact_below": 10, "edges": None, "window": ThinShell([5, 20])}, "no width"),
        ({"exact_below": "yes"}, "exact_below must be"),
        ({"periodic": False}, "needs randoms1"),
        ({"jackknife": 1}, "at least 2"),
        ({"second": lambda: mocks.catalog(points(), 300)}, "use one box"),
        ({"second": lambda: DaubechiesMesh(mocks.catalog(points(), BOX), 16)}, "contradicts"),
        ({"randoms2": lambda: mocks.catalog(points(), BOX)}, "belongs to second"),
    ],
)
def test_refuses_bad_arguments(arguments, message):
    arguments = {k: v() if k in ("second", "randoms2") else v for k, v in arguments.items()}
    with pytest.raises((TypeError, ValueError), match=message):
        FilteredCorrelation(
            mocks.catalog(points(), BOX), **{"Nmesh": 96, "edges": EDGES, **arguments}
        )
