"""What cannot fit is refused before it is allocated, and what fits is not."""

import contextlib
import resource
import tracemalloc

import numpy
import pytest
from mpi4py import MPI

from nbodykit_hermes import DaubechiesMesh, TopHat, _memory
from nbodykit_hermes.mesh import _daubechies, _pencils
from nbodykit_hermes.mesh._basis import basis_of
from nbodykit_hermes.mesh._domain import Domain
from nbodykit_hermes.mesh._painter import Painter
from nbodykit_hermes.mesh._projection import evaluate
from tests import classes, mocks
from tests.classes import BOX, POINTS, catalog, cells, name_of, xi, zeta

pytestmark = pytest.mark.filterwarnings(
    "ignore::nbodykit_hermes.ResolutionWarning", "ignore::UserWarning"
)
GIB = 1 << 30


@contextlib.contextmanager
def capped(room):
    """Allow the address space to grow by so many bytes."""
    before = resource.getrlimit(resource.RLIMIT_AS)
    size = _memory._sizes("proc/self/status")["VmSize"] + room
    resource.setrlimit(resource.RLIMIT_AS, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.parametrize("measure", classes.ON_A_MESH, ids=name_of)
def test_refuses_a_mesh_beyond_the_address_space(measure):
    message = r"Nmesh=\[1024, 1024, 1024\] needs at least [\d.]+ GiB .* only 1\.0\d* GiB .* lower"
    with capped(GIB), pytest.raises(MemoryError, match=message):
        measure(catalog(), Nmesh=1024)
    with pytest.raises(MemoryError, match="PiB"):
        measure(catalog(), Nmesh=256**3)


def test_refuses_the_work_where_the_mesh_alone_would_fit():
    with capped(GIB // 2), pytest.raises(MemoryError, match=r"needs at least 1\.953 GiB"):
        cells(catalog(), Nmesh=(512, 512, 250))


def test_refuses_harmonics_and_rotations():
    sides = numpy.linspace(5, 15, 50)
    with capped(GIB // 8), pytest.raises(MemoryError, match=r"lmax=200 .* at least 32\d\.\d MiB"):
        zeta(catalog(), r12=sides, r13=sides, theta=2, lmax=200)
    with capped(GIB), pytest.raises(MemoryError, match="Nrot=1000000000 "):
        zeta(catalog(), method="montecarlo", Nrot=10**9)


def test_a_catalogs_field_is_given_back_as_it_is_transformed(monkeypatch):
    mesh, kept = DaubechiesMesh(catalog(), 128), []

    def release(array):
        _memory.release(array)
        kept.append(numpy.count_nonzero(array))

    monkeypatch.setattr(_pencils, "release", release)
    monkeypatch.setattr(_pencils, "STAGE", 1 << 18)
    options = {"edges": [3, 4, 9], "exact_below": None}
    expected = classes.FilteredCorrelation(mesh, **options).corr["corr"]
    assert not kept
    measured = classes.FilteredCorrelation(catalog(), Nmesh=128, **options).corr["corr"]
    assert kept[-1] < numpy.count_nonzero(mesh.compute()) / 2
    numpy.testing.assert_allclose(measured, expected, rtol=1e-5)


def survey():
    return mocks.catalog(mocks.poisson(900, BOX, 3), BOX)


@pytest.mark.parametrize(
    "measure",
    [
        lambda: xi(catalog(), Nmesh=64, edges=[3, 4], exact_below=None, jackknife=2),
        lambda: xi(catalog(), Nmesh=64, edges=[3, 4], second=DaubechiesMesh(survey(), 64)),
        lambda: xi(catalog(), Nmesh=64, edges=[3, 4], randoms1=survey(), periodic=False, poles=[2]),
        lambda: zeta(catalog()[:9], Nmesh=64, filter=(TopHat(2), TopHat(3))),
        lambda: classes.CountsInCells(catalog(), TopHat(3), 64, centers="objects"),
    ],
    ids=["auto", "cross", "survey", "zeta", "cells"],
)
def test_the_need_is_a_lower_bound(measure, monkeypatch):
    needs = []
    monkeypatch.setattr(_daubechies, "require_memory", lambda _, a, b, *words: needs.append(a + b))
    measure()  # which compiles
    tracemalloc.start()
    measure()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 2 * 4 * 64**3 <= max(needs) <= peak


@pytest.mark.parametrize(
    ("groups", "limits", "expected"),
    [
        ("0::/", {}, 65),
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 8 * GIB}, 9),
        ("0::/job", {"job/memory.max": 8 * GIB, "job/memory.swap.max": 0}, 7),
        ("0::/on/the/host", {"memory.max": 4 * GIB}, 5),
        ("3:cpu:/other\n4:memory:/job", {"memory/job/memory.limit_in_bytes": 2 * GIB}, 3),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": 2**63 - 4096}, 65),
    ],
)
def test_room_in_control_groups(groups, limits, expected, tmp_path, monkeypatch):
    """The node has 64 GiB and 2 of swap, and this process holds 1."""
    files = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    files["proc/meminfo"] = f"MemTotal: {64 << 20} kB\nSwapTotal: {2 << 20} kB"
    files["proc/self/status"] = f"Name:\tpython\nRssAnon:\t{1 << 20} kB"
    for name, text in {**files, "proc/self/cgroup": groups}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(_memory, "ROOT", tmp_path)
    assert _memory.room(MPI.COMM_SELF) / GIB == pytest.approx(expected, abs=0.1)


def test_cells_past_the_32_bit_index():
    """The mesh has 2.4e9 cells, but only the pages that are painted take memory."""
    small = DaubechiesMesh(catalog(POINTS[:1] * 0 + 7.3, numpy.ones(1), 16), 16)
    basis, point = basis_of("db2"), numpy.array([[1335.3] * 3])
    try:
        domain = Domain(type(small.pm)([1344] * 3, 1344, MPI.COMM_SELF, dtype="f4"))
        painter = Painter(domain, basis, 1)
    except MemoryError:
        pytest.skip("this system does not lend 9 GiB of address space")
    painter.add(point, numpy.ones(1), 16.0**3)
    classes.assert_close(painter.field[-16:, -16:, -16:], small.compute().value)
    classes.assert_close(evaluate(painter.field, point, domain, basis), small.readout([[7.3] * 3]))
