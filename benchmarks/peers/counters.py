"""Corrfunc's exact pair counts, on all of our cores."""

from __future__ import annotations

from typing import Any

import numpy
from Corrfunc.theory import DD, DDsmu
from mpi4py import MPI

from nbodykit_hermes._parallel import thread_count

from ..common import BOX


def corrfunc(position: Any, edges: Any, Nmu: int | None = None) -> tuple[Any, Any]:
    """xi in bins or in wedges about z, and its Poisson error."""
    edges, count = numpy.maximum(edges, 1e-6), len(position)  # without self-pairs
    x, y, z = numpy.ascontiguousarray(position.T % BOX)
    start, box = (1, thread_count(MPI.COMM_SELF), edges), {"periodic": True, "boxsize": BOX}
    expected = count * (count - 1.0) * 4 / 3 * numpy.pi * numpy.diff(edges**3) / BOX**3
    if Nmu is None:
        pairs = DD(*start, x, y, z, **box)["npairs"]
    else:
        pairs = DDsmu(*start, 1.0, Nmu, x, y, z, **box)["npairs"].reshape(-1, Nmu)
        expected = expected[:, None] / Nmu
    return pairs / expected - 1, numpy.sqrt(2.0 * pairs) / expected
