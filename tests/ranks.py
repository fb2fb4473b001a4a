"""Running a script on several ranks, under Open MPI or MPICH."""

import os
import subprocess
import sys
from contextlib import contextmanager, nullcontext
from pathlib import Path

from benchmarks.launcher import launcher

ROOT = Path(__file__).resolve().parents[1]


@contextmanager
def own_cores():
    """Keep to this worker's share of the cores, so that waiting ranks slow no other worker."""
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
    if workers == 1 or not hasattr(os, "sched_getaffinity"):
        yield
        return
    cores, worker = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER"][2:])
    os.sched_setaffinity(0, cores[worker::workers] or cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def mpirun(ranks, *arguments, threads=1, cwd=ROOT, check=True):
    """Run Python with these arguments, and return the finished process. A hang is a failure."""
    words, environment = launcher(ranks, threads)
    environment["OMPI_MCA_mpi_yield_when_idle"] = "1"  # other tests share the cores
    environment["MPIEXEC_TIMEOUT"] = "400"  # seconds, for both Open MPI and MPICH
    environment["PYTHONPATH"] = str(ROOT)
    command = [str(word) for word in (*words, sys.executable, *arguments)]
    with own_cores() if threads == 1 else nullcontext():
        process = subprocess.run(command, env=environment, cwd=cwd, capture_output=True, text=True)
    assert process.returncode == 0 or not check, process.stdout + process.stderr
    return process
