"""The triangles of a three-point measurement, and what they ask of the box and the mesh."""

from __future__ import annotations

import math
import numbers
import warnings
from dataclasses import dataclass
from typing import Any

import numpy

from .. import _checks
from ..mesh._domain import Ints
from ..windows._base import Array
from ..windows._filters import Filter, as_filters, joint_blur
from ._resolution import longest_cell, unresolved, warn_unresolved

# The vertices at the ends of r12, r13 and r23, counted from 0.
SIDES = ((0, 1), (0, 2), (1, 2))
# The harmonics of one piece of work then take up to 0.5 GiB a thread in single precision.
LARGEST_LMAX = 200


@dataclass(frozen=True, eq=False)
class Triangle:
    """Two sides from the first vertex, the angles between them, and each vertex's filter."""

    r12: float
    r13: float
    theta: Array
    first: Filter | None
    second: Filter
    third: Filter

    @classmethod
    def from_arguments(cls, r12: Any, r13: Any, theta: Any, filter: Any, spheres: Any) -> Triangle:
        """Check the user's arguments."""
        _checks.choice("spheres", spheres, [2, 3])
        if spheres == 2 and not (isinstance(filter, list | tuple) and len(filter) == 3):
            first, second, third = None, *as_filters(filter, 2)
        else:
            first, second, third = as_filters(filter, 3)
        if spheres == 2 and first is not None:
            raise ValueError(
                "with spheres=2 the first vertex is not filtered; give filters for the other two "
                "only, or use spheres=3"
            )
        if second is None or third is None or (spheres == 3 and first is None):
            raise ValueError(
                "each sphere needs a filter, such as filter=TopHat(5); "
                "spheres=2 leaves the first vertex without one"
            )
        sides = _checks.positive("r12", r12), _checks.positive("r13", r13)
        return cls(*sides, _angles(theta), first, second, third)

    @property
    def filters(self) -> tuple[Filter | None, Filter, Filter]:
        return self.first, self.second, self.third

    def sides(self, mu: Array) -> tuple[Array, Array, Array]:
        """r12, r13 and r23 at each mu = cos(theta)."""
        r23 = numpy.sqrt((self.r12 - self.r13) ** 2 + 2 * self.r12 * self.r13 * (1 - mu))
        return numpy.full_like(mu, self.r12), numpy.full_like(mu, self.r13), r23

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
            warnings.warn(
                f"lmax={chosen} smooths zeta and Q over angles wider than the filters; the "
                f"multipoles are unaffected. Use lmax={needed} to resolve them.",
                _checks.ResolutionWarning,
                stacklevel=3,
            )
        return chosen


def _angles(theta: Any) -> Array:
    if isinstance(theta, numbers.Integral):
        if int(theta) < 2:
            raise ValueError(
                f"an integer theta is a count of angles, at least 2; for one angle write [{theta}]"
            )
        return numpy.linspace(0, math.pi, int(theta))
    angles = _checks.lengths("theta", theta)
    if angles.max() > math.pi * (1 + 1e-6):
        raise ValueError(
            f"theta is in radians, from 0 to pi, but it holds {angles.max():g}; "
            "convert degrees with numpy.radians"
        )
    return angles
