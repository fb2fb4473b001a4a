"""A user's script, with its classes taken from nbodykit or from the drop-ins."""

import io
import logging
import warnings

import numpy
import pytest
from mpi4py import MPI
from nbodykit.cosmology import Planck15
from nbodykit.transform import CartesianToSky

from nbodykit_hermes import dropin
from tests import mocks
from tests.dropin import test_differences

BOX, EDGES = 200.0, numpy.array([0.5, 2, 5, 10, 16, 24, 32, 40, 48])


def in_box(position, seed):
    weight = numpy.random.default_rng(seed).uniform(0.5, 1.5, len(position))
    return mocks.catalog(position, BOX, Weight=weight)


def on_sky(position, weight):
    cat = mocks.catalog(position, 1, Weight=weight)
    cat["RA"], cat["DEC"], cat["Redshift"] = CartesianToSky(cat["Position"], Planck15).compute()
    return cat


def measurements(module):
    x = mocks.stretched(1200, 10, (3, 6), BOX, seed=1)
    cat, other, plain = in_box(x, 1), in_box(x[::3] + 1, 2), mocks.catalog(x, BOX)
    uniform = in_box(mocks.poisson(15000, BOX, 3), 3)
    data, randoms = (
        on_sky(*mocks.survey(9000, 8, (4, 8), 1)),
        on_sky(*mocks.survey(120_000, None, None, 2)),
    )
    fft, box, survey = module.FFTCorr, module.SimulationBox2PCF, module.SurveyData2PCF
    triplets, few = module.SimulationBox3PCF, in_box(x[:150], 4)
    angles = numpy.linspace(0.5, 3, 4)
    return {
        "FFTCorr 1d": lambda: fft(cat, "1d", Nmesh=96, dr=10, rmin=10, rmax=61),
        "FFTCorr 2d": lambda: fft(cat, "2d", 96, None, other, [1, 0, 0], 2, 10, 10, 61, [0, 2]),
        "FFTCorr mesh": lambda: fft(cat.to_mesh(32), "1d"),
        "FFTCorr lattice": lambda: fft(cat, "1d", Nmesh=16, dr=0, rmax=40),
        "SimulationBox2PCF 1d": lambda: box("1d", plain, EDGES),
        "SimulationBox2PCF 2d": lambda: box("2d", cat, EDGES, Nmu=4, los="x", data2=other),
        "SimulationBox2PCF projected": lambda: box("projected", cat, EDGES, pimax=30),
        "SimulationBox2PCF randoms": lambda: box(
            "1d", cat, EDGES, randoms1=uniform, periodic=False
        ),
        "SimulationBox2PCF angular": lambda: box("angular", plain, angles),
        "SimulationBox3PCF": lambda: triplets(few, [0, 3, 1], EDGES[2:]),
        "SimulationBox3PCF open": lambda: triplets(
            few, [2], numpy.array([0, 30, 150.0]), periodic=False
        ),
        "SurveyData3PCF": lambda: module.SurveyData3PCF(
            on_sky(*mocks.survey(120, 8, (4, 8), 1)), [0, 2, 1], EDGES[1:], Planck15
        ),
        "SurveyData2PCF 1d": lambda: survey("1d", data, randoms, EDGES, Planck15),
        "SurveyData2PCF 2d": lambda: survey("2d", data, randoms, EDGES[:5], Planck15, Nmu=3),
        "SurveyData2PCF projected": lambda: survey(
            "projected", data, randoms, EDGES[:4], Planck15, pimax=5
        ),
        "SimulationBoxPairCount 1d": lambda: module.SimulationBoxPairCount("1d", cat, EDGES),
        "SimulationBoxPairCount 2d": lambda: module.SimulationBoxPairCount(
            "2d", other, EDGES[:4], second=few, Nmu=2, los="y"
        ),
        "SurveyDataPairCount projected": lambda: module.SurveyDataPairCount(
            "projected", data, EDGES, Planck15, pimax=7.5
        ),
        "SurveyData2PCF angular": lambda: survey("angular", data, randoms, angles),
    }


def published(module, folder):
    if (path := mocks.SHARED / "threeptcf_sim_data.dat").exists():
        rows = numpy.loadtxt(path)
        cat = mocks.catalog(400 * rows[:, :3], 400, Weight=rows[:, 3])
        result = module.SimulationBox3PCF(cat, list(range(11)), numpy.linspace(0, 200, 9))
        result.save(f"{folder}/published.json")


def save_all(module, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, measure in measurements(module).items():
            measure().save(f"{folder}/{name}.json")


def run(folder):
    """Save the results of the drop-ins, and return what they logged on this rank."""
    log, handler = logging.getLogger(), logging.StreamHandler(text := io.StringIO())
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if MPI.COMM_WORLD.size > 1:
            test_differences.on_several_ranks()
        # These catalogs are so small that counting would be cheaper than any mesh.
        patch.setattr("nbodykit_hermes.plan._split.PAIR", 100)
        patch.setattr(log, "handlers", [handler])
        level = log.level
        log.setLevel(logging.INFO)
        try:
            published(dropin, folder)
            save_all(dropin, folder)
        finally:
            log.setLevel(level)
    return text.getvalue()
