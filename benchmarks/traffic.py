"""The halo case on slabs and pencils of 4, 6 and 8 ranks: agreement, and bytes held and sent.

Run it on eight ranks. They may share cores, since nothing is timed.
"""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy
import pfft
from mpi4py import MPI
from nbodykit import CurrentMPIComm

from .common import Q, halo_case, in_memory, once, table, xi
from .ranks import wait

WORLD = MPI.COMM_WORLD
GRIDS = (1, 4), (2, 2), (1, 6), (2, 3), (1, 8), (8, 1), (2, 4)
SENT: Counter[str] = Counter()


class Counting(MPI.Intracomm):
    """Counts the bytes of bulk messages for other ranks, as do the parts that it splits into."""

    def Split(self, *arguments: Any) -> Counting:
        return Counting(super().Split(*arguments))

    def Alltoallv(self, sent: Any, received: Any) -> None:
        _, (counts, _), row = sent
        SENT["rows"] += row.size * int(counts.sum() - counts[self.rank])
        super().Alltoallv(sent, received)

    def Isend(self, sent: Any, rank: int) -> Any:
        SENT["FFTs"] += sent.nbytes
        return super().Isend(sent, rank)

    def Sendrecv(self, sent: Any, **options: Any) -> None:
        SENT["ghosts"] += sent.nbytes
        super().Sendrecv(sent, **options)


def main() -> None:
    with CurrentMPIComm.enter(MPI.COMM_SELF):
        position = WORLD.bcast(halo_case()["Position"].compute() if WORLD.rank == 0 else None)
    position, rows = numpy.random.default_rng(0).permutation(position), []
    for name, column, measure in (("xi", "corr", xi), ("Q", "Q", Q)):
        alone = measure(in_memory(position, MPI.COMM_SELF)) if WORLD.rank == 0 else None
        wait()
        measure(in_memory(position[WORLD.rank :: 100]), 64)  # loads the kernels
        for grid in GRIDS:
            comm = WORLD.Split(WORLD.rank < numpy.prod(grid))
            if WORLD.rank < numpy.prod(grid):
                SENT.clear()
                cat = in_memory(position[comm.rank :: comm.size], Counting(comm))
                with patch.object(pfft, "split_size_2d", return_value=grid):
                    run = once(partial(measure, cat))
                counts = [run.peak, SENT["rows"], SENT["FFTs"], SENT["ghosts"]]
                most = [comm.allreduce(each, op=max) / 2**20 for each in counts]
                if alone:
                    difference = abs(run.value.corr[column] - alone.corr[column]).max()
                    rows.append([name, "{} x {}".format(*grid), f"{difference:.0e}", *most])
            wait()
    if WORLD.rank == 0:
        sent = [f"Sent: {what}" for what in ("rows", "FFTs", "ghosts")]
        table(["MiB a rank, at most", "Ranks", "Difference from 1 rank", "Held", *sent], rows)


if __name__ == "__main__":
    main()
