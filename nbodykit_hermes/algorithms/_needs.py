"""The least memory that each measurement holds at once, beside the meshes of its sources.

These are lower bounds, so that nothing which fits is refused.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..windows._triangle import Triangles
from ._inputs import Inputs

FEWEST_TILES = 64  # of centers, each of which has its own sums
DIRECTIONS = 512  # whose harmonics are held together, if the sphere has that many


class Need(NamedTuple):
    """Fields that the ranks share, and bytes that each has for itself."""

    fields: float
    own: float = 0.0
    #: The setting that `own` grows with.
    setting: str = ""


def of_pairs(inputs: Inputs, local_poles: bool, spend: bool) -> Need:
    """The modes of each end, and its D - R; for local multipoles, a weighted field too."""
    ends = 0 if spend else 1 if inputs.auto else 2
    return Need(max(ends, 3 * local_poles) + ends * inputs.masked)


def of_triplets(
    inputs: Inputs, triangles: Triangles, lmax: int, angles: int, effort: dict[str, Any]
) -> Need:
    """The modes, a filtered field, and a copy of each such with ghost cells; and the sums."""
    pairs, method = math.prod(triangles.shape), effort["method"]
    if method == "montecarlo":
        own = 8 * effort["Nrot"] * angles * (pairs + 3 + 3 * len(triangles.thirds))
        setting = f"Nrot={effort['Nrot']}"
    else:
        own = 8 * FEWEST_TILES * pairs * (lmax + 1) + (method == "mesh") * harmonics_size(lmax)
        setting = f"lmax={lmax}"
    sides = [*triangles.seconds, *triangles.thirds]
    copies = len({side.filter for side in sides}) * _with_ghosts(inputs, max(r for r, _ in sides))
    return Need(0 if method == "direct" else 2 + copies, own, setting)


def of_cells(inputs: Inputs, separation: float | None) -> Need:
    """The modes, a filtered field, and five such with ghost cells for data and for randoms."""
    return Need(2 + (10 if inputs.masked else 5) * _with_ghosts(inputs, separation or 0))


def harmonics_size(lmax: int) -> float:
    """The bytes of the harmonics at the points of a sphere that a thread takes together."""
    return 4.0 * (lmax + 1) ** 2 * min(DIRECTIONS, (lmax + 1) ** 2 / 8)


def _with_ghosts(inputs: Inputs, margin: float) -> float:
    return float((1 + 2 * margin / inputs.BoxSize).prod())
