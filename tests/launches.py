"""The launches of mpirun that the tests share, and the jobs that each one runs.

A job is a function of a folder, and of any further words in its entry below. All ranks call it.
A test gets what it returned on each rank from the fixture `launched`, as in
``launched("3 ranks", "dropin.job:run").values``. A launch is made when a test first asks for it.
"""

import fcntl
import importlib
import io
import pickle
import sys
import time
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.ranks import mpirun

# By name: the ranks, the threads of each, and the jobs as "module:function words".
LAUNCHES = {
    "1 rank": (1, 2, ["mpi_job:run even"]),
    "2 ranks": (2, 1, ["mpi_job:shares_of_cores", "dropin.job:run"]),
    "3 ranks": (
        3,
        1,
        ["mpi_job:run lopsided", "catalog.job:run", "analysis.job:run", "survey_job:run"],
    ),
    # Only slow tests ask for these.
    "1 rank, slow": (1, 2, ["mpi_job:run shuffled", "dropin.job:run"]),
    "2 ranks, slow": (2, 1, ["mpi_job:run even", "recipes.job:on_ranks"]),
    "3 ranks, slow": (3, 1, ["mpi_job:run shuffled", "dropin.job:run"]),
    "4 ranks, slow": (4, 1, ["mpi_job:run lopsided"]),
}


class Outcome(NamedTuple):
    folder: Path
    values: list  # what each rank returned
    printed: str  # by all ranks, to stdout and to stderr


def outcome_of(name, job, root):
    """What a job of a launch gave. The first worker that asks makes the launch, under `root`."""
    ranks, threads, jobs = LAUNCHES[name]
    folder = root / name.replace(" ", "-")
    folder.mkdir(exist_ok=True)
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (log := folder / "log").exists():
            command = "-m", "mpi4py", "-m", __name__, name, folder  # an error ends all ranks
            process = mpirun(ranks, *command, threads=threads, check=False)
            log.write_text(process.stdout + process.stderr)
    folder /= str(jobs.index(job))
    if not (folder / "outcome.pickle").exists():
        pytest.fail(f"{job} did not finish on {name}:\n{log.read_text()}", pytrace=False)
    values, printed = zip(*pickle.loads((folder / "outcome.pickle").read_bytes()), strict=True)
    return Outcome(folder, list(values), "".join(printed))


def main(name, root):
    from mpi4py import MPI  # not at the top, or it would start in the workers' parent

    comm = MPI.COMM_WORLD
    assert comm.size == LAUNCHES[name][0], "mpiexec belongs to another MPI than mpi4py uses"
    for n, job in enumerate(LAUNCHES[name][2]):
        module, function, *words = job.replace(":", " ").split()
        folder, printed, start = root / str(n), io.StringIO(), time.perf_counter()
        folder.mkdir(exist_ok=True)
        run = getattr(importlib.import_module(f"tests.{module}"), function)
        with warnings.catch_warnings(), redirect_stdout(printed), redirect_stderr(printed):
            value = run(folder, *words)
        outcome = comm.gather((value, printed.getvalue()))
        if comm.rank == 0:
            (folder / "outcome.pickle").write_bytes(pickle.dumps(outcome))
            print(f"{job} took {time.perf_counter() - start:.1f} s", flush=True)
        comm.Barrier()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
