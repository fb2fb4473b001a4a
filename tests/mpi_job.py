"""The same measurements on any number of ranks; test_mpi.py compares the runs.

To add cases, write a module like cells_job.py and name it in `CASES`. Its `measure(cat, mesh)`
returns finite arrays by name, which must agree to 1e-8, or to 1e-5 if the name ends in "f4".
"""

import mmap
import os
import warnings

import numpy
import pytest
from mpi4py import MPI
from nbodykit.algorithms import FFTPower
from nbodykit.source.catalog import ArrayCatalog
from nbodykit.source.mesh import ArrayMesh

from nbodykit_hermes import (
    DaubechiesMesh,
    FilteredCorrelation,
    Gaussian,
    GaussianShell,
    ResolutionWarning,
    TopHat,
    TriSphere3PCF,
    _cores,
    _memory,
)
from nbodykit_hermes.catalog import _catalog
from nbodykit_hermes.harmonics import _primaries
from nbodykit_hermes.mesh import _pencils
from tests import cells_job, four_point_job, mocks, multipoles_job

CASES = [cells_job, multipoles_job, four_point_job]

comm = MPI.COMM_WORLD
BOX = numpy.array([100.0, 110.0, 90.0])
POINTS = mocks.thomas(200, 8, 4, BOX, seed=1)
WEIGHT, VALUE, KEEP = numpy.random.default_rng(2).random((3, len(POINTS))) + 0.1
EDGES = numpy.linspace(0, 45, 10)


def catalog(rows, comm=comm):
    """The same objects: shared evenly; shuffled; or sorted, and all on the last rank."""
    columns = {"Position": POINTS, "Weight": WEIGHT, "Value": VALUE, "Selection": KEEP > 0.2}
    order = numpy.arange(len(POINTS))
    if rows == "shuffled":
        order = numpy.random.default_rng(3).permutation(order)
    order = numpy.array_split(order, comm.size)[comm.rank]
    if rows == "lopsided":
        order = numpy.argsort(POINTS[:, 0])[: len(POINTS) * (comm.rank == comm.size - 1)]
    return ArrayCatalog({k: v[order] for k, v in columns.items()}, BoxSize=BOX, comm=comm)


def two_point(*sources, unknown=(), **options):
    """All the columns, but for those that end in `unknown`, which must be NaN."""
    result = FilteredCorrelation(*sources, **options)
    tables = [each for each in (result.corr, result.poles, result.wp) if each is not None]
    columns = [(name, table[name].ravel()) for table in tables for name in table.variables]
    assert all(numpy.isnan(values).all() for name, values in columns if name.endswith(unknown))
    return numpy.concatenate([values for name, values in columns if not name.endswith(unknown)])


def three_point(source, r12, r13, **options):
    corr = TriSphere3PCF(source, r12, r13, 5, **options).corr
    return numpy.array([corr[name] for name in corr.variables])


def measure(rows, folder, patch):
    cat, out = catalog(rows), {}
    mesh = DaubechiesMesh(cat, (25, 32, 21), dtype="f8")
    out["threads"] = mesh._domain.threads
    out["cells"] = mesh._projection.field.size / (25 * 32 * 21)

    xi = FilteredCorrelation(mesh, edges=EDGES, show_progress=True)
    xi.save(folder / "xi.json")
    out["xi"] = xi.corr["corr"]
    out["xi, loaded"] = FilteredCorrelation.load(folder / "xi.json").corr["corr"]
    window = GaussianShell(EDGES, 9)  # its tails wrap around the box
    out["xi, filtered"] = FilteredCorrelation(mesh, window=window, filter=TopHat(6)).corr["corr"]
    out["xi, f4"] = FilteredCorrelation(cat, Nmesh=32, edges=EDGES).corr["corr"]
    alone = catalog(rows, comm.Split(comm.rank == 0))
    halves = FilteredCorrelation(alone, Nmesh=24, edges=EDGES, dtype="f8")
    out["xi, sub-communicator"] = halves.corr["corr"]

    tilted = {"los": (0.48, -0.6, 0.64), "edges": EDGES[:5], "dtype": "f8"}
    other = mocks.catalog(POINTS[::2] + 3, BOX)
    out["xi, wedges"] = two_point(
        mesh, "2d", second=other, Nmu=3, poles=[1, 2], exact_below=9, jackknife=5, **tilted
    )
    out["xi, projected"] = two_point(mesh, "projected", edges=EDGES[:5], pimax=9, jackknife=3)
    field = ArrayMesh(numpy.random.default_rng(4).normal(size=(25, 32, 21)), BOX)
    out["xi, ordinary mesh"] = two_point(
        field, second=mesh, poles=[1], unknown="mesh_error", **tilted
    )
    survey = {"randoms1": mocks.catalog(mocks.poisson(4000, BOX, 5), BOX), "periodic": False}
    survey.update(edges=EDGES[:5], poles=[0, 2], dtype="f8")
    out["xi, survey"] = two_point(cat, Nmesh=30, exact_below=7, jackknife=4, **survey)

    out["power"] = FFTPower(mesh, "1d", kmin=0.01, kmax=0.4).power["power"].real
    mine = numpy.array_split(3 * POINTS[:50] - 100, [0] + [20] * (comm.size - 1))[1:][comm.rank]
    out["readout"] = numpy.concatenate(comm.allgather(mesh.filtered(Gaussian(5)).readout(mine)))

    mixed = Gaussian(4), TopHat(7), TopHat(8)
    out["Q, two spheres"] = three_point(mesh, 8, 14, filter=TopHat(7), spheres=2)
    out["Q, three spheres"] = three_point(mesh, 8, 14, filter=mixed)
    out["Q, montecarlo"] = three_point(mesh, 8, 14, filter=mixed, method="montecarlo", Nrot=7)
    out["Q, wide ghosts"] = three_point(mesh, 5, 39, filter=TopHat(12))
    two = {"filter": TopHat([7, 8]), "spheres": 2, "third": other, "jackknife": 3}
    out["Q, grid"] = three_point(mesh, [8, 14], [8, 14], **two)
    out["Q, direct"] = three_point(cat, [8, 14], [8, 14], method="direct", **two)
    out["Q, direct, three spheres"] = three_point(cat, 8, 14, method="direct", filter=mixed)
    masked = {"randoms": survey["randoms1"], "periodic": False, "filter": TopHat(8), "jackknife": 2}
    out["Q, survey"] = three_point(cat, 8, 14, Nmesh=30, dtype="f8", **masked)
    out["Q, survey, direct"] = three_point(cat, 8, 14, method="direct", spheres=2, **masked)
    patch.setattr(_primaries, "FEWEST_ON_LATTICE", 1)
    assert TriSphere3PCF(mesh, 8, 14, filter=TopHat(12)).attrs["centers"] == "volume"
    out["Q, volume"] = three_point(mesh, 8, 14, filter=TopHat(12))

    for module in CASES:
        out.update(module.measure(cat, mesh))

    # On three ranks, one has no cells of this mesh; and the wavelet is wider than the box.
    tiny = DaubechiesMesh(cat, 4, wavelet="db3", dtype="f8")
    out["xi, tiny mesh"] = FilteredCorrelation(tiny, edges=EDGES).corr["corr"]
    out["Q, tiny mesh"] = three_point(tiny, 15, 25, filter=TopHat(20), spheres=2)
    out["readout, tiny mesh"] = tiny.filtered(TopHat(30)).readout(POINTS[:5])
    return out


def errors(folder):
    """What each rank is told when only the last rank has the fault, or only rank 0 can see it."""
    last, position = comm.rank == comm.size - 1, POINTS.copy()
    position[-1, 0] = numpy.nan
    good, broken = mocks.catalog(POINTS, BOX), mocks.catalog(POINTS, BOX)

    def unreadable(block):
        if last and block.size > 3:
            raise OSError("the disk is gone")
        return block

    broken["Position"] = broken["Position"].map_blocks(unreadable, dtype="f8")
    mesh = DaubechiesMesh(good, 8)
    actions = {
        "NaN": lambda: DaubechiesMesh(mocks.catalog(position, BOX), 8),
        "disk is gone": lambda: DaubechiesMesh(broken, 8),
        "shape": lambda: mesh.readout(numpy.zeros((4, 2 if last else 3))),
        "make the folder": lambda: FilteredCorrelation(mesh).save(folder / "no" / "xi.json"),
        "No such file": lambda: TriSphere3PCF.load(folder / "absent.json"),
    }
    told = dict.fromkeys(actions, "")
    for name, action in actions.items():
        try:
            action()
        except (ValueError, OSError) as error:
            told[name] = str(error)
    return told


def run(folder, rows):
    warnings.simplefilter("ignore", ResolutionWarning)
    warnings.filterwarnings("ignore", "jackknife regions")
    with pytest.MonkeyPatch.context() as patch:
        if rows == "lopsided":
            patch.setattr(_catalog, "CHUNK", 400)
        if rows != "even":  # many rounds, between which a spent field is given back
            patch.setattr(_pencils, "AT_ONCE", 500)
            patch.setattr(_pencils, "STAGE", 500)
            patch.setattr(_memory, "HUGE_PAGE", mmap.PAGESIZE)
        return {**measure(rows, folder, patch), "errors": errors(folder)}


def shares_of_cores(folder):
    """The threads of this rank on a node of 8 cores, in the world and on its own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OMP_NUM_THREADS", "10000")
        patch.setattr(os, "cpu_count", lambda: 8)
        patch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
        patch.setattr(_cores, "ROOT", folder)  # where no quota is set
        for name in (*_cores.CORES_ON_NODE, *_cores.CORES_OF_RANK):
            patch.delenv(name, raising=False)
        return [_cores.thread_count(each) for each in (comm, MPI.COMM_SELF)]
