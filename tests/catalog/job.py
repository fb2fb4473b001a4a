"""What each rank gets from awkward catalogs, and from mistakes."""

import contextlib
import gc
import resource
import sys
import warnings

import fitsio
import numpy
import pytest
from mpi4py import MPI
from nbodykit.cosmology import Planck15
from nbodykit.source.catalog import ArrayCatalog, FITSCatalog
from pmesh.pm import ParticleMesh

from nbodykit_hermes import DaubechiesMesh, FilteredCorrelation, _memory, dropin
from nbodykit_hermes.catalog import _catalog
from tests import classes, mocks
from tests.catalog import footprints
from tests.classes import BOX, EDGES, POINTS, WEIGHT, catalog

world = MPI.COMM_WORLD
RANDOMS = mocks.poisson(400, BOX, 3)
KERNEL = "from nbodykit_hermes.kernels._compile import kernel\n@kernel\ndef half(x): return x / 2\n"


def share(rows, comm=world, cuts=None):
    """This rank's part of some rows. By default the last rank has them all."""
    return numpy.split(rows, [0] * (comm.size - 1) if cuts is None else cuts)[comm.rank]


def split(comm=world, cuts=None, position=POINTS, weight=WEIGHT, box=BOX):
    return catalog(share(position, comm, cuts), share(weight, comm, cuts), box, comm)


def on_faces(comm, cuts, weighted):
    """Objects on the faces of Haar cells, in a precision that depends on the rank."""
    faces = share(POINTS // (BOX / 6) * (BOX / 6), comm, cuts).astype("f4")
    cat = ArrayCatalog({"Other": share(WEIGHT, comm, cuts)}, BoxSize=BOX, comm=comm)
    cat["Position"] = faces.astype("f8" if comm.rank == 1 else "f4")
    mesh = DaubechiesMesh(cat, 6, wavelet="db1", weight="Other" if weighted else "Weight")
    return mesh.compute().cnorm()


def of_a_field(comm, grid, mode="real"):
    """xi of a pmesh field whose ranks lie on this grid, crossed with a catalog."""
    field = ParticleMesh([16, 12, 10], BOX, comm, np=grid).create("real")
    whole = 1 + numpy.random.default_rng(6).random((16, 12, 10))
    field[...] = whole[field.slices]
    field = field if mode == "real" else field.r2c()
    return FilteredCorrelation(field, second=split(comm), edges=EDGES).corr["corr"]


def results(folder, comm):
    """By name, values that do not depend on the number of ranks."""
    fits = FITSCatalog(str(folder / "catalog.fits"), attrs={"BoxSize": BOX}, comm=comm)
    cuts = numpy.sort(numpy.random.default_rng(5).integers(len(POINTS), size=comm.size - 1))
    sky = [classes.on_sky(share(each, comm), comm) for each in (POINTS, RANDOMS)]
    long = split(comm, position=POINTS * [2, 1, 1], box=[2 * BOX, BOX, BOX])
    return {
        "faces": numpy.array([on_faces(comm, cuts, weighted) for weighted in (False, True)]),
        **{each.__name__: each(split(comm)) for each in classes.ALL},
        "field split along x": of_a_field(comm, [comm.size]),
        "field split along y": of_a_field(comm, [1, comm.size]),
        "field split along z": of_a_field(comm, [1, 1, comm.size]),
        "complex field": of_a_field(comm, [comm.size], "complex"),
        "uneven": classes.xi(split(comm, cuts)),
        "fits": classes.xi(fits),
        "no cells": classes.xi(split(comm), Nmesh=(2, 2, 9)),
        "field with no cells": DaubechiesMesh(split(comm), 4).compute().cnorm(),
        "no pairs": classes.pairs(split(comm, position=POINTS / 4)),  # on most ranks
        "long box": classes.pairs(long),
        "survey": dropin.SurveyData2PCF("1d", *sky, EDGES, Planck15).corr["corr"],
    }


def mistakes(folder):
    """By what every rank is to be told, mistakes that show on one rank or between ranks."""
    spoiled, last = WEIGHT.copy(), world.rank == world.size - 1
    spoiled[-2:] = numpy.nan
    holed = RANDOMS[RANDOMS[:, 0] < BOX / 3]
    limits = resource.getrlimit(resource.RLIMIT_AS)

    def one_rank_capped():
        size = _memory._sizes("proc/self/status")["VmSize"] + (1 << 28)
        resource.setrlimit(resource.RLIMIT_AS, (size if last else limits[0], limits[1]))
        try:
            classes.xi(split(), Nmesh=750)
        finally:
            resource.setrlimit(resource.RLIMIT_AS, limits)

    def too_much_together():
        alone = _memory.room(MPI.COMM_SELF)
        _memory.require_memory(world, 0, 0.6 * alone, "a share of the node", "use fewer ranks")

    def survey(**options):
        data, randoms = (
            split(position=each, weight=numpy.ones(len(each)))
            for each in (footprints.two_caps(2000, 1000, 1), footprints.two_caps(4000, 4000, 2))
        )
        FilteredCorrelation(data, randoms1=randoms, Nmesh=16, edges=[50, 100], **options)

    return {
        "not in proportion": lambda: survey(periodic=False),
        "pass periodic=False": lambda: survey(BoxSize=1200, poles=[2]),
        "data1: column 'Weight' is NaN": lambda: classes.pairs(split(weight=spoiled)),
        "NaN or infinite in 2 selected": lambda: classes.zeta(split(weight=spoiled)),
        "catalog is empty": lambda: classes.triplets(split()[:0]),
        "weights sum to zero": lambda: classes.cells(split(weight=WEIGHT - WEIGHT.mean())),
        "BoxSize differs between ranks": lambda: classes.mesh(split(box=BOX + last)),
        "seed differs between ranks": lambda: classes.zeta(split(), seed=world.rank),
        "window differs between ranks": lambda: classes.xi(split(), edges=EDGES + last),
        "edges differs between ranks": lambda: classes.pairs(split(), edges=EDGES + last),
        "ranks hold the same rows": lambda: classes.xi(catalog()),
        "the positions of first span": lambda: classes.xi(split(position=1000 * POINTS)),
        "do not cover": lambda: classes.xi(split(), randoms1=mocks.catalog(holed, BOX)),
        "Nmesh=[750, 750, 750] needs": one_rank_capped,
        f"on each of {world.size} ranks": too_much_together,
        "is not JSON": lambda: dropin.FFTCorr.load(folder / "catalog.fits"),
    }


def compiled_at_once(folder):
    """Each rank compiles its own signature into one cache, and then uses those of the others."""
    sys.path.insert(0, str(folder))
    from halving import half

    values = [3, 3.5, 3 + 1j][: world.size]
    world.Barrier()
    half(values[world.rank])
    world.Barrier()
    return [half(each) == each / 2 for each in values], len(half.stats.cache_misses)


def beside_a_message():
    """A message of the user's that is on its way during a measurement."""
    sending = world.isend(world.rank, (world.rank + 1) % world.size)
    classes.zeta(split())
    sending.wait()
    return world.recv()


def communicators_lost():
    """By measurements on meshes of several sizes, each of which has been used before."""

    def next_handle():
        for Nmesh in (12, 14):
            classes.xi(split(), Nmesh=Nmesh, exact_below=None)
        classes.mesh(split())
        gc.collect()
        if "MPICH" in MPI.Get_library_version():  # whose handles have no order, but are few
            held = []
            with contextlib.suppress(MPI.Exception):
                while len(held) < 70_000:
                    held.append(MPI.COMM_SELF.Dup())
            handle = -len(held)
        else:
            held = [world.Dup() for _ in range(32)]  # more than there are gaps among the handles
            handle = max(each.py2f() for each in held)
        for each in held:
            each.Free()
        return handle

    before = next_handle()
    return next_handle() - before


def told(mistake):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "all . ranks|the positions|randoms|periodic=True")
        try:
            mistake()
        except (ValueError, MemoryError, UserWarning) as error:
            return str(error)
    return ""


def run(folder):
    warnings.simplefilter("ignore")
    if world.rank == 0:
        rows = numpy.rec.fromarrays([POINTS, WEIGHT], [("Position", "f8", 3), ("Weight", "f8")])
        fitsio.write(str(folder / "catalog.fits"), numpy.asarray(rows))
        (folder / "halving.py").write_text(KERNEL)
    world.Barrier()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_catalog, "CHUNK", 200)
        return (
            [results(folder, comm) for comm in (world.Split(world.rank > 0), world)],
            {expected: told(each) for expected, each in mistakes(folder).items()},
            compiled_at_once(folder),
            beside_a_message(),
            communicators_lost(),
        )
