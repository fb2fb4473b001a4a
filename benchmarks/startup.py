"""What the first call in a process costs beyond a warm one, with and without cached kernels."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy

from .common import Q, halo_case, in_memory, once, table, xi

JOBS = {"xi": xi, "Q": Q}


def calls(name: str, path: str) -> None:
    """Print the time of the first call, less the median of three more."""
    halos = in_memory(numpy.load(path))
    first, *warm = (once(lambda: JOBS[name](halos)).seconds for _ in range(4))
    print(first - numpy.median(warm))


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "halos.npy")
        numpy.save(path, halo_case()["Position"].compute())
        for name in JOBS:
            command = [sys.executable, "-m", "benchmarks.startup", name, str(path)]
            env = {**os.environ, "NUMBA_CACHE_DIR": str(Path(folder, name))}
            cold, *cached = (float(subprocess.check_output(command, env=env)) for _ in range(4))
            rows.append([name, float(numpy.median(cached)), cold])
    table(["Extra seconds of the first call", "Kernels cached", "Nothing compiled yet"], rows)


if __name__ == "__main__":
    calls(*sys.argv[1:]) if sys.argv[1:] else main()
