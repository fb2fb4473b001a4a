"""What counts in cells refuse, and what they warn of."""

from __future__ import annotations

import math
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic

from ... import _checks
from ...mesh._domain import Domain, Ints
from ...mesh._projection import Projection
from ...windows._base import Array
from ...windows._filters import Filter, TopHat
from .._ends import End
from .._resolution import unresolved, warn_unresolved
from ._kernel import CellKernel, power_integral

# Enough for moments within 2%, by the kind of centers. About objects, 3 leave 3% in the fourth.
CELLS_PER_RADIUS = {"volume": 3, "objects": 4}
COMPLETENESS = 0.9
FEW_OBJECTS = 10  # in a cell: with fewer, the steps between integer counts shape the PDF
FEW_RANDOMS = 100  # in a cell: half of them then know its expected count to 14%
SPREAD = 3  # cells of the mesh: across a wider gap, two cells share next to no shot noise
MOST_BINS = 2000  # along each axis of a joint PDF


def extent(filter: Filter) -> float:
    """The radius of a cell. Gaussians that touch there share 1e-4 of their shot noise."""
    return float(min(filter.reach, 3 * filter.r))


def checked_edges(edges: Any, joint: bool) -> Array:
    if edges is None:
        return numpy.geomspace(0.01, 100, 81)
    array = _checks.reals("edges", edges)
    if array.ndim != 1 or len(array) < 2 or (numpy.diff(array) <= 0).any():
        raise ValueError(f"edges must be two or more increasing values of 1 + delta, not {edges!r}")
    if joint and len(array) > MOST_BINS + 1:
        raise ValueError(f"a joint PDF takes at most {MOST_BINS} bins a side; give fewer edges")
    return array


def checked_separation(separation: Any, filter: Filter) -> float | None:
    if separation is None:
        return None
    if _checks.positive("separation", separation) < 2 * extent(filter):
        raise ValueError(
            f"cells of {filter} overlap at a separation of {separation:g}, and so share objects; "
            f"use {2 * extent(filter):g} or more, or a smaller filter"
        )
    return float(separation)


def checked_completeness(completeness: Any, randoms: Any) -> float | None:
    if completeness is None:
        return None if randoms is None else COMPLETENESS
    if randoms is None:
        raise ValueError("completeness is judged from randoms; pass randoms=, or leave it out")
    if _checks.positive("completeness", completeness) > 1:
        raise ValueError(f"completeness is a share of a cell, at most 1, not {completeness!r}")
    return float(completeness)


def require_fit(filter: Filter, separation: float | None, box: Array) -> None:
    """Refuse cells that meet themselves, or each other, across a periodic box."""
    if 4 * extent(filter) > box.min():
        raise ValueError(
            f"a cell of {filter} spans more than half the box's side of {box.min():g}; "
            "use a smaller filter, in the units of BoxSize"
        )
    if 2 * (separation or 0) > box.min() * (1 + _checks.ROUNDING):
        raise ValueError(f"separation must be at most half the box's side, {box.min() / 2:g}")


def require_objects(end: End) -> None:
    """Refuse catalogs whose mean density is lost in their shot noise."""
    for name, each in {"source": end.data, "randoms": end.randoms}.items():
        if each and each.totals.m1 < 3 * math.sqrt(each.totals.m2):
            raise ValueError(
                f"{name} has no clear positive mean density to divide by; it needs 10 or more "
                "objects of similar Weight, and a Value whose mean is well above zero"
            )


def check_mesh(filter: Filter, centers: str, box: Array, Nmesh: Ints) -> None:
    needed = filter._radius / CELLS_PER_RADIUS[centers]
    if unresolved(needed, box, Nmesh):
        warn_unresolved(f"counts in {filter}", needed, box, Nmesh, "a larger filter")


def check_gap(filter: Filter, kernel: CellKernel, domain: Domain, table: BinnedStatistic) -> None:
    """Warn if the mesh spreads objects into both cells, enough to change their correlators."""
    separation, cell = table.attrs["separation"], domain.cell.max()
    gap = separation - 2 * extent(filter)
    if gap >= SPREAD * cell:
        return
    shared = kernel.leak(separation) / table.attrs["mean_count"] ** (table["p"] + table["q"] - 1)
    if (abs(shared) > 0.02 * abs(table["cumulant"])).any():
        _checks.warn(
            f"cells of {cell:.3g} do not resolve the gap of {gap:.3g} between the two {filter}: "
            "the shot noise that they share can change a correlator by over 2%. Use a larger "
            f"Nmesh, or a separation of {2 * extent(filter) + SPREAD * cell:.3g} or more.",
            _checks.ResolutionWarning,
        )


def objects_in_cell(filter: Filter, objects: Projection, volume: float) -> float:
    """The mean count of equal objects that has this catalog's shot noise, if it fills `volume`."""
    return objects.totals.m1**2 / (objects.totals.m2 * volume * power_integral(filter, 2))


def check_pdf(filter: Filter, objects: float, randoms: float | None, negative: float) -> None:
    """Warn where the PDF is not that of literal counts, given the mean counts in a cell."""
    if isinstance(filter, TopHat) and (objects < FEW_OBJECTS or negative > 0.01):
        _checks.warn(
            f"the PDF is of smoothed counts, not of integer ones: a cell holds {objects:.3g} "
            f"objects on average, and {negative:.1%} of the cells come out negative. The moments "
            "are not affected. For the PDF, use a larger filter, or a Gaussian."
        )
    if randoms is not None and randoms < FEW_RANDOMS:
        _checks.warn(
            f"a cell holds only {randoms:.3g} randoms, whose noise widens the PDF and blurs the "
            f"cut in completeness; use {FEW_RANDOMS / randoms:.1f} times as many, or more"
        )
