"""Run benchmarks on an idle Linux machine, each in its own process, and print their tables."""

from __future__ import annotations

import argparse
import subprocess
import sys

from .launcher import launcher

# The ranks and the threads of each of a benchmark's runs; None leaves every core to one process.
HEADLINE = {"halo": [None], "large": [None], "ranks": [(2, 1)], "startup": [None]}
OTHERS = {
    "paper": [None, (2, 2)],
    "growth": [None],
    "traffic": [(8, 1)],
    "pairs": [None],
    "survey": [None],
    "triplets": [None],
    "engines": [None],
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
            words, env = launcher(*shape) if shape else ([], None)
            command = [*words, sys.executable, "-m", f"benchmarks.{name}"]
            if status := subprocess.call(command, env=env):
                sys.exit(status)


main()
