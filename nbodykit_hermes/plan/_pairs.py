"""The plan of a two-point measurement."""

from __future__ import annotations

import math
from typing import Any

import numpy

from .. import _checks
from ..mesh._geometry import cells_for
from ..pairs._histograms import (
    SHARES,
    Histogram,
    LineOfSight,
    countable,
    counted_radius,
    require_countable,
)
from ..pairs._smoothed import SmoothedHistogram
from ..windows._base import Array
from ..windows._bins import Bins
from ..windows._filters import Filter, joint_blur, joint_reach
from ._inputs import Inputs
from ._plan import Memory, Plan
from ._resolution import CELLS_PER_SEPARATION, finer_mesh, longest_cell, warn_unresolved
from ._survey import SurveyCosts
from ._triplets import AMONG_REGIONS

# The tails of smooth windows and filters may wrap around the box, up to this many sides.
LONGEST_REACH = 1.5
AUTOMATIC_CELLS = 4  # exact_below="auto"
# In counted pairs: a cell of a mesh with all the FFTs of local multipoles, and work that is too
# little to be worth the larger error of such a mesh.
CELL, QUICK = 80, 4e8
CELLS_PER_BLUR, MOST_CELLS = 8, 1024  # of the histogram for filters; the second, out to the reach


def plan_pairs(
    inputs: Inputs,
    bins: Bins,
    filters: tuple[Filter | None, ...],
    exact_below: Any,
    *,
    los: LineOfSight,
    default_los: bool,
    jackknife: int,
    slack: float,
) -> tuple[Plan, SurveyCosts | None]:
    """Settle the mesh and the exact split for some bins, and check the bins against both.

    The last edge may lie `slack` beyond half the box, as FFTCorr's does. If the sums are to come
    from `SurveyPairs` and not from that mesh, their costs are returned too.
    """
    window, reach = bins.window, bins.reach + joint_reach(filters)
    chosen, moving = inputs.given_mesh is not None, isinstance(los, str) and not bins.isotropic
    below = _checked_split(exact_below, inputs, filters)
    if inputs.periodic:
        _require_fit(bins, reach, inputs.BoxSize, slack)
    if exact_below == "auto":
        Nmesh = inputs.settle(None, reach)
        below = max(AUTOMATIC_CELLS, inputs.basis.support) * (inputs.BoxSize / Nmesh).max()

    # In axial bins rp alone decides, since clustering can be sharp in it at any pi.
    radius = window._mean_rp if bins.axial else window._radius
    blur = numpy.hypot(0 if bins.axial else window._blur, joint_blur(filters))
    needed = numpy.maximum(longest_cell(radius, blur), below / CELLS_PER_SEPARATION)
    needed = numpy.where((bins.limits[1] > below) | (below == 0), needed, math.inf)
    cell = min(needed.min(), _widths(bins, below).min(initial=math.inf) / 2)
    Nmesh = inputs.settle(min(cell, below / AUTOMATIC_CELLS or math.inf, 1e3 * reach or 1), reach)

    if below := float(min(below, bins.reach)):
        require_countable(bins, below)
        if counted_radius(bins, below) > inputs.BoxSize.min() / 2 and inputs.periodic:
            raise ValueError(f"exact_below={below:g} reaches past half the box; lower it, or pimax")
    if inputs.ordinary:
        _judge_by_rule(bins, needed, inputs.BoxSize, inputs.BoxSize / Nmesh)

    if moving:
        sides = inputs.BoxSize / Nmesh
        histogram = _histogram(bins, filters, sides.max())
        data, randoms, *_ = inputs.catalogs_by_vertex()[0]
        limits = below, sides.max() if chosen else math.inf, jackknife
        share, clustered = SHARES[str(los)], inputs.shifted
        costs = SurveyCosts(
            histogram, data.census.N, randoms, share, inputs.basis, clustered, *limits
        )
        # FFTs give the first multipoles about the local line of sight, whatever the density.
        by_fft = los == "local" and bins.Nmu == 1 and not any(filters) and bool(bins.ells)
        by_fft &= set(bins.ells) <= {0, 2, 4} and below < bins.reach
        if not by_fft or not (chosen or costs.least > max(CELL * Nmesh.prod(), QUICK)):
            if below:
                require_countable(bins, bins.reach)
            if not chosen:  # these cells only share out the box among ranks and regions
                Nmesh = cells_for(inputs.BoxSize, max(inputs.BoxSize.max() / AMONG_REGIONS, *sides))
            return Plan(Nmesh, inputs.BoxSize, Memory(0), 1, "direct", below), costs

    overwrite = not (inputs.ready or inputs.masked or jackknife or moving)
    # One Fourier field a tracer, one more for D - R if it has randoms, and three for multipoles
    # about the local line of sight.
    tracers = 0 if overwrite else 1 if inputs.auto else 2
    memory = Memory(max(tracers, 3 * (moving and any(bins.ells))) + tracers * inputs.masked)
    settings: Any = {"exact_below": below, "overwrite_input": overwrite, "default_los": default_los}
    return Plan(Nmesh, inputs.BoxSize, memory, order=2, **settings), None


def _histogram(bins: Bins, filters: tuple[Filter | None, ...], cell: float) -> Histogram:
    """The cells in which to count pairs. Bins of no width are blurred over about a `cell`."""
    if not any(filters) and countable(bins, bins.reach):
        return Histogram(bins)
    side = joint_blur(filters) / CELLS_PER_BLUR or cell / 2
    side = max(side, (bins.reach + joint_reach(filters)) / MOST_CELLS)
    return SmoothedHistogram(bins, filters=filters, side=float(side))


def _checked_split(exact_below: Any, inputs: Inputs, filters: tuple[Filter | None, ...]) -> float:
    """The user's `exact_below` as a number; 0 if it is None or is still to be chosen."""
    below = 0.0
    if isinstance(exact_below, str):
        _checks.choice("exact_below", exact_below, ["auto"])
    elif exact_below is not None:
        below = _checks.positive("exact_below", exact_below)
    if exact_below is not None and (inputs.ordinary or any(filters)):
        raise ValueError(
            "exact_below counts pairs of objects, so it takes catalogs and no filter; "
            "SmoothedShell or a RadialWindow can carry the smoothing"
        )
    return below


def _judge_by_rule(bins: Bins, needed: Array, box: Array, cell: Array) -> None:
    """Warn of bins that need shorter cells. An ordinary mesh has no objects to measure that by."""
    if (bad := needed * (1 + 1e-9) < cell.max()).any():
        name, radius = ("rp", bins.window._mean_rp) if bins.axial else ("r", bins.window.r)
        what = f"{bad.sum()} of the {bad.size} bins, up to {name} = {radius[bad].max():.3g}"
        cures = [finer_mesh(box, needed.min())] if needed.min() else []
        warn_unresolved(cell, what, [*cures, "only the other bins"])


def _widths(bins: Bins, below: float) -> Array:
    """The widths, in s or rp, of the sharp bins that reach beyond `below`."""
    bounds = bins.window._intervals[0].T if bins.axial else bins.window._bounds
    inner, outer = numpy.zeros((2, 0)) if bounds is None else bounds
    return (outer - inner)[(outer > inner) & (outer > below)]


def _require_fit(bins: Bins, reach: float, box: Array, slack: float) -> None:
    """Refuse bins that wrap around a periodic box."""
    window = bins.window
    if bins.axial:
        radius = max(each.max() for each in window._intervals)
    else:
        radius = (window._bounds[1] if window._bounds else window._radius).max()
    if radius > (box.min() / 2 + slack) * (1 + _checks.ROUNDING):
        raise ValueError(
            f"the bins extend to {radius:g}, but pairs wrap around a periodic box beyond "
            f"half its shortest side, {box.min() / 2:g}; shorten the bins, or check BoxSize"
        )
    if reach > LONGEST_REACH * box.min():
        raise ValueError(
            f"the window and filters reach to {reach:g}, too far for a periodic box of side "
            f"{box.min():g}; make them narrower, or check BoxSize"
        )
