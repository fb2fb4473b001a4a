"""Time and memory with more objects, more cells, and objects that crowd into a few tiles."""

from __future__ import annotations

from functools import partial

import numpy
from mpi4py import MPI

from .common import NMESH, Q, halo_case, in_memory, race, rms, table, xi
from .mocks import Clusters

ERRORS = "mesh", "sampling"


def main() -> None:
    halos = halo_case()
    crowded = Clusters(halos.csize, 20, 10, 1, MPI.COMM_WORLD)["Position"].compute()
    cases = {
        "the halo case": (halos, NMESH),
        "ten times the objects": (halo_case(4e-3), NMESH),
        "eight times the cells": (halos, 2 * NMESH),
        "all objects in 20 clusters": (in_memory(crowded), NMESH),
    }
    pairs, triplets = (
        race({name: partial(measure, *case) for name, case in cases.items()}, 3)
        for measure in (xi, Q)
    )
    rows = [
        [
            name,
            *(x for run in (pairs[name], triplets[name]) for x in (run[0], round(run[1] / 2**20))),
            rms(numpy.hypot(*(triplets[name].value.corr[f"Q_{x}_error"] for x in ERRORS))),
        ]
        for name in cases
    ]
    table(["Growth", "xi, s", "xi, MiB", "Q, s", "Q, MiB", "Q's reported error"], rows)


if __name__ == "__main__":
    main()
