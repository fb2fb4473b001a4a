"""The plan of a measurement: how it is to be done, settled before any heavy work."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..windows._base import Array, Ints

# The cells a side by which exact sums share out the box among ranks, and among jackknife regions.
AMONG_RANKS, AMONG_REGIONS = 48, 128
FILLED = 0.4  # the share of its bounding box that a survey is taken to fill
# Where the mesh proves too coarse, "auto" takes exact sums of up to so many times its cost.
LONGEST_FALLBACK = 30


class Memory(NamedTuple):
    """The least memory that a measurement holds at once, beside the fields of its catalogs.

    It is a lower bound, so that nothing which fits is refused.
    """

    #: Fields of Nmesh^3 numbers, which the ranks share.
    fields: float
    #: Bytes that each rank has for itself, and the setting that they grow with.
    own: float = 0.0
    setting: str = ""


@dataclass(frozen=True, eq=False)
class Plan:
    """The engine, the mesh, the exact split, the harmonics and the memory of one measurement."""

    Nmesh: Ints
    BoxSize: Array
    memory: Memory
    #: How many fields are multiplied together, which decides the precision that they need.
    order: int = 1
    #: With ``"direct"``, the cells only share out the box among ranks and jackknife regions.
    method: str = "mesh"
    #: Pairs closer than this are counted exactly.
    exact_below: float = 0.0
    #: Whether each field is this measurement's own and is read once, so an FFT may overwrite it.
    overwrite_input: bool = False
    #: Whether the result depends on a line of sight that the user has left to its default.
    default_los: bool = False
    #: The highest multipole of the sums, and the Legendre degree that resolves the filters.
    lmax: int = 0
    degree: int = 0


def with_ghosts(box: Array, margin: float) -> float:
    """The size of a field with ghost cells out to `margin`, over that of a plain one."""
    return float((1 + 2 * margin / box).prod())
