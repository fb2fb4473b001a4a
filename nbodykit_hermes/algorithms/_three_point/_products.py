"""The bookkeeping of products of harmonic expansions, on the mesh or of neighbors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy

from ..._parallel import checkpoint
from .._centers import Placed

COEFFICIENTS = 1 << 24  # that a thread holds at once, if that leaves it FEWEST centers
TERMS = 1 << 29  # harmonics of neighbors that a thread adds up between looks at Ctrl-C
FEWEST = 16


class Products:
    """Each of some shells times each of some others. Any hashable value can stand for a shell."""

    def __init__(self, seconds: Sequence[Any], thirds: Sequence[Any], key: Any = None) -> None:
        #: Those that differ, in the order of any `key`.
        self.shells = list(dict.fromkeys([*seconds, *thirds]))
        if key:
            self.shells.sort(key=key)
        a, b = ([self.shells.index(each) for each in side] for side in (seconds, thirds))
        couples = numpy.sort(numpy.stack(numpy.meshgrid(a, b, indexing="ij"), -1).reshape(-1, 2))
        pairs, index = numpy.unique(couples, axis=0, return_inverse=True)
        #: The products that differ, as rows (s, t) with s <= t, and each [second, third]'s row.
        self.pairs, self.index = numpy.ascontiguousarray(pairs), index.reshape(len(a), len(b))


def in_portions(placed: Placed, shells: int, lmax: int, neighbors: float = 0) -> Iterator[Placed]:
    """As many of the centers at a time as there is room, and time, to expand."""
    size = max(FEWEST, int(min(COEFFICIENTS / shells, TERMS / (neighbors + 1))) // (lmax + 1) ** 2)
    for start in range(0, len(placed.weights), size):
        checkpoint()
        yield placed.some(slice(start, start + size))
