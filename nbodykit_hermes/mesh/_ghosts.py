"""A rank's cells together with a margin of their periodic neighbors."""

from __future__ import annotations

import numpy
from mpi4py import MPI

from .._parallel import collectively, each_plane, split
from ..catalog._decomposition import Decomposition
from ..windows._base import Ints
from ._domain import Field


def with_ghosts(field: Field, domain: Decomposition, margin: Ints) -> Field:
    """The cells from start - margin to stop + margin along each axis, as one contiguous block.

    Each rank deals directly with all that hold cells it needs, so the margin may span several
    ranks' parts, or the box itself.
    """
    nz = domain.Nmesh[2]
    with collectively(domain.comm):
        block = numpy.empty((domain.shape + 2 * margin) * domain.shape.all(), field.dtype)

    def overlap(receiver: int, sender: int) -> tuple[list[Ints], list[Ints]]:
        """Along x and y: indices in the receiver's block, and of the same cells at the sender."""
        (start, shape), (first, size) = domain.blocks[receiver], domain.blocks[sender]
        places: list[Ints] = []
        sources: list[Ints] = []
        for axis in (0, 1):
            wanted = numpy.arange(-margin[axis], shape[axis] + margin[axis]) + start[axis]
            local = wanted % domain.Nmesh[axis] - first[axis]
            places.append(numpy.flatnonzero((local >= 0) & (local < size[axis]) & shape.all()))
            sources.append(local[places[-1]])
        return places, sources

    def place(cells: Field, places: list[Ints], sources: list[Ints]) -> None:
        def copy(i: int) -> None:
            block[places[0][i], places[1], margin[2] : margin[2] + nz] = cells[
                sources[0][i], sources[1]
            ]

        each_plane(copy, len(places[0]), domain.threads)

    rank, size = domain.comm.rank, domain.comm.size
    if block.size:
        place(field, *overlap(rank, rank))
    with split(domain.comm, 0, rank) as comm:  # keeps these messages apart from the user's
        for shift in range(1, size):
            receiver, sender = (rank + shift) % size, (rank - shift) % size
            # A cell that a block holds twice travels once.
            outgoing = field[numpy.ix_(*map(numpy.unique, overlap(receiver, rank)[1]))]
            places, sources = overlap(rank, sender)
            distinct = [numpy.unique(each, return_inverse=True) for each in sources]
            incoming = numpy.empty([*(len(cells) for cells, _ in distinct), nz], field.dtype)
            comm.Sendrecv(
                numpy.ascontiguousarray(outgoing),
                dest=receiver if outgoing.size else MPI.PROC_NULL,
                recvbuf=incoming,
                source=sender if incoming.size else MPI.PROC_NULL,
            )
            if incoming.size:
                place(incoming, places, [inverse for _, inverse in distinct])

    ghosts = numpy.r_[: margin[2], margin[2] + nz : 2 * margin[2] + nz]
    images = (ghosts - margin[2]) % nz + margin[2]

    def wrap(i: int) -> None:
        block[i][:, ghosts] = block[i][:, images]

    each_plane(wrap, len(block), domain.threads)
    return block
