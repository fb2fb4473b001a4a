"""A measurement takes only its share of the cores, and leaves the process as it found it."""

import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from mpi4py import MPI
from threadpoolctl import threadpool_info, threadpool_limits

from nbodykit_hermes import _blas, _cores
from nbodykit_hermes._blas import serial_blas
from nbodykit_hermes.catalog import _decomposition
from tests import classes

pytestmark = pytest.mark.filterwarnings(
    "ignore::nbodykit_hermes.ResolutionWarning",
    "ignore:zeta_H is",
    "ignore:the PDF",
    "ignore:.*fork",
)


@pytest.fixture
def node(tmp_path, monkeypatch):
    """A node of 64 cores, to which nothing is bound. Returns a function that writes its files."""
    for names in ("RANKS_ON_NODE", "CORES_ON_NODE", "CORES_OF_RANK", "THREAD_LIMITS"):
        for name in getattr(_cores, names):
            monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(_cores, "ROOT", tmp_path)

    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")

    return write


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 50_000}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "450000 100000"}, 4),
        ("0::/a/b", {"a/b/cpu.max": "300000 100000", "a/cpu.max": "800000 100000"}, 3),
        ("0::/a", {"a/cpu.max": "max 100000", "other/cpu.max": "200000 100000"}, 64),
        ("0::/on/the/host", {"cpu.max": "600000 100000"}, 6),
        ("4:cpu,cpuacct:/a/b\n3:cpuset:/c", version_1("cpu,cpuacct/a", 250_000), 5),
        ("4:cpu,cpuacct:/docker/x", version_1("cpu", 100_000), 2),
        ("4:cpu:/a", version_1("cpu/a", -1), 64),
    ],
)
def test_quota_of_a_control_group(groups, files, expected, node):
    node("proc/self/cgroup", groups)
    for name, text in files.items():
        node(f"sys/fs/cgroup/{name}", text)
    assert _cores.thread_count(MPI.COMM_SELF) == expected


def test_ranks_share_a_quota_that_is_mounted_elsewhere(node, monkeypatch):
    node("proc/self/cgroup", "0::/pod/job")
    node("proc/self/mountinfo", "30 20 0:26 /pod /groups rw - cgroup2 cgroup2 rw")
    node("groups/job/cpu.max", "1200000 100000")
    monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_SIZE", "4")
    assert _cores.thread_count(MPI.COMM_SELF) == 3


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"CPUS_ON_NODE": "8"}, 8),
        ({"JOB_CPUS_PER_NODE": "12(x2),6"}, 12),
        ({"CPUS_ON_NODE": "16", "CPUS_PER_TASK": "4"}, 4),
        ({"CPUS_ON_NODE": "16", "STEP_TASKS_PER_NODE": "8(x3)"}, 2),
    ],
)
def test_a_slurm_allocation_that_is_not_bound(settings, expected, node, monkeypatch):
    for name, value in settings.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert _cores.thread_count(MPI.COMM_SELF) == expected


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    """Set from a thread that ends, since threadpoolctl heeds no other while that one lives."""
    _blas._libraries.cache_clear()  # earlier tests may have loaded another BLAS, such as GSL's
    with ThreadPoolExecutor(1) as pool:
        limits = pool.submit(threadpool_limits, 2, "blas").result()
    yield
    with ThreadPoolExecutor(1) as pool:
        pool.submit(limits.restore_original_limits).result()


def test_overlapping_threads_leave_blas_as_it_was(two_blas_threads):
    """The first to begin is the first to end, while the other still needs the limit."""
    begun, finish = threading.Event(), threading.Event()

    def second():
        with serial_blas():
            begun.set()
            assert finish.wait(30)
            return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        before = blas_threads()
        with serial_blas():
            during = pool.submit(second)
            assert begun.wait(30)
        finish.set()
        assert during.result() == {1} and blas_threads() == before and 2 in before


def measurements():
    return [measure(classes.catalog()) for measure in (classes.xi, classes.zeta, classes.cells)]


def test_a_forked_process_measures_with_threads(monkeypatch):
    monkeypatch.setattr(_decomposition, "thread_count", lambda comm: 2)
    expected = measurements()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        results = pool.apply_async(measurements).get(120)
    for ours, theirs in zip(results, expected, strict=True):
        classes.assert_close(ours, theirs)
