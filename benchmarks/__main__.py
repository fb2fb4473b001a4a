"""Run benchmarks on an idle Linux machine, each in its own process, and print their tables."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys

# The ranks and the threads of each of a benchmark's runs; None leaves every core to one process.
HEADLINE = {"halo": [None], "large": [None], "ranks": [(2, 1)], "startup": [None]}
OTHERS = {
    "paper": [None, (2, 2)],
    "growth": [None],
    "traffic": [(8, 1)],
    "pairs": [None],
    "survey": [None],
    "triplets": [None],
    "binned": [None],
    "quadruplets": [None],
    "theory": [None],
    "resolution": [None],
    "errors": [None],
    "covariance": [None],
}


def main() -> None:
    every, parser = HEADLINE | OTHERS, argparse.ArgumentParser("benchmarks", description=__doc__)
    choices = f"all, or any of {', '.join(every)}"
    parser.add_argument("names", nargs="*", help=f"{choices}; by default {', '.join(HEADLINE)}")
    names = parser.parse_args().names or list(HEADLINE)
    if unknown := set(names) - {"all", *every}:
        parser.error(f"there is no benchmark {unknown.pop()!r}; choose {choices}")
    for name in every if "all" in names else names:
        for shape in every[name]:
            command, env = [sys.executable, "-m", f"benchmarks.{name}"], dict(os.environ)
            if shape:
                launcher = f"mpirun --oversubscribe --bind-to none -n {shape[0]}"
                command[:0] = launcher.split()
                env.update(OMP_NUM_THREADS=str(shape[1]))
                env.update(OMPI_ALLOW_RUN_AS_ROOT="1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1")
            if status := subprocess.call(command, env=env):
                sys.exit(status)


main()
