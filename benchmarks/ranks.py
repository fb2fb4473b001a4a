"""Two ranks of one thread against one rank of one thread. Run it on two ranks."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy
from mpi4py import MPI
from nbodykit import CurrentMPIComm

from . import large
from .common import Q, Run, halo_case, in_memory, once, race, table, xi

WORLD = MPI.COMM_WORLD


def wait() -> None:
    """A barrier that leaves the core idle."""
    request = WORLD.Ibarrier()
    while not request.Test():
        time.sleep(0.01)


def on(comm: MPI.Comm, measure: Callable[[Any], Any], position: Any) -> Run:
    """The slowest rank's time, and the most memory that one holds, its rows included."""
    run = Run(0, 0, None)
    if comm is WORLD or WORLD.rank == 0:
        mine = numpy.array_split(position, comm.size)[comm.rank]
        cat = in_memory(mine, comm)
        run = once(partial(measure, cat), comm)
        run = run._replace(peak=run.peak + mine.nbytes)
    wait()
    return Run(WORLD.allreduce(run.seconds, op=max), WORLD.allreduce(run.peak, op=max), None)


def apart(measure: Callable[[Any], Any], position: Any) -> Run:
    """Half the time in which each rank makes a whole measurement: all that two cores give."""
    cat = in_memory(position, MPI.COMM_SELF)
    seconds = once(partial(measure, cat), WORLD).seconds
    return Run(WORLD.allreduce(seconds, op=max) / WORLD.size, 0, None)


def main() -> None:
    with CurrentMPIComm.enter(MPI.COMM_SELF):
        halos, many = halo_case()["Position"].compute(), large.shuffled()
    cases = {
        "xi at Nmesh 512": (partial(xi, Nmesh=512), halos),
        "the same of 1e7 objects": (partial(xi, Nmesh=512), many),
        "Q": (Q, halos),
    }
    rows = []
    for name, case in cases.items():
        jobs = {str(comm.size): partial(on, comm, *case) for comm in (MPI.COMM_SELF, WORLD)}
        one, two, ideal = race({**jobs, "apart": partial(apart, *case)}, 9).values()
        times = one.seconds, two.seconds, one.seconds / two.seconds, one.seconds / ideal.seconds
        rows.append([name, *times, round(one.peak / 2**20), f"{two.peak / one.peak:.0%}"])
    if WORLD.rank == 0:
        heads = (
            "1 rank, s",
            "2 ranks, s",
            "Speed-up",
            "That of the cores",
            "1 rank, MiB",
            "Each of 2 ranks",
        )
        table(["One thread a rank", *heads], rows)


if __name__ == "__main__":
    main()
