"""The mesh's error in zeta and Q, against the difference from method="direct"; and its warning."""

import re
import warnings

import numpy
import pytest
from numpy.testing import assert_allclose

from nbodykit_hermes import ResolutionWarning, TopHat, TriSphere3PCF
from nbodykit_hermes.errors import _exact_sample, _sampled_pairs, _triplets
from tests import mocks
from tests.reference.pairs import rms

BOX = 96.0
_grid = numpy.indices([16] * 3).reshape(3, -1).T * BOX / 16
CATALOGS = {
    "Poisson": mocks.poisson(4000, BOX, 1),
    "clusters": mocks.thomas(200, 20, 4, BOX, seed=2),
    "compact halos": mocks.thomas(200, 20, 0.2, BOX, seed=3),
    "near a lattice": (_grid + numpy.random.default_rng(4).normal(0, 0.6, _grid.shape)) % BOX,
}
OPTIONS = {"r12": 8, "r13": 16, "theta": 12, "filter": TopHat(4), "spheres": 2}


def both(name, Nmesh, **options):
    """The results of the mesh and of the exact sums."""
    cat, options = mocks.catalog(CATALOGS[name], BOX), {**OPTIONS, **options}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "cells of|zeta_H is|lmax=")
        mesh = TriSphere3PCF(cat, Nmesh=Nmesh, **options)
        options.update(method="direct", Nrot=None, lmax=mesh.attrs["lmax"])
        return mesh, TriSphere3PCF(cat, **options)


def columns(mesh, direct):
    """Each estimated error, and the true one."""
    for table, name in (("corr", "zeta"), ("corr", "Q"), ("poles", "zeta")):
        ours, exact = getattr(mesh, table), getattr(direct, table)
        assert not exact[f"{name}_mesh_error"].any()
        yield ours[f"{name}_mesh_error"], abs(ours[name] - exact[name])


@pytest.mark.parametrize(
    ("name", "Nmesh"),
    [("Poisson", 24), ("clusters", 10), ("compact halos", 24), ("near a lattice", 48)],
)
def test_error_of_a_small_catalog_is_the_difference(name, Nmesh):
    """Every center is checked, so only the rounding of positions to the mesh's units is left."""
    for estimate, error in columns(*both(name, Nmesh)):
        assert_allclose(estimate, error, atol=0.01 * error.max())


@pytest.mark.parametrize("name", CATALOGS)
def test_error_from_a_sample_of_the_centers(name, monkeypatch):
    monkeypatch.setattr(_exact_sample, "LEAST_TERMS", 3e7)
    monkeypatch.setattr(_triplets, "EFFORTS", (1,))  # a second sample could hold every primary
    mesh, direct = both(name, 24)
    zeta, Q, poles = (rms(estimate) / rms(error) for estimate, error in columns(mesh, direct))
    ratios = [zeta, poles, Q] if name == "clusters" else [zeta, poles]  # elsewhere zeta_H is noise
    assert_allclose(numpy.log(ratios), 0, atol=numpy.log(3))
    assert abs(zeta - 1) > 1e-4  # as it would be if all the centers had been checked


@pytest.mark.parametrize("effort", [40, 4], ids=["all pairs", "a sample of the pairs"])
def test_error_near_a_lattice_whose_pairs_are_too_many(effort, monkeypatch):
    """The mesh misses the peaks of its power, and xi from it would give 9 times the true error."""
    monkeypatch.setattr(_exact_sample, "TERMS_A_PAIR", 5000)
    monkeypatch.setattr(_sampled_pairs, "IF_ALL", 1)
    monkeypatch.setattr(_sampled_pairs, "IF_CONTRADICTED", effort)
    estimate, error = next(columns(*both("near a lattice", 24)))
    assert rms(estimate) == pytest.approx(rms(error), rel=0.5 if effort < 40 else 0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"spheres": 3},
        {"method": "montecarlo", "Nrot": 50},
        {
            "r12": [8, 16],
            "r13": [8, 16],
            "third": mocks.catalog(CATALOGS["clusters"][::2] + 1, BOX),
        },
        {"randoms": mocks.catalog(mocks.poisson(6000, BOX, 5), BOX), "periodic": False},
    ],
    ids=["three spheres", "montecarlo", "grid of two catalogs", "survey"],
)
def test_error_of_other_measurements(options):
    ratios = [rms(a) / rms(b) for a, b in columns(*both("clusters", 24, **options))]
    assert_allclose(numpy.log(ratios), 0, atol=numpy.log(2))


def test_warning_names_a_mesh_that_is_fine_enough():
    cat = mocks.catalog(CATALOGS["clusters"], BOX)
    options = {**OPTIONS, "r12": 5, "r13": 9}
    with pytest.warns(ResolutionWarning, match="^cells of 4 ") as caught:
        coarse = TriSphere3PCF(cat, Nmesh=24, **options).corr
    assert caught[0].filename == __file__
    Nmesh = int(re.search(r"Nmesh=(\d+)", str(caught[0].message))[1])
    fine = TriSphere3PCF(
        cat, Nmesh=Nmesh, sampling=4, **options
    ).corr  # a warning would be an error
    exact = TriSphere3PCF(cat, method="direct", **options).corr
    assert rms(fine["Q"] - exact["Q"]) < 0.01 * rms(exact["Q"]) < rms(coarse["Q"] - exact["Q"])


@pytest.mark.filterwarnings("ignore:zeta_H is")
def test_no_warning_for_an_error_under_the_poisson_noise():
    corr = TriSphere3PCF(mocks.catalog(CATALOGS["Poisson"], BOX), Nmesh=24, **OPTIONS).corr
    assert rms(corr["zeta_mesh_error"]) > 0.1 * rms(corr["zeta"])
