"""How far the pairs that a box subtracts from its triplets are counted, and what gives the rest.

Those pairs reach twice as far as the bins, so there are several times more of them than neighbors.
But the weight of a pair is a continuous function of its separation, which a mesh integrates well.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy

from ..catalog._decomposition import Decomposition
from ..catalog._tracer import Tracer, shot_noise
from ..mesh._geometry import LARGEST_AUTOMATIC
from ..plan._multipoles import CELLS_PER_BIN, bin_widths
from ..windows._base import Array
from ..windows._nodes import Nodes
from ._expansion import Shells

# Exact shells count all their pairs if there are no more than the first number. Otherwise they
# count the second number, or a share of the neighbors in the triplets; and all within some cells.
ALL_PAIRS, SOME_PAIRS, SHARE_OF_NEIGHBORS = 1e8, 1e7, 0.01
COUNTED_CELLS, COUNTED_ON_MESH = 7, 3  # of a mesh for the far pairs alone, and of the shells' mesh
FAR_WAVELET = "db6"  # whose sharp spectrum leaves a seventh of the error of db2
NEIGHBORS_PER_CELL = 15  # a mesh for the far pairs has no more cells than this allows


class PairSplit(NamedTuple):
    """The separation within which pairs are `counted`, and the choices for the others."""

    counted: float
    #: Whether those are all the pairs that the exact shells need.
    complete: bool
    #: The cells that a mesh for the far pairs may have, longest first.
    cells: Array
    #: The Poisson noise of zeta, against which that mesh is judged.
    poisson: Array
    #: The factor on `sampling` that would make the count complete.
    shortfall: float


def poisson_noise(tracers: Sequence[Tracer], shells: Shells, volume: float) -> Array:
    """The scatter of zeta for unclustered objects that fill a box, as [bin, bin, pole].

    Its square is N H^2 / (N_1 n_2 V_12 n_3 V_13), for N_1 primaries and bins of the volumes V.
    """
    nodes = Nodes(shells.window.reach.max())
    squares = volume * (nodes.of_window(shells.window) ** 2 / nodes.volumes).sum(axis=1)
    noise = math.prod(shot_noise(each, each) for each in tracers) * numpy.outer(squares, squares)
    return numpy.sqrt(numpy.multiply.outer(noise, shells.poles.weights))


def split_pairs(
    shells: Shells,
    tracers: Sequence[Tracer],
    domain: Decomposition,
    neighbors: float,
    sampling: float,
) -> PairSplit:
    """Choose how far to count pairs, for triplets whose exact sums meet so many `neighbors`.

    A `sampling` above 1 scales the number of pairs that are counted.
    """
    needed = 2.001 * shells.window.reach[~shells.on_mesh.all(axis=0)].max(initial=0)
    counts = (max(each.totals.N for each, _ in tracer.excess.terms) for tracer in tracers[1:])
    per_cube = math.prod(counts) * 4 / 3 * math.pi / domain.volume / max(sampling, 1)
    per_cube /= 1 + (tracers[1] is tracers[2])
    finest = max(
        numpy.cbrt(domain.volume * NEIGHBORS_PER_CELL / max(neighbors, ALL_PAIRS)),
        domain.BoxSize.max() / LARGEST_AUTOMATIC,
    )
    coarsest = max(numpy.median(bin_widths(shells.window)) / CELLS_PER_BIN, finest)
    budget, least = max(SOME_PAIRS, SHARE_OF_NEIGHBORS * neighbors), COUNTED_CELLS * coarsest
    if meshed := shells.on_mesh.any():
        least = COUNTED_ON_MESH * domain.cell.max()
    shortfall = per_cube * needed**3 / max(budget, 0 if meshed else ALL_PAIRS)
    counted = needed if shortfall <= 1 else min(max(numpy.cbrt(budget / per_cube), least), needed)
    cells = numpy.geomspace(coarsest, finest, 1 + math.ceil(8 * math.log(coarsest / finest)))
    poisson = poisson_noise(tracers, shells, domain.volume)
    return PairSplit(float(counted), bool(counted >= needed), cells, poisson, shortfall)
