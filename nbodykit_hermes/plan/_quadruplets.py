"""What the plan of a four-point measurement has beyond that of three points."""

from __future__ import annotations

import math
from typing import Any

import numpy

from ..harmonics._isotropic import IsotropicPoles
from ..windows._base import Window
from ..windows._nodes import Nodes
from ._inputs import Inputs
from ._multipoles import BinnedPlan, Demands, bin_widths, plan_binned
from ._plan import Memory

# The share that the lattice may add to the variance of zeta; and its fewest points.
LATTICE_VARIANCE, FEWEST_ON_LATTICE = 0.1, 20_000
# A lattice of spacing h has this many times h / width of the variance of as many random points.
STRATIFIED = 0.45
CELLS_PER_BIN = 3.0  # more than for three points, since a third bin is blurred too
BLOCKS = 27  # in which the halves of a lattice or a sample are compared, for its sampling error
OVERLAP = 1e-6  # the most that two smooth bins may have in common, as a correlation coefficient


def typical_width(window: Window) -> float:
    """The length over which the product of three bins' harmonics changes."""
    return max(float(numpy.median(bin_widths(window))), 0.01 * float(window.reach.max()))


def lattice_size(
    objects: float, window: Window, volume: float, sampling: float, clumping: float = 1.0
) -> float:
    """The number of lattice points that goes with so many primaries on the objects.

    Their own sum has the variance of objects / `clumping` random points, in which `clumping` is
    1 + n P. A lattice that is finer than the bins does better than random points. It never has
    fewer points than there are objects.
    """
    random = objects / clumping / LATTICE_VARIANCE
    stratified = (STRATIFIED * random * volume ** (1 / 3) / typical_width(window)) ** 0.75
    count = max(min(random, stratified), objects)
    return max(count * max(sampling, 1), FEWEST_ON_LATTICE * sampling)


def require_disjoint(window: Window) -> None:
    """Refuse fewer than three bins, or bins that can hold the same neighbor."""
    if len(window) < 3:
        raise ValueError(
            f"the three sides lie in three different bins, but there are {len(window)}; give more"
        )
    inner, outer = window._slices()[0][:, 0], window.reach * (1 - 1e-12)
    common = numpy.maximum.outer(inner, inner) < numpy.minimum.outer(outer, outer)
    if not window._bounds:  # the tails of smooth bins may reach into each other
        nodes = Nodes(window.reach.max())
        rows = abs(nodes.of_window(window)) / numpy.sqrt(nodes.volumes)
        rows /= numpy.linalg.norm(rows, axis=1, keepdims=True)
        common &= rows @ rows.T > OVERLAP
    common |= numpy.equal.outer(inner, inner) & numpy.equal.outer(outer, outer)
    for i, j in numpy.argwhere(numpy.triu(common, 1))[:1]:
        raise ValueError(
            f"the bins {i} and {j}, at r = {window.r[i]:.3g} and {window.r[j]:.3g}, overlap, so "
            "one object would stand at two vertices; make the bins narrower, or move them apart"
        )


def plan_quadruplets(
    inputs: Inputs, window: Window, poles: IsotropicPoles, effort: dict[str, Any], held: float
) -> BinnedPlan:
    """Settle the mesh, the engine of each bin, and any lattice of primaries. Collective.

    `held` is the most bytes of harmonics from the mesh that a rank holds at once.
    """
    (catalogs,), size = inputs.catalogs_by_vertex(), len(poles.degrees)
    # Over a whole box, the odd poles have no term with a uniform first vertex.
    uniform = not inputs.masked and bool(effort["jackknife"] or not poles.odd.all())

    def lattice(objects: float) -> float:
        if not uniform:
            return 0.0
        return lattice_size(objects, window, inputs.BoxSize.prod(), effort["sampling"])

    per_primary = size * len(window) * len(catalogs) * numpy.dtype(inputs.precision).itemsize
    demands = Demands(lattice, held / per_primary, CELLS_PER_BIN)
    halved = len(catalogs) * (effort["sampling"] < 1 or effort["method"] == "mesh") + uniform
    rows = (len(catalogs) + uniform) * (effort["jackknife"] or 1) + BLOCKS * halved
    memory = _memory(poles, 1 if len(catalogs) == 1 else len(catalogs) + 2, rows)
    return plan_binned(inputs, window, poles.lmax, size, effort, memory, order=4, demands=demands)


def _memory(poles: IsotropicPoles, fields: int, rows: int) -> Memory:
    """The least memory of the sums: so many `rows` of the products of so many `fields`."""
    bins, size = poles.bins, len(poles.degrees)
    products = math.comb(bins, 2) * size**2 + math.comb(bins, 3) * len(poles)
    # Beyond the rows, some are at work in the threads and the estimator, and there is the table.
    own = 8.0 * products * (fields * (rows + 10) + 30) + 8.0 * (bins * size) ** 2
    return Memory(0, own, f"{math.comb(bins, 3)} triples of {bins} bins with {len(poles)} poles")
