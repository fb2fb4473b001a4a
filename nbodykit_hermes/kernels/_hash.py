"""Random numbers that belong to a point, whichever rank, thread or row holds it."""

from __future__ import annotations

import numpy
from numpy.typing import NDArray

from ._compile import kernel


@kernel
def _mix(state: numpy.uint64) -> numpy.uint64:
    """One step of the SplitMix64 generator, as a hash."""
    state += numpy.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> numpy.uint64(30))) * numpy.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> numpy.uint64(27))) * numpy.uint64(0x94D049BB133111EB)
    return state ^ (state >> numpy.uint64(31))


@kernel
def uniforms(keys: NDArray[numpy.int64], salt: int) -> NDArray[numpy.float64]:
    """For each row of three integers, three independent numbers uniform in (0, 1)."""
    out = numpy.empty((len(keys), 3))
    for row in range(len(keys)):
        state = numpy.uint64(salt)
        for axis in range(3):
            state = _mix(state ^ numpy.uint64(keys[row, axis]))
        for axis in range(3):
            state = _mix(state)
            out[row, axis] = ((state >> numpy.uint64(12)) + 0.5) / 2.0**52
    return out


@kernel
def thinned(position: NDArray[numpy.floating], keep: float) -> NDArray[numpy.int64]:
    """The rows of a random share `keep` of some positions, drawn by a hash of each position."""
    rows, count = numpy.empty(len(position) + 1, numpy.int64), 0
    limit = numpy.uint64(keep * 2.0**53)
    for row in range(len(position)):
        state = numpy.uint64(0)
        for axis in range(3):
            state = _mix(state ^ numpy.float64(position[row, axis]).view(numpy.uint64))
        rows[count] = row
        count += int((state >> numpy.uint64(11)) < limit)
    return rows[:count]
