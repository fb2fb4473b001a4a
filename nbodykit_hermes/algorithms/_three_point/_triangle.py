"""What the triangles of a three-point measurement ask of the box, of the mesh and of lmax."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy

from ... import _checks
from ..._checks import warn
from ..._memory import size_of
from ...windows._base import Array
from ...windows._filters import joint_blur
from ...windows._triangle import SIDES, Triangles
from .._ends import End, joint_share
from .._needs import harmonics_size
from .._resolution import longest_cell

# The harmonics of one piece of work then take up to 0.5 GiB a thread in single precision.
LARGEST_LMAX = 200


def require_filters(triangles: Triangles, spheres: int) -> None:
    """Refuse a sphere without a filter."""
    if sum(each is not None for each in next(iter(triangles)).filters) < spheres:
        raise ValueError(
            "each sphere needs a filter, such as filter=TopHat(5); "
            "spheres=2 leaves the first vertex without one"
        )


def require_fit(triangles: Triangles, box: Array) -> None:
    """Refuse triangles that meet their own periodic images."""
    side, longest = box.min(), triangles.seconds[-1].r + triangles.thirds[-1].r
    if longest > side / 2 * (1 + _checks.ROUNDING):
        raise ValueError(
            f"r12 + r13 = {longest:g} exceeds half the periodic box's shortest side, "
            f"{side / 2:g}; use a smaller triangle, or check BoxSize"
        )
    widest = max(triangles.filters, key=lambda each: each.reach)
    if longest + 2 * widest.reach > side:
        raise ValueError(
            f"{widest} reaches to {widest.reach:g}, so the spheres would meet across the "
            f"periodic box; it may reach to {(side - longest) / 2:g} at most"
        )


def resolving_cell(triangles: Triangles) -> float:
    """The longest cell that suits every side and every filter, from which Nmesh is chosen."""
    cells = [each._radius for each in triangles.filters]
    for each in triangles:
        for (a, b), side in zip(SIDES, each.sides(numpy.cos(each.theta)), strict=True):
            cells.append(longest_cell(side, joint_blur([each.filters[a], each.filters[b]])).min())
    return min(cells)


def check_catalogs(triangles: Triangles, ends: Sequence[End]) -> None:
    """Refuse too few objects, and warn of shared ones that cannot be kept from pairing."""
    for catalogs in ([end.data for end in ends], [end.randoms for end in ends]):
        joint_share(catalogs)
    for a, b in SIDES:
        if not any(each.can_overlap(a, b) for each in triangles):
            continue
        for one, two in ((ends[a].data, ends[b].data), (ends[a].randoms, ends[b].randoms)):
            if one and two and one is not two and one.intake.shares_objects(two.intake):
                warn(
                    f"the catalogs at vertices {a + 1} and {b + 1} have objects in common, whose "
                    "shot noise stays in zeta where the spheres overlap; pass the very same "
                    "catalog for both, or catalogs with no object in common"
                )


def needed_lmax(triangles: Triangles, cell: float) -> int:
    """The degree that resolves the filters on the smaller sphere, as far as any mesh does."""
    degrees = [8]
    for r12, second in triangles.seconds:
        for r13, third in triangles.thirds:
            radii = second._radius, third._radius
            # Where the spheres can overlap, zeta has a peak at small angles as narrow as they are.
            per_radius = 7 if abs(r12 - r13) < sum(radii) else 3.5
            wavenumber = min(per_radius / min(radii), 1.2 * math.pi / cell if cell else math.inf)
            degrees.append(math.ceil(wavenumber * min(r12, r13) - 1e-6))
    return max(degrees)


def choose_lmax(lmax: Any, needed: int, truncates: bool) -> int:
    """The user's `lmax`, checked, or the needed one. With `truncates`, zeta ends there too."""
    if lmax is None and not truncates:
        return min(needed, LARGEST_LMAX)
    chosen = needed if lmax is None else _checks.integer("lmax", lmax, 0)
    if chosen > LARGEST_LMAX:
        raise ValueError(
            f"lmax={chosen} is above the limit of {LARGEST_LMAX} (these triangles need "
            f"{needed}), and its harmonics would take over {size_of(harmonics_size(chosen))} a "
            "thread; use wider filters, a lower lmax, or method='montecarlo'"
        )
    if truncates and chosen < 0.7 * needed:
        warn(
            f"lmax={chosen} smooths zeta and Q over angles wider than the filters; the "
            f"multipoles are unaffected. Use lmax={needed} to resolve them.",
            _checks.ResolutionWarning,
        )
    return chosen
