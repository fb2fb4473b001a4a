"""How long each engine takes for filtered triangles, so that ``method="auto"`` can choose.

The model counts operations, and weighs them by seconds of one core of a recent processor. Both
engines spend their time in vector arithmetic, so their ratio changes little between machines.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..harmonics._mesh import rule_for
from ..triplets._mesh import RANDOMS_ALONE, RANDOMS_PER_OBJECT, drawn_objects
from ..windows._filters import TopHat
from ..windows._triangle import Triangles
from ._inputs import Inputs
from ._plan import FILLED

# Each of these is a + b (lmax + 1)^2.
PER_NEIGHBOR, PER_SHELL, PER_READOUT = (6e-9, 1.3e-10), (3e-7, 3e-9), (1e-8, 2.5e-11)
TABULATED = 8e-9  # more for each neighbor and degree of a Gaussian filter
PER_PAIR, PER_GATHERED = 5e-9, 3e-7
PER_CELL, PER_PAINTED, OVERHEAD = 3e-8, 3e-7, 0.25  # which include the check of the mesh
SINGLE_ABOVE = 0.5  # seconds of exact sums, beyond which they are done in single precision


class Costs(NamedTuple):
    """The core-seconds that each engine should take."""

    direct: float
    mesh: float


def _per(cost: tuple[float, float], lmax: int) -> float:
    return cost[0] + cost[1] * (lmax + 1) ** 2


def triplet_costs(
    inputs: Inputs, triangles: Triangles, lmax: int, cell: float, cells: float, sampling: float
) -> Costs:
    """The costs to `lmax`, where the mesh has so many `cells` of this side. Collective."""
    first, second, third = inputs.catalogs_by_vertex()
    counts = {each: each.census.N for each in (*first, *second, *third)}
    volume = float(inputs.extent.prod()) * (1 if inputs.periodic else FILLED)
    volume = max(volume, 4 * triangles.span**3 / 8)
    shells = {(each, side) for each in second for side in triangles.seconds}
    shells |= {(each, side) for each in third for side in triangles.thirds}

    around = 0.0
    for catalog, (r, filter) in sorted(shells, key=lambda each: (counts[each[0]], repr(each[1]))):
        share = 4 / 3 * math.pi * ((r + filter.reach) ** 3 - max(r - filter.reach, 0) ** 3) / volume
        each = _per(PER_NEIGHBOR, lmax) + TABULATED * (lmax + 1) * (not isinstance(filter, TopHat))
        around += _per(PER_SHELL, lmax) + counts[catalog] * share * each
    jitters = 2 * sampling if triangles.first else 1
    primaries, objects = sum(counts[each] for each in first), sum(counts.values())
    pairs = objects**2 * min(2 / 3 * math.pi * triangles.span**3 / volume, 0.5)
    direct = jitters * primaries * around + PER_PAIR * pairs + PER_GATHERED * objects

    spheres = {*triangles.seconds, *triangles.thirds}
    data, density = drawn_objects(counts[first[0]], triangles, volume)
    readouts = sum(2 * len(rule_for(r, filter, lmax, cell, density)[1]) for r, filter in spheres)
    taken = data + sum(min(counts[each], RANDOMS_PER_OBJECT * data) for each in first[1:2])
    if triangles.first:
        taken = min(2 * taken, volume / max(triangles.first._radius, cell) ** 3)
    taken += inputs.masked * min(counts[first[-1]], RANDOMS_ALONE)
    mesh = sampling * taken * readouts * _per(PER_READOUT, lmax) + PER_PAINTED * objects
    return Costs(direct, mesh + PER_CELL * cells * len(counts) + OVERHEAD)
