"""A survey that is left periodic, and patches whose randoms are out of proportion."""

import re

import numpy
import pytest
from nbodykit.source.catalog import ArrayCatalog

from nbodykit_hermes import CountsInCells, DaubechiesMesh, FilteredCorrelation, TopHat, dropin
from tests import mocks
from tests.catalog.footprints import cap, two_caps

pytestmark = pytest.mark.filterwarnings(
    "ignore::nbodykit_hermes.ResolutionWarning", "error:randoms", "error:periodic=True"
)


def catalog(position, weight=1.0):
    return ArrayCatalog({"Position": position, "Weight": weight * numpy.ones(len(position))})


def xi(data, randoms, **options):
    return FilteredCorrelation(data, randoms1=randoms, Nmesh=32, edges=[60, 120], **options)


def test_the_first_error_names_the_setting_for_a_survey():
    data, randoms = catalog(cap(100, 1)), catalog(cap(500, 2))
    with pytest.raises(ValueError, match=r"^for a survey, pass periodic=False\."):
        xi(data, randoms)
    with pytest.raises(ValueError, match=r"^for a survey, pass periodic=False and randoms\."):
        CountsInCells(data, TopHat(30))
    with pytest.raises(ValueError, match=r"^for a survey, pass padding="):
        DaubechiesMesh(data, 16)


SURVEYS = {
    "cone in a wide box": (lambda n: cap(n, n), 1500, "is, the default line of sight"),
    "whole sky": (lambda n: cap(n, n, 0, opening=numpy.pi), 1200, "pairs wrap"),
    "thin shell": (lambda n: cap(n, n, 550, opening=numpy.pi), 1200, "pairs wrap"),
    "two caps": (lambda n: two_caps(n, n, n), 1200, "pairs wrap"),
    "octant": (lambda n: abs(cap(n, n, 0, opening=numpy.pi)), 600, "pairs wrap"),
}


@pytest.mark.parametrize("shape", SURVEYS)
def test_warns_of_a_survey_left_periodic(shape):
    points, box, effect = SURVEYS[shape]
    with pytest.warns(UserWarning, match=f"{effect}.*pass periodic=False"):
        xi(catalog(points(2000)), catalog(points(20_000)), BoxSize=box, poles=[0, 2])


MASKS = {
    "none": lambda x: x[:, 0] >= 0,
    "slab": lambda x: x[:, 2] < 150,
    "hole": lambda x: numpy.linalg.norm(x - 300, axis=1) > 280,
    "hole across the faces": lambda x: numpy.linalg.norm((x + 300) % 600 - 300, axis=1) > 180,
}


@pytest.mark.parametrize("mask", MASKS)
def test_a_periodic_box_with_a_mask_is_no_survey(mask):
    data, randoms = (mocks.poisson(n, 600, n) for n in (8000, 40_000))
    result = xi(*(catalog(each[MASKS[mask](each)]) for each in (data, randoms)), BoxSize=600)
    assert abs(result.corr["corr"]) < 0.03  # the Poisson error is under 0.005


PATCHES = {
    "caps": two_caps,
    "caps that meet at the observer": lambda *counts: two_caps(*counts, near=0),
    "one behind the other": lambda a, b, seed: numpy.r_[
        cap(a, seed, 300, 500), cap(b, seed + 100, 600, 663)
    ],
}


@pytest.mark.parametrize("shape", PATCHES)
def test_randoms_out_of_proportion(shape):
    """Equal volumes have 1.2 and 0.8 of the mean ratio, which makes xi = 0.2^2 of uniform data."""
    data, points = catalog(PATCHES[shape](12_000, 8000, 1)), PATCHES[shape](30_000, 30_000, 2)
    with pytest.warns(UserWarning, match=r"is 1\.200 around .* 0\.800 around") as caught:
        wrong = xi(data, catalog(points), periodic=False)
    offset = re.search(r"adds about (\S+) to", "".join(str(each.message) for each in caught))[1]
    assert float(offset) == 0.04 == pytest.approx(wrong.corr["corr"][0], abs=0.005)
    cured = xi(data, catalog(points, numpy.repeat([12 / 30, 8 / 30], 30_000)), periodic=False)
    assert abs(cured.corr["corr"]) < 0.005


def test_weights_out_of_proportion_in_the_drop_in():
    data = catalog(two_caps(3000, 3000, 1), numpy.repeat([1.3, 0.7], 3000))
    options = {"randoms1": catalog(two_caps(4000, 4000, 2)), "BoxSize": 1300, "periodic": False}
    with pytest.warns(UserWarning, match=r"randoms1 are not in proportion to data1 .* 1\.300"):
        dropin.SimulationBox2PCF("1d", data, [5, 15], **options)


def test_clustering_is_not_taken_for_a_wrong_proportion():
    """The caps differ by 10%: 7 sigma for single objects, but 1 sigma for these groups of 50."""
    offsets = numpy.random.default_rng(3).normal(size=(400 * 50, 3))
    data = two_caps(210, 190, 1).repeat(50, axis=0) + offsets
    result = xi(catalog(data), catalog(two_caps(20_000, 20_000, 2)), periodic=False)
    assert abs(result.corr["corr"]) < 0.1
