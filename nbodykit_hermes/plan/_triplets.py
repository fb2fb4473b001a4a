"""The plan of a measurement of filtered triangles, and the checks of what it is asked to do."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy

from .. import _checks
from .._checks import warn
from .._memory import size_of
from ..catalog._tracer import Tracer, normalization
from ..harmonics._mesh import POINTS_AT_ONCE
from ..mesh._daubechies import require_fields
from ..windows._base import Array
from ..windows._filters import joint_blur
from ..windows._triangle import SIDES, Triangles
from ._inputs import Inputs
from ._plan import AMONG_RANKS, AMONG_REGIONS, LONGEST_FALLBACK, Memory, Plan, with_ghosts
from ._resolution import longest_cell, mesh_for
from ._triplet_costs import SINGLE_ABOVE, Costs, triplet_costs

# The harmonics of one piece of work then take up to 0.5 GiB a thread in single precision.
LARGEST_LMAX = 200
FEWEST_TILES = 64  # of primaries, each of which has its own sums
MARGIN = 0.8  # "auto" takes the mesh if that needs less than this share of the time of exact sums


@dataclass(frozen=True, eq=False)
class TripletPlan(Plan):
    """A `Plan`, with what each engine should cost and the precision of any exact sums."""

    costs: Costs = field(default=Costs(0.0, 0.0))
    exact_dtype: str = "f8"

    @property
    def can_fall_back(self) -> bool:
        """Whether exact sums can be afforded, should the mesh prove too coarse."""
        return self.costs.direct < LONGEST_FALLBACK * self.costs.mesh

    @property
    def reason(self) -> str:
        """The costs in words."""
        direct, mesh = self.costs
        return f"exact sums should take {direct:.2g} core-seconds, and the mesh {mesh:.2g}"


def plan_triplets(
    inputs: Inputs, triangles: Triangles, lmax: Any, effort: dict[str, Any], dtype: str | None
) -> TripletPlan:
    """Settle the engine, the mesh and lmax. Collective.

    `effort` has the checked `method`, `sampling`, `Nrot` and `jackknife`, and `dtype` is any
    precision that the user has set.
    """
    method, reach, cell = effort["method"], 1.002 * triangles.span, 0.8 * _resolving_cell(triangles)
    if inputs.periodic:
        _require_fit(triangles, inputs.BoxSize)
    wanted = min(
        _needed_lmax(triangles, 0) if lmax is None else _checks.integer("lmax", lmax, 0),
        LARGEST_LMAX,
    )

    def costs_with(cell: float, cells: float) -> Costs:
        return triplet_costs(inputs, triangles, wanted, cell, cells, effort["sampling"])

    costs = None
    if method in ("auto", "direct") and inputs.given_mesh is None:
        Nmesh, side, cells = mesh_for(inputs, reach, cell)
        costs = costs_with(side, cells)
        # Even the largest automatic mesh may be too coarse for the filters.
        coarse = side > cell / 0.8 and costs.direct < LONGEST_FALLBACK * costs.mesh
        if method == "direct" or coarse or MARGIN * costs.direct < costs.mesh:
            method, Nmesh = "direct", AMONG_REGIONS if effort["jackknife"] else AMONG_RANKS
            inputs.prefer_precision("f8")  # for a jackknife, whose rounding would depend on ranks
        inputs.prefer(Nmesh)
    Nmesh = inputs.settle(cell, reach)
    if costs is None and method != "montecarlo":
        if method == "mesh":  # before the costs, which read the catalogs
            require_fields(inputs.comm, Nmesh, inputs.precision, 3 * (not inputs.ready))
        costs = costs_with(float((inputs.BoxSize / Nmesh).min()), float(Nmesh.prod()))
    costs = costs or Costs(0.0, 0.0)
    if method == "auto":
        method = "direct" if MARGIN * costs.direct < costs.mesh else "mesh"
    direct = method == "direct"
    degree = _needed_lmax(triangles, 0 if direct else (inputs.BoxSize / Nmesh).min())
    lmax = _choose_lmax(lmax, degree, method != "montecarlo")

    pairs = math.prod(triangles.shape)
    if method == "montecarlo":  # at the angles asked for, and at the nodes for the multipoles
        angles = len(triangles.theta) + (lmax + max(lmax, degree)) // 2 + 2
        own = 8.0 * effort["Nrot"] * angles * (pairs + 3 + 3 * len(triangles.thirds))
        setting = f"Nrot={effort['Nrot']}"
    else:
        own = 8 * FEWEST_TILES * pairs * (lmax + 1) + (not direct) * _harmonics_size(lmax)
        setting = f"lmax={lmax}"
    # The modes, a filtered field, and a copy with ghost cells for each filter.
    sides = [*triangles.seconds, *triangles.thirds]
    copies = len({side.filter for side in sides})
    fields = 0 if direct else 2 + copies * with_ghosts(inputs.BoxSize, max(r for r, _ in sides))
    memory, order = Memory(fields, own, setting), 1 if direct else 3
    exact_dtype = dtype or ("f4" if costs.direct > SINGLE_ABOVE else "f8")
    settings: Any = {"lmax": lmax, "degree": degree, "costs": costs, "exact_dtype": exact_dtype}
    return TripletPlan(Nmesh, inputs.BoxSize, memory, order, method, **settings)


def _harmonics_size(lmax: int) -> float:
    """The bytes of the harmonics at the points of a sphere that a thread takes together."""
    return 4.0 * (lmax + 1) ** 2 * min(POINTS_AT_ONCE, (lmax + 1) ** 2 / 8)


def require_filters(triangles: Triangles, spheres: int) -> None:
    """Refuse a sphere without a filter."""
    if sum(each is not None for each in next(iter(triangles)).filters) < spheres:
        raise ValueError(
            "each sphere needs a filter, such as filter=TopHat(5); "
            "spheres=2 leaves the first vertex without one"
        )


def _require_fit(triangles: Triangles, box: Array) -> None:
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


def _resolving_cell(triangles: Triangles) -> float:
    """The longest cell that suits every side and every filter, from which Nmesh is chosen."""
    cells = [each._radius for each in triangles.filters]
    for each in triangles:
        for (a, b), side in zip(SIDES, each.sides(numpy.cos(each.theta)), strict=True):
            cells.append(longest_cell(side, joint_blur([each.filters[a], each.filters[b]])).min())
    return min(cells)


def check_catalogs(triangles: Triangles, tracers: Sequence[Tracer]) -> None:
    """Refuse too few objects, and warn of shared ones that cannot be kept from pairing."""
    overlapping = [side for side in SIDES if any(each.can_overlap(*side) for each in triangles)]
    check_vertices(tracers, overlapping, "spheres")


def check_vertices(tracers: Sequence[Tracer], sides: Sequence[Any], windows: str) -> None:
    """The same for any `windows`, which can overlap for the pairs of vertices in `sides`."""
    for role in ("data", "randoms", "shifted"):
        normalization(getattr(tracer, role) for tracer in tracers)
    for a, b in sides:
        for one, two in (
            (tracers[a].data, tracers[b].data),
            (tracers[a].randoms, tracers[b].randoms),
            (tracers[a].shifted, tracers[b].shifted),
        ):
            if one and two and one is not two and one.shares_objects(two):
                warn(
                    f"the catalogs at vertices {a + 1} and {b + 1} have objects in common, whose "
                    f"shot noise stays in zeta where the {windows} overlap; pass the very same "
                    "catalog for both, or catalogs with no object in common"
                )


def _needed_lmax(triangles: Triangles, cell: float) -> int:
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


def _choose_lmax(lmax: Any, needed: int, truncates: bool) -> int:
    """The user's `lmax`, checked, or the needed one. With `truncates`, zeta ends there too."""
    if lmax is None and not truncates:
        return min(needed, LARGEST_LMAX)
    chosen = needed if lmax is None else _checks.integer("lmax", lmax, 0)
    if chosen > LARGEST_LMAX:
        raise ValueError(
            f"lmax={chosen} is above the limit of {LARGEST_LMAX} (these triangles need "
            f"{needed}), and its harmonics would take over {size_of(_harmonics_size(chosen))} a "
            "thread; use wider filters, a lower lmax, or method='montecarlo'"
        )
    if truncates and chosen < 0.7 * needed:
        warn(
            f"lmax={chosen} smooths zeta and Q over angles wider than the filters; the "
            f"multipoles are unaffected. Use lmax={needed} to resolve them.",
            _checks.ResolutionWarning,
        )
    return chosen
