"""Running a script under mpirun."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def mpirun(ranks, *arguments, threads=1, cwd=ROOT):
    """Run Python with these arguments, and return the finished process. A hang is a failure."""
    environment = {
        **os.environ,
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_mpi_yield_when_idle": "1",  # other tests share the cores
        "OMP_NUM_THREADS": str(threads),
        "PYTHONPATH": str(ROOT),
    }
    environment.pop("NUMBA_NUM_THREADS", None)
    launcher = ["mpirun", "--oversubscribe", "--bind-to", "none", "--timeout", "400", "-n", ranks]
    command = [str(word) for word in (*launcher, sys.executable, *arguments)]
    process = subprocess.run(command, env=environment, cwd=cwd, capture_output=True, text=True)
    assert process.returncode == 0, process.stdout + process.stderr
    return process
