"""What the triangles of a three-point measurement ask of the box and the mesh."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy

from .. import _checks
from .._checks import warn
from ..mesh._domain import Ints
from ..windows._base import Array
from ..windows._filters import Filter, joint_blur
from ..windows._triangle import SIDES, Triangle
from ._resolution import longest_cell, unresolved, warn_unresolved

# The harmonics of one piece of work then take up to 0.5 GiB a thread in single precision.
LARGEST_LMAX = 200


@dataclass(frozen=True, eq=False)
class MeshTriangle(Triangle):
    """Triangles whose second and third vertices are read from a mesh, and so have filters."""

    second: Filter
    third: Filter

    def require_filters(self, spheres: int) -> None:
        """Refuse a sphere without a filter."""
        if sum(each is not None for each in self.filters) < spheres:
            raise ValueError(
                "each sphere needs a filter, such as filter=TopHat(5); "
                "spheres=2 leaves the first vertex without one"
            )

    def require_fit(self, box: Array) -> None:
        """Refuse triangles that meet their own periodic images."""
        side, longest = box.min(), self.r12 + self.r13
        if longest > side / 2 * (1 + 1e-9):
            raise ValueError(
                f"r12 + r13 = {longest:g} exceeds half the periodic box's shortest side, "
                f"{side / 2:g}; use a smaller triangle, or check BoxSize"
            )
        widest = max((each for each in self.filters if each), key=lambda each: each.reach)
        if longest + 2 * widest.reach > side:
            raise ValueError(
                f"{widest} reaches to {widest.reach:g}, so the spheres would meet across the "
                f"periodic box; it may reach to {(side - longest) / 2:g} at most"
            )

    def longest_cell(self) -> float:
        """The longest cell that resolves every side and every filter."""
        cells = [each._radius for each in self.filters if each]
        for (a, b), side in zip(SIDES, self.sides(numpy.cos(self.theta)), strict=True):
            cells.append(longest_cell(side, joint_blur([self.filters[a], self.filters[b]])).min())
        return min(cells)

    def check_mesh(self, box: Array, Nmesh: Ints) -> None:
        """Warn if the mesh is too coarse."""
        if unresolved(self.longest_cell(), box, Nmesh):
            what = "the filters, or the shortest side, of these triangles"
            warn_unresolved(what, self.longest_cell(), box, Nmesh, "use wider filters")

    def needed_lmax(self, cell: float) -> int:
        """The degree that resolves the filters on the smaller sphere, as far as the mesh does."""
        radii = self.second._radius, self.third._radius
        # Where the spheres can overlap, zeta has a peak at small angles as narrow as they are.
        per_radius = 7 if abs(self.r12 - self.r13) < sum(radii) else 3.5
        wavenumber = min(per_radius / min(radii), 1.2 * math.pi / cell)
        return max(8, math.ceil(wavenumber * min(self.r12, self.r13) - 1e-6))

    def choose_lmax(self, lmax: Any, cell: float, truncates: bool) -> int:
        """The user's `lmax`, checked, or the needed one. With `truncates`, zeta ends there too."""
        needed = self.needed_lmax(cell)
        if lmax is None and not truncates:
            return min(needed, LARGEST_LMAX)
        chosen = needed if lmax is None else _checks.integer("lmax", lmax, 0)
        if chosen > LARGEST_LMAX:
            raise ValueError(
                f"lmax={chosen} is above the limit of {LARGEST_LMAX} (these triangles need "
                f"{needed}); use wider filters, a lower lmax, or method='montecarlo'"
            )
        if truncates and chosen < 0.7 * needed:
            warn(
                f"lmax={chosen} smooths zeta and Q over angles wider than the filters; the "
                f"multipoles are unaffected. Use lmax={needed} to resolve them.",
                _checks.ResolutionWarning,
            )
        return chosen
