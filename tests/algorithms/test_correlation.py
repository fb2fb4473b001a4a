import numpy
import pytest
from nbodykit.algorithms import FFTCorr
from numpy.testing import assert_allclose, assert_array_equal

from nbodykit_hermes import (
    DaubechiesMesh,
    FilteredCorrelation,
    Gaussian,
    GaussianShell,
    RadialWindow,
    Shell,
    SmoothedShell,
    Sphere,
    ThinShell,
    TopHat,
)
from tests import mocks
from tests.reference import exact
from tests.reference.pairs import rms

# Cells are 2 long, and clusters a cell wide.
BOX, NMESH = 256.0, 128
POINTS = mocks.thomas(1500, 20, 2.0, BOX, seed=1)
# The same clusters, gathered in a few wide clouds, so that xi is of order 1 in every bin.
CLOUDS = mocks.thomas(8, 150, 22.0, BOX, seed=7).repeat(15, axis=0)
CLOUDS = (CLOUDS + numpy.random.default_rng(8).normal(0, 2.0, CLOUDS.shape)) % BOX
R = numpy.array([10.0, 14.0, 25.0, 40.0])
unresolved_bins = pytest.mark.filterwarnings("ignore::nbodykit_hermes.ResolutionWarning")


@pytest.fixture(scope="module")
def mesh():
    return DaubechiesMesh(mocks.catalog(CLOUDS, BOX), NMESH)


@pytest.fixture(scope="module", params=["db2", "db6"])
def basis(request):
    """A mesh, and the relative error to expect of it.

    db2 loses (kh)^4 / 80 of the power along each axis, at each end of a pair. That is
    0.23 (h / s)^4 of a peak of rms s, and s is 2.5 cells or more here. db6 loses nothing, and
    leaves only the noise of sharp edges.
    """
    mesh = DaubechiesMesh(mocks.catalog(CLOUDS, BOX), NMESH, wavelet=request.param)
    return mesh, {"db2": 0.006, "db6": 0.001}[request.param]


@pytest.fixture(scope="module")
def pairs():
    return exact.Points(CLOUDS, BOX, rmax=75)


def test_n_body_halos_against_published_counts():
    position = mocks.n_body_halos()
    N = len(position)
    _, RR, corr, count = numpy.loadtxt(mocks.reference_file("test_corr_mwhite_halo_1d.dat")).T
    edges = numpy.linspace(0, 120, 21)
    xi = FilteredCorrelation(mocks.catalog(position, 1380), Nmesh=512, edges=edges[4:])
    expected = (1 + corr) * N / (N - 1) - 1  # their RR has N^2 pairs, not N (N - 1)
    sigmas = (xi.corr["corr"] - expected[4:]) / (numpy.sqrt(2 * count) / RR)[4:]
    print(f"rms {rms(sigmas):.2f}, maximum {abs(sigmas).max():.2f} Poisson sigma")
    assert rms(sigmas) <= 0.5
    assert abs(sigmas).max() <= 1


@pytest.mark.filterwarnings("ignore:cells of")
@pytest.mark.parametrize("sigma", [0.5, 1])
def test_tight_clusters_do_not_ring(sigma):
    points, edges = mocks.thomas(3000, 10, sigma, BOX, seed=2), numpy.arange(8, 41, 2.0)
    expected, _ = exact.Points(points, BOX, 40).xi_binned(edges)
    mesh = DaubechiesMesh(mocks.catalog(points, BOX), NMESH)
    xi = FilteredCorrelation(mesh, edges=edges).corr["corr"]
    assert_allclose(xi, expected, atol=0.01)
    assert rms(xi - expected) < 0.3 * rms(expected)  # here xi is only this catalog's noise

    # The control: multiplying the FFT's modes by W(|k|) rings on these clusters.
    power = abs(numpy.fft.fftn(mesh.compute(), norm="forward")) ** 2 - 1 / len(points)
    squares = sum(n**2 for n in numpy.ix_(*[numpy.fft.fftfreq(NMESH, 1 / NMESH)] * 3)).astype(int)
    by_square = numpy.bincount(squares.ravel(), power.ravel())
    k = 2 * numpy.pi / BOX * numpy.sqrt(numpy.arange(len(by_square)))
    naive = Shell(edges[:-1], edges[1:]).fourier(k) @ by_square
    assert abs(naive - 1 - expected).max() > 0.03


def normal(x):
    return numpy.exp(-(x**2) / 2)


# Each window, and its shape in the separation d, up to a constant.
WINDOWS = {
    "Shell": (Shell(R, R + 6), lambda d, r: (r <= d) & (d < r + 6)),
    "adaptive Shell": (Shell(R, 1.5 * R), lambda d, r: (r <= d) & (d < 1.5 * r)),
    "Sphere": (Sphere(R), lambda d, r: d < r),
    "GaussianShell": (GaussianShell(R, 3), lambda d, r: normal((d - r) / 3) + normal((d + r) / 3)),
    "adaptive GaussianShell": (GaussianShell(R, 0.15 * R), lambda d, r: normal((d / r - 1) / 0.15)),
    "SmoothedShell": (
        SmoothedShell(R, 2),
        lambda d, r: (normal((d - r) / 8**0.5) - normal((d + r) / 8**0.5)) / d,
    ),
    "RadialWindow": (
        RadialWindow(R, lambda s, r: (5 - abs(s - r)).clip(0)),
        lambda d, r: (5 - abs(d - r)).clip(0),
    ),
    "Fourier RadialWindow": (
        RadialWindow(R, fourier=lambda k, r: normal(k * r / 2.5)),
        lambda d, r: normal(2.5 * d / r),
    ),
}


@pytest.mark.parametrize("name", WINDOWS)
def test_window_against_a_sum_over_pairs(name, basis, pairs):
    mesh, tolerance = basis
    window, shape = WINDOWS[name]

    def normalized(d):
        values = shape(d, R[:, None])
        return values / (values @ (4 * numpy.pi * d**2) * (d[1] - d[0]))[:, None]

    xi = FilteredCorrelation(mesh, window=window).corr["corr"]
    assert_allclose(xi, pairs.xi(normalized)[0], rtol=tolerance)


@pytest.mark.parametrize(
    ("filter", "ends"),
    [
        (TopHat(6), [("tophat", 6), ("tophat", 6)]),
        (Gaussian(3), [("gaussian", 3), ("gaussian", 3)]),
        ((TopHat(8), Gaussian(2)), [("tophat", 8), ("gaussian", 2)]),
        ((None, TopHat(7)), [None, ("tophat", 7)]),
    ],
    ids=repr,
)
def test_filters_against_a_sum_over_pairs(filter, ends, basis, pairs):
    mesh, tolerance = basis
    r = numpy.r_[0, 4, R]
    xi = FilteredCorrelation(mesh, window=ThinShell(r), filter=filter).corr["corr"]
    assert_allclose(xi, pairs.xi_filtered(r, *ends), rtol=tolerance)


def test_thin_shell_is_the_limit_of_a_bin(mesh, pairs):
    expected, error = pairs.xi_binned(numpy.array([19.75, 20.25]))
    xi = FilteredCorrelation(mesh, window=ThinShell(20)).corr["corr"]
    assert abs(xi - expected) < 3 * error < 0.02 * expected


def test_filtered_mesh_filters_both_ends(basis, pairs):
    mesh, tolerance = basis
    xi = FilteredCorrelation(mesh.filtered(TopHat(6)), window=ThinShell(R)).corr["corr"]
    assert_allclose(xi, pairs.xi_filtered(R, ("tophat", 6), ("tophat", 6)), rtol=tolerance)


@pytest.mark.parametrize(
    "wavelet",
    [
        pytest.param("db1", marks=pytest.mark.slow),
        "db2",
        pytest.param("db3", marks=pytest.mark.slow),
        pytest.param("db10", marks=pytest.mark.slow),
    ],
)
def test_weights_and_values_in_an_uneven_box(wavelet):
    box = numpy.array([100.0, 131.0, 90.0])
    points = mocks.thomas(40, 8, 5, box, seed=3)  # so few that terms of order 1 / N matter
    random = numpy.random.default_rng(4)
    weight, value = random.lognormal(size=len(points)), random.normal(1.5, 1, len(points))
    cat = mocks.catalog(points, box, Weight=weight, Value=value)
    r = numpy.array([0, 5, 10, 14.0])
    xi = FilteredCorrelation(
        cat, Nmesh=(75, 64, 101), window=ThinShell(r), filter=Gaussian(3), wavelet=wavelet
    )
    expected = exact.Points(points, box, 45, weight, value).xi_filtered(r, *[("gaussian", 3)] * 2)
    assert_allclose(xi.corr["corr"], expected, rtol=0.04 if wavelet == "db1" else 0.003)


@unresolved_bins
@pytest.mark.parametrize("weighted", [False, True])
def test_poisson_points_are_uncorrelated_from_the_first_bin(weighted):
    points, edges = mocks.poisson(30000, BOX, seed=5), numpy.arange(0, 100, 2.0)
    weight = numpy.random.default_rng(6).lognormal(0, 0.5 * weighted, len(points))
    xi = FilteredCorrelation(mocks.catalog(points, BOX, Weight=weight), Nmesh=64, edges=edges)
    volume = 4 / 3 * numpy.pi * numpy.diff(edges**3)
    error = numpy.sqrt(2 * BOX**3 / volume) * (weight**2).sum() / weight.sum() ** 2
    assert abs(xi.corr["corr"] / error).max() < 3


@unresolved_bins
@pytest.mark.parametrize("bins", [{}, {"dr": 10}, {"dr": 7, "rmin": 20, "rmax": 90}])
def test_bins_are_those_of_fftcorr(bins):
    cat = mocks.catalog(POINTS, BOX)
    ours, theirs = (kind(cat, "1d", 32, **bins).corr for kind in (FilteredCorrelation, FFTCorr))
    assert_allclose(ours.edges["r"], theirs.edges["r"])
    assert ours.variables == ["r", "corr", "corr_mesh_error", "modes"]
    assert_allclose(ours["modes"], 4 / 3 * numpy.pi * numpy.diff(ours.edges["r"] ** 3) / 8**3)
    assert_allclose(ours["r"][1:], theirs["r"][1:], atol=2)  # theirs: a mean over cells of 8


def test_chosen_mesh_resolves_the_bins(pairs):
    edges = numpy.arange(12, 60, 8.0)
    xi = FilteredCorrelation(mocks.catalog(CLOUDS, BOX), edges=edges)
    assert_allclose(xi.corr["corr"], pairs.xi_binned(edges)[0], rtol=0.01)


def test_mesh_is_left_as_it_was(mesh):
    field, attrs = mesh.compute().value, set(mesh.attrs)
    FilteredCorrelation(mesh, edges=R)
    assert_array_equal(mesh.compute(), field)
    assert set(mesh.attrs) == attrs


@pytest.mark.filterwarnings("ignore:cells of")
@pytest.mark.parametrize("show", [False, True])
def test_progress_bar(show, capsys):
    FilteredCorrelation(mocks.catalog(POINTS, BOX), Nmesh=16, edges=[60, 90], show_progress=show)
    assert ("correlating: 100%" in capsys.readouterr().err) == show


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mode": "3d"}, "mode must be"),
        ({"edges": [20, 10]}, "increasing"),
        ({"edges": [10, 129]}, "half its shortest side"),
        ({"edges": R, "dr": 2}, "one way"),
        ({"edges": R, "window": ThinShell(R)}, "one way"),
        ({"window": R}, "for edges e"),
        ({"window": GaussianShell(50, 100)}, "narrower"),
        ({"dr": 10, "rmax": 10}, "make no bin"),
        ({"filter": [TopHat(5)] * 3}, "sequence of 2"),
        ({"Nmesh": 64}, "contradicts the mesh"),
        ({"wavelet": "db3"}, "contradicts the mesh"),
        ({"resampler": "tsc"}, "unexpected keyword"),
    ],
)
def test_refuses_bad_arguments(arguments, message, mesh):
    with pytest.raises((TypeError, ValueError), match=message):
        FilteredCorrelation(mesh, **arguments)


def test_refuses_sources_that_it_would_misread(mesh):
    with pytest.raises(TypeError, match=r"mesh\.filtered"):
        FilteredCorrelation(mesh.apply(TopHat(5)), edges=R)
    with pytest.raises(ValueError, match="at least 2 objects"):
        FilteredCorrelation(mocks.catalog(POINTS[:1], BOX), Nmesh=16, edges=[60, 90])
