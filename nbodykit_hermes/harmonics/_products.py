"""The protocol of the harmonic engines, and the products of their expansions for three points.

A *shell* is a radial window around a primary, together with the density that it weighs. With real
harmonics of mean square 1, the multipoles of the triplets between two shells s and t are

    M_l = sum over primaries of their weight times the sum over m of a_lm(s) a_lm(t)

which is the algorithm of Slepian and Eisenstein 2015 (MNRAS 454, 4142, section 2).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy

from .._parallel import checkpoint
from ..kernels._harmonics import contract
from ..windows._base import Array, Ints
from ._primaries import Batch

COEFFICIENTS = 1 << 24  # the a_lm that a thread holds at once, if that leaves it FEWEST primaries
TERMS = 1 << 29  # harmonics of neighbors that a thread adds up between looks at Ctrl-C
FEWEST = 16


class BatchHarmonics(NamedTuple):
    """The harmonics around a batch of primaries."""

    #: a_lm as [shell, primary, lm], in the order of `first_column`.
    a: Array
    #: The part of M_l that comes from no triplet, as [label, pair, l]. For exact sums, that is the
    #: shot noise of a neighbor in both shells; on the mesh, the square of the quadrature's error.
    spurious: Array


class HarmonicEngine(Protocol):
    """Expands some shells in spherical harmonics around primaries. It never communicates."""

    lmax: int
    #: The shells, in the order of the expansions.
    shells: Sequence[Any]
    #: About how many neighbors are summed for each primary; 0 on the mesh.
    neighbors: float

    def expand(self, batch: Batch, pairs: Ints) -> BatchHarmonics:
        """The harmonics, and what is spurious in the products of these `pairs` of shells."""


class Products:
    """The pairs of shells to multiply: each of `seconds` with each of `thirds`.

    Any hashable value can stand for a shell.
    """

    def __init__(self, seconds: Sequence[Any], thirds: Sequence[Any], key: Any = None) -> None:
        #: The distinct shells, in the order of any `key`.
        self.shells = list(dict.fromkeys([*seconds, *thirds]))
        if key:
            self.shells.sort(key=key)
        a, b = ([self.shells.index(each) for each in side] for side in (seconds, thirds))
        couples = numpy.sort(numpy.stack(numpy.meshgrid(a, b, indexing="ij"), -1).reshape(-1, 2))
        pairs, index = numpy.unique(couples, axis=0, return_inverse=True)
        #: The products that differ, as rows (s, t) with s <= t, and each [second, third]'s row.
        self.pairs, self.index = numpy.ascontiguousarray(pairs), index.reshape(len(a), len(b))


def in_portions(batch: Batch, engine: HarmonicEngine) -> Iterator[Batch]:
    """Split a batch into parts whose harmonics fit in memory and take little time."""
    most = min(COEFFICIENTS / len(engine.shells), TERMS / (engine.neighbors + 1))
    size = max(FEWEST, int(most) // (engine.lmax + 1) ** 2)
    for start in range(0, len(batch.weights), size):
        checkpoint()
        yield batch.some(slice(start, start + size))


def triplet_poles(engine: HarmonicEngine, products: Products, batch: Batch) -> Array:
    """The multipoles M_l of the triplets around a batch of primaries.

    M_l is the weighted sum over primaries and over m of a_lm(s) a_lm(t), less its spurious part.
    The shape is [jackknife label, second shell s, third shell t, l].
    """
    poles = numpy.zeros((batch.labels[-1] + 1, len(products.pairs), engine.lmax + 1))
    for some in in_portions(batch, engine):
        a, spurious = engine.expand(some, products.pairs)
        contract(a, products.pairs, some.weights, some.labels, poles)
        poles[: len(spurious)] -= spurious
    return poles[:, products.index]
