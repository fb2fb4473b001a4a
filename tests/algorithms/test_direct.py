"""method="direct" against sums over all triplets, and the mesh against it."""

import numpy
import pytest
from numpy.testing import assert_allclose

from nbodykit_hermes import Gaussian, TopHat, TriSphere3PCF
from nbodykit_hermes.mesh._painter import Painter
from tests import mocks
from tests.reference import exact, triplets
from tests.reference.pairs import rms

BOX = numpy.array([70.0, 75.0, 80.0])


def sample(position, seed, marked=True):
    """The same objects as a catalog and for the brute-force sums."""
    random = numpy.random.default_rng(seed)
    columns = {"Weight": random.lognormal(0, 0.5, len(position))}
    if marked:
        columns["Value"] = random.normal(1.3, 0.5, len(position))
    return mocks.catalog(position, BOX, **columns), triplets.Sample(position, **columns)


POINTS = mocks.thomas(25, 14, 5, BOX, seed=1)
DATA = [sample(POINTS[n::2] if n < 2 else POINTS[::3] + 1, n) for n in range(3)]
RANDOMS = [sample(mocks.poisson(300, BOX, n), n, marked=False) for n in (4, 5)]


def direct(catalogs, r12, r13, filter, **options):
    first, second, third = catalogs
    options = {"spheres": 2, "method": "direct", "second": second, "third": third, **options}
    return TriSphere3PCF(first, r12, r13, 7, filter=filter, **options)


@pytest.mark.parametrize("which", [(0, 0, 0), (0, 1, 1), (0, 1, 0), (0, 1, 2)], ids=repr)
@pytest.mark.parametrize(("sides", "radii"), [((9, 16), (3, 3)), ((4, 6), (6, 4))], ids=repr)
def test_box_to_rounding(which, sides, radii):
    catalogs, samples = zip(*(DATA[n] for n in which), strict=True)
    result = direct(catalogs, *sides, [TopHat(R) for R in radii])
    expected = triplets.box_poles(samples, sides, radii, result.attrs["lmax"], BOX)
    # The pairs, which are subtracted, come from a fine histogram.
    assert_allclose(result.poles["zeta"], expected, atol=2e-8 * abs(expected).max(), rtol=0)
    assert not result.corr["Q_sampling_error"].any()


@pytest.mark.parametrize(
    ("which", "uniform"), [((0, 0, 0), (0, 0, 0)), ((0, 1, 2), (0, 0, 0)), ((0, 1, 0), (0, 1, 0))]
)
def test_survey_to_rounding(which, uniform):
    catalogs, samples = zip(*(DATA[n] for n in which), strict=True)
    randoms, others = zip(*(RANDOMS[n] for n in uniform), strict=True)
    result = direct(catalogs, 12, 18, [TopHat(7), TopHat(8)], randoms=randoms, periodic=False)
    arguments = (12, 18), (7, 8), result.attrs["lmax"], result.corr["theta"]
    assert_allclose(result.corr["zeta"], triplets.survey_zeta(samples, others, *arguments), 1e-11)
    zeta_H = triplets.survey_zeta_H(samples, others, (12, 18), (7, 8), result.corr["theta"])
    assert_allclose(result.corr["zeta_H"], zeta_H, rtol=1e-5)


@pytest.mark.parametrize("first", [None, Gaussian(2)], ids=repr)
def test_gaussians_and_a_first_filter(first):
    position = mocks.thomas(200, 8, 4, 120, seed=2)
    filters, options = [first, Gaussian(2.5), TopHat(5)], {"spheres": 3, "sampling": 8}
    result = direct([mocks.catalog(position, 120)] * 3, 9, 12, filters, **options if first else {})
    names = [each and (type(each).__name__.lower(), each.r) for each in filters]
    arguments = 9, 12, result.corr["theta"], names, result.attrs["lmax"]
    zeta, zeta_H, _ = exact.Points(position, 120, 60).three_point(*arguments, jitters=8)
    # The reference cuts Gaussians at 5 sigma, and so misses up to 5e-5 of each 1 + xi.
    assert_allclose(result.corr["zeta_H"], zeta_H, rtol=1e-4, atol=1e-4)
    assert result.corr["zeta_sampling_error"].max() < 0.01 * zeta.max()
    # The reference jitters its first vertex as often, and tabulates distances to 1e-4.
    allowed = 4 * result.corr["zeta_sampling_error"] + 1e-4 * zeta.max()
    assert (abs(result.corr["zeta"] - zeta) < allowed).all()


@pytest.mark.filterwarnings("ignore:zeta_H is")
@pytest.mark.parametrize(
    "options",
    [{}, {"spheres": 3}, {"randoms": RANDOMS[0][0], "periodic": False}],
    ids=["box", "three spheres", "survey"],
)
def test_direct_paints_no_mesh(options, monkeypatch):
    def refuse(*_):
        raise RuntimeError("a mesh was painted")

    monkeypatch.setattr(Painter, "__init__", refuse)
    arguments = [DATA[0][0]] * 3, 12, 18, TopHat(7)
    assert numpy.isfinite(direct(*arguments, **options).corr["zeta"]).all()
    with pytest.raises(RuntimeError, match="was painted"):
        direct(*arguments, **options, method="mesh")


@pytest.mark.slow
@pytest.mark.usefixtures("unchecked")
def test_mesh_converges_on_direct():
    cat = mocks.catalog(mocks.thomas(300, 25, 4, 100, seed=3), 100)
    options = {"r12": 7, "r13": 12, "filter": TopHat(4), "spheres": 2}
    poles = TriSphere3PCF(cat, method="direct", **options).poles["zeta"][:5]
    errors = [
        rms(TriSphere3PCF(cat, Nmesh=n, lmax=30, sampling=2, **options).poles["zeta"][:5] - poles)
        for n in (25, 50, 100)
    ]
    print("rms error of the multipoles, over their rms:", errors / rms(poles))
    assert (numpy.divide(errors[:-1], errors[1:]) > 2.5).all()  # about as the cell's square
    assert errors[-1] < 0.005 * rms(poles)
