"""What counts in cells refuse, and what they warn of."""

from __future__ import annotations

import math
from typing import Any

import numpy

from .. import _checks
from ..catalog._catalog import Catalog
from ..catalog._tracer import Tracer
from ..windows._base import Array
from ..windows._filters import Filter, TopHat
from ._kernel import extent, power_integral

COMPLETENESS = 0.9
FEW_OBJECTS = 10  # in a cell: with fewer, the steps between integer counts shape the PDF
FEW_RANDOMS = 100  # in a cell: half of them then know its expected count to 14%
MOST_BINS = 2000  # along each axis of a joint PDF


def checked_edges(edges: Any, joint: bool) -> Array:
    """The edges of the PDF's bins in 1 + delta: the user's, checked, or the default ones."""
    if edges is None:
        return numpy.geomspace(0.01, 100, 81)
    array = _checks.reals("edges", edges)
    if array.ndim != 1 or len(array) < 2 or (numpy.diff(array) <= 0).any():
        raise ValueError(f"edges must be two or more increasing values of 1 + delta, not {edges!r}")
    if joint and len(array) > MOST_BINS + 1:
        raise ValueError(f"a joint PDF takes at most {MOST_BINS} bins a side; give fewer edges")
    return array


def checked_separation(separation: Any, filter: Filter) -> float | None:
    """The separation of a pair of cells, if any. Refuse one at which they overlap."""
    if separation is None:
        return None
    if _checks.positive("separation", separation) < 2 * extent(filter):
        raise ValueError(
            f"cells of {filter} overlap at a separation of {separation:g}, and so share objects; "
            f"use {2 * extent(filter):g} or more, or a smaller filter"
        )
    return float(separation)


def checked_completeness(completeness: Any, randoms: Any) -> float | None:
    """The least share of a cell that must lie in the survey; None without randoms."""
    if completeness is None:
        return None if randoms is None else COMPLETENESS
    if randoms is None:
        raise ValueError("completeness is judged from randoms; pass randoms=, or leave it out")
    if _checks.positive("completeness", completeness) > 1:
        raise ValueError(f"completeness is a share of a cell, at most 1, not {completeness!r}")
    return float(completeness)


def require_objects(tracer: Tracer) -> None:
    """Refuse catalogs whose mean density is lost in their shot noise."""
    for name, each in {"source": tracer.data, "randoms": tracer.randoms}.items():
        if each and each.totals.m1 < 3 * math.sqrt(each.totals.m2):
            raise ValueError(
                f"{name} has no clear positive mean density to divide by; it needs 10 or more "
                "objects of similar Weight, and a Value whose mean is well above zero"
            )


def objects_in_cell(filter: Filter, objects: Catalog, volume: float) -> float:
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
