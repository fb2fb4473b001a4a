"""Seeded catalogs for the tests."""

import os
from pathlib import Path

import numpy
import pytest
from mpi4py import MPI
from nbodykit.source.catalog import ArrayCatalog
from scipy.interpolate import CubicSpline

# The folder of reference files. docs/contributing.md says where they come from.
SHARED = Path(
    os.environ.get("HERMES_TEST_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data"
).resolve()


def poisson(count, box, seed):
    return numpy.random.default_rng(seed).random((count, 3)) * box


def thomas(parents, children, sigma, box, seed):
    """A Thomas process: Poisson parents, each with a Poisson number of Gaussian children."""
    random = numpy.random.default_rng(seed)
    centers = numpy.repeat(random.random((parents, 3)) * box, random.poisson(children, parents), 0)
    return (centers + sigma * random.normal(size=centers.shape)) % box


def near_lattice(side, box, seed):
    """A cubic lattice whose points are moved by a tenth of its spacing."""
    grid = numpy.indices([side] * 3).reshape(3, -1).T
    return (grid + 0.1 * numpy.random.default_rng(seed).normal(size=grid.shape)) * box / side % box


def thomas_q(parents, sigma, box, sides, blurs):
    """zeta and zeta_H of a Thomas process, for sides (r12, r13, r23) and Gaussian filters."""
    density, (a, b, c) = parents / box**3, sigma**2 + numpy.square(blurs)
    r12, r13, r23 = sides
    xi12, xi13, xi23 = (
        numpy.exp(-(r**2) / (2 * v)) / (2 * numpy.pi * v) ** 1.5 / density
        for r, v in ((r12, a + b), (r13, a + c), (r23, b + c))
    )
    D = a * b + a * c + b * c
    zeta = numpy.exp(-(c * r12**2 + b * r13**2 + a * r23**2) / (2 * D))
    zeta /= (2 * numpy.pi) ** 3 * D**1.5 * density**2
    return zeta, xi12 * xi13 + xi12 * xi23 + xi13 * xi23


def catalog(position, box, comm=MPI.COMM_WORLD, **columns):
    """An ArrayCatalog in which each rank has its share of the rows."""
    rows = numpy.array_split(numpy.arange(len(position)), comm.size)[comm.rank]
    data = {name: column[rows] for name, column in {"Position": position, **columns}.items()}
    return ArrayCatalog(data, BoxSize=numpy.ones(3) * box, comm=comm)


def reference_file(name):
    """The path of a file of reference data; the test is skipped where there is none."""
    if os.environ.get("HERMES_TEST_DATA") and not SHARED.is_dir():
        pytest.fail(f"HERMES_TEST_DATA names {SHARED}, which is not a folder", pytrace=False)
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is not in {SHARED}; set HERMES_TEST_DATA to the folder that has it")
    return SHARED / name


def linear_power():
    """The reference linear spectrum, as a spline."""
    return CubicSpline(*numpy.loadtxt(reference_file("linear_power.txt")).T)


def wiggly_power(k):
    """A spectrum of the usual shape, with baryon wiggles, that needs no file."""
    wiggles = 1 + 0.6 * numpy.sinc(105 * k / numpy.pi) * numpy.exp(-((6 * k) ** 2))
    return 3e6 * k / (1 + (k / 0.022) ** 2) ** 1.55 * wiggles


def thomas_power(density, sigma):
    """The spectrum of a Thomas process with this density of parents."""
    return lambda k: numpy.exp(-((k * sigma) ** 2)) / density


def stretched(parents, children, sigmas, box, seed, los=(0, 0, 1)):
    """A Thomas process whose clusters have the widths `sigmas` across and along `los`."""
    random = numpy.random.default_rng(seed)
    centers = numpy.repeat(random.random((parents, 3)) * box, random.poisson(children, parents), 0)
    steps = random.normal(size=centers.shape)
    along = (steps @ los)[:, None] * numpy.array(los)
    return (centers + sigmas[0] * (steps - along) + sigmas[1] * along) % box


def survey(parents, children, sigmas, seed):
    """Positions and weights in a masked cone with a radial selection, from 100 to 250.

    Clusters are stretched away from the observer at the origin. No `sigmas` gives randoms.
    """
    random = numpy.random.default_rng(seed)
    x = random.uniform([20, -200, -150], [290, 200, 150], (parents, 3))
    if sigmas is not None:
        x = numpy.repeat(x, random.poisson(children, parents), 0)
        steps, los = random.normal(size=x.shape), x / numpy.linalg.norm(x, axis=1, keepdims=True)
        along = (steps * los).sum(axis=1, keepdims=True) * los
        x += sigmas[0] * (steps - along) + sigmas[1] * along
    r = numpy.linalg.norm(x, axis=1)
    ra, dec = numpy.degrees([numpy.arctan2(x[:, 1], x[:, 0]), numpy.arcsin(x[:, 2] / r)])
    keep = (abs(ra) < 40) & (abs(dec) < 25) & (r > 100) & (r < 250)
    keep &= (numpy.hypot(ra - 10, dec - 5) > 7) & (abs(ra + 20) > 1.5)
    selection = numpy.exp(-(((r - 140) / 110) ** 2))
    keep &= random.random(len(x)) < selection
    return x[keep], (1 / (0.5 + selection) * random.uniform(0.7, 1.3, len(x)))[keep]


def n_body_halos():
    """The reference halos, in redshift space in a box of 1380."""
    path, N = reference_file("mwhite_halo.fofp"), 50000
    position, velocity = (
        numpy.fromfile(path, "<f4", 3 * N, offset=4 + n * N).reshape(N, 3)[1:].astype("f8")
        for n in (20, 40)
    )
    position[:, 2] += velocity[:, 2]
    return 1380 * position % 1380
