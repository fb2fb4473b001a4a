"""One small catalog, and a quick measurement of it by each public class."""

import numpy
from mpi4py import MPI
from nbodykit.source.catalog import ArrayCatalog

from nbodykit_hermes import (
    CountsInCells,
    DaubechiesMesh,
    FilteredCorrelation,
    TopHat,
    TriSphere3PCF,
    dropin,
)
from tests import mocks

BOX = 64.0
# Single precision holds these positions and weights exactly.
POINTS = numpy.floor(mocks.thomas(40, 8, 3, BOX, seed=1) * 1024) / 1024
POINTS[:6] *= 1 - numpy.tile(numpy.eye(3), (2, 1))  # on the faces of the box
WEIGHT = numpy.random.default_rng(2).integers(1, 200, len(POINTS)).astype("f8")
EDGES = numpy.array([1.1, 4.1, 9.1, 15.1])


def catalog(position=POINTS, weight=WEIGHT, box=BOX, comm=MPI.COMM_WORLD, **columns):
    """The columns as they are, with no copy and no change of type."""
    return ArrayCatalog({"Position": position, "Weight": weight, **columns}, BoxSize=box, comm=comm)


def joined(table, *columns):
    return numpy.concatenate([table[name].ravel() for name in columns])


def mesh(cat, unit=1, **options):
    field = DaubechiesMesh(cat, **{"Nmesh": 8, **options})
    return field.readout(unit * POINTS[:40])


def xi(cat, unit=1, **options):
    settings = {"Nmesh": 16, "edges": unit * EDGES, "exact_below": 3.3 * unit, **options}
    return FilteredCorrelation(cat, **settings).corr["corr"]


def triangles(cat, unit=1, **options):
    settings = {"r12": 6 * unit, "r13": 11 * unit, "theta": 3, "filter": TopHat(5 * unit)}
    return TriSphere3PCF(cat, **{**settings, "spheres": 2, "lmax": 6, **options})


def zeta(cat, unit=1, **options):
    return joined(triangles(cat, unit, **{"Nmesh": 16, **options}).corr, "zeta", "zeta_H")


def direct(cat, unit=1, **options):
    return joined(triangles(cat, unit, method="direct", **options).corr, "zeta", "zeta_H")


def cells(cat, unit=1, **options):
    return CountsInCells(cat, TopHat(12 * unit), **{"Nmesh": 16, **options}).moments["moment"]


def fftcorr(cat, unit=1, **options):
    bins = {"dr": 8 * unit, "rmin": 12 * unit, "rmax": 29 * unit}
    return dropin.FFTCorr(cat, **{"mode": "1d", "Nmesh": 16, **bins, **options}).corr["corr"]


def pairs(cat, unit=1, **options):
    settings = {"mode": "1d", "edges": unit * EDGES, **options}
    return dropin.SimulationBox2PCF(data1=cat, **settings).corr["corr"].ravel()


def triplets(cat, unit=1, **options):
    result = dropin.SimulationBox3PCF(cat, **{"poles": [0, 2], "edges": unit * EDGES, **options})
    counts = joined(result.poles, "corr_0", "corr_2")
    return counts / counts[0]  # raw counts carry the unit of the weights


ON_A_MESH = [mesh, xi, zeta, cells, fftcorr]
NORMALIZED = [*ON_A_MESH, direct, pairs]
ALL = [*NORMALIZED, triplets]


def name_of(measure):
    return measure.__name__


def assert_close(ours, expected, tolerance=2e-5):
    assert numpy.isfinite(expected).all()
    numpy.testing.assert_allclose(ours, expected, rtol=0, atol=tolerance * abs(expected).max())


def on_sky(position, comm=MPI.COMM_WORLD, negative=False):
    """A patch about RA = 0, with redshifts for a Hubble distance of 3000."""
    x, y, z = (position + numpy.array([150, -BOX / 2, 0])).T
    r, ra = numpy.sqrt(x * x + y * y + z * z), numpy.degrees(numpy.arctan2(y, x))
    columns = {"DEC": numpy.degrees(numpy.arcsin(z / r)), "Redshift": r / 3000}
    return ArrayCatalog({"RA": ra if negative else ra % 360, **columns}, comm=comm)
