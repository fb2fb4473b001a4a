"""What counts in cells refuse, and what they warn of."""

from __future__ import annotations

import math
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic

from ... import _checks
from ...mesh._domain import Domain
from ...mesh._enclosure import cells_for
from ...mesh._projection import Projection
from ...windows._base import Array
from ...windows._filters import Filter, TopHat
from .._ends import End
from ._kernel import power_integral

# The radius of a cell in cells of the default mesh, by the kind of centers.
CELLS_PER_RADIUS = {"volume": 4, "objects": 16 / 3}
TOLERATED = 0.01  # of a value: a smaller error of the mesh draws no warning
COMPLETENESS = 0.9
FEW_OBJECTS = 10  # in a cell: with fewer, the steps between integer counts shape the PDF
FEW_RANDOMS = 100  # in a cell: half of them then know its expected count to 14%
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


def check_mesh(
    filter: Filter, domain: Domain, tables: list[BinnedStatistic], noise: list[Array]
) -> None:
    """Warn if the mesh's error of a cumulant exceeds both its Poisson noise and 1% of its value.

    `tables` are the moments and any correlators, and `noise` is that of their cumulants [p, q].
    """
    worst, what = 1.0, ""
    for table, scatter in zip(tables, noise, strict=True):
        paired = "p" in table.variables
        orders = (table["p"], table["q"]) if paired else (table["order"], 0 * table["order"])
        values, errors = table["cumulant"], table["cumulant_mesh_error"]
        for p, q, value, error in zip(*orders, values, errors, strict=True):
            excess = error / max(scatter[p, q], TOLERATED * abs(value), 1e-300)
            if excess > worst:
                name = f"correlator ({p}, {q})" if paired else f"cumulant of order {p}"
                worst, what = excess, f"the {name}, {value:.3g}, is off by about {error:.2g}"
    if what:
        # The error falls as the square of the cell down to a quarter of the radius. From there on
        # that of compact halos falls only as the cell.
        cell, radius = domain.cell.max(), filter._radius
        fair = min(cell, radius / 4)
        needed = fair / max(1.25 * worst * (fair / cell) ** 2, 1)
        needed = max(needed, min(cell / 4, radius / 24))  # a gross error falls much faster
        cells = cells_for(domain.BoxSize, needed).tolist()
        _checks.warn(
            f"cells of {cell:.3g} do not resolve counts in {filter}: {what}. Use "
            f"Nmesh={cells[0] if len(set(cells)) == 1 else cells} or more, or a larger "
            f"{'separation' if what.startswith('the correlator') else 'filter'}.",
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
