"""Sums over primaries that depend on random numbers, and their scatter over seeds."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy

from .._parallel import checkpoint, summed
from ..windows._base import Array, Ints
from ._primaries import Batch, Piece, Primaries

PRIMARIES_REPEATED = 30_000  # about so many, or a twelfth of all, are repeated to measure the error
MOST_REPEATS = 8  # the most times that one tile is repeated, on average


class Sampled(NamedTuple):
    """A sum over primaries, with its jackknife samples and its scatter over seeds.

    Each array has one axis before those of the sum.
    """

    #: The whole sum, and then the sum without each of the jackknife's regions.
    samples: Array
    #: Rows whose outer products add up to the covariance over seeds.
    deviations: Array
    #: How far the mean of the first 1, 2, ... rotations is from that of all.
    running: Array | None = None
    #: The part of the whole sum that each tile of primaries gives.
    by_tile: Array | None = None

    @classmethod
    def of(cls, parts: Array, deviations: Array, running: Array | None = None) -> Sampled:
        """Make one from the `parts` of the sum by region; a single part is the whole."""
        whole = parts.sum(axis=0, keepdims=True)
        samples = numpy.concatenate([whole, whole - parts]) if len(parts) > 1 else whole
        return cls(samples, deviations, running)


def split_effort(sampling: float) -> tuple[int, float]:
    """A number of draws, and what is left of `sampling` to scale the points of each."""
    draws = max(1, math.floor(sampling))
    return draws, sampling / draws


def sample(
    primaries: Primaries,
    measure: Callable[[Batch], Array],
    shape: tuple[int, ...],
    draws: int | None,
    show_progress: bool,
    place: Callable[[Piece, int], Batch] | None = None,
) -> Sampled:
    """The mean over `draws` of the sum of `measure`; None says that all draws are the same.

    `measure` gets a batch whose jackknife labels are counted from 0, and returns its sum for each
    label. `place` stands in for the primaries' own method, if their weights are to be changed.
    """
    comm, tiles = primaries.domain.comm, int(primaries.tiles.prod())

    def one_draw(piece: Piece, draw: int) -> tuple[Ints, Array]:
        checkpoint()
        batch = (place or primaries.place)(piece, draw)
        present, labels = numpy.unique(batch.labels, return_inverse=True)
        if not len(present):
            return present, numpy.zeros((0, *shape))
        return present, measure(batch._replace(labels=labels))

    parts, mean = numpy.zeros((primaries.regions_or_one, *shape)), numpy.zeros((tiles, *shape))

    def add(piece: Piece, outcomes: list[tuple[Ints, Array]]) -> None:
        for present, sums in outcomes:
            parts[present] += sums / len(outcomes)
            mean[piece.tile] += sums.sum(axis=0) / len(outcomes)

    def every_draw(piece: Piece) -> list[tuple[Ints, Array]]:
        return [one_draw(piece, draw) for draw in range(draws or 1)]

    primaries.sweep(every_draw, add, "triangles", show_progress)
    if draws is None:
        return Sampled.of(summed(comm, parts), mean[:0])

    mean = summed(comm, mean)
    expected = _expected_repeats(mean.reshape(tiles, -1), primaries.count)
    repeats = (expected + numpy.random.default_rng(primaries.seed).random(tiles)).astype(int)
    again, starts = numpy.zeros((repeats.sum(), *shape)), repeats.cumsum() - repeats

    def repeat(piece: Piece) -> list[Array]:
        return [one_draw(piece, draws + n)[1].sum(axis=0) for n in range(repeats[piece.tile])]

    def add_repeats(piece: Piece, outcomes: list[Array]) -> None:
        for n, sums in enumerate(outcomes):
            again[starts[piece.tile] + n] += sums

    primaries.sweep(repeat, add_repeats, "sampling error", show_progress, repeats > 0)
    again = summed(comm, again)
    for tile in numpy.flatnonzero(repeats):
        before = draws * mean[tile]
        for n, row in enumerate(again[starts[tile] :][: repeats[tile]], draws):
            # A draw, less the mean of the n before it, has 1 + 1 / n times the variance of a draw.
            contrast, before = row - before / n, before + row
            row[...] = contrast / math.sqrt((1 + 1 / n) * draws * expected[tile])
    return Sampled.of(summed(comm, parts), again)._replace(by_tile=mean)


def _expected_repeats(sums: Array, count: int) -> Array:
    """How often, on average, to repeat each tile in order to measure the sampling error.

    A few clusters can hold most of the variance, so half the repeats go where the signal is. Tiles
    outside a survey get none.
    """
    signal = (sums**2).sum(axis=1)
    filled = signal > 0
    if not filled.any():
        return signal
    share = numpy.clip(PRIMARIES_REPEATED / count, 1 / 12, 2)
    return filled * numpy.minimum(share / 2 * (1 + signal / signal[filled].mean()), MOST_REPEATS)
