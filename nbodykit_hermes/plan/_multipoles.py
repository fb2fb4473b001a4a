"""The plan of a measurement of multipoles in radial bins: which bins go on which mesh.

Exact sums cost time for each neighbor of each primary. The mesh costs an FFT for each harmonic of
each bin, whatever the number of neighbors. The model of both costs holds no timing of the machine
at hand, so a catalog gets the same engine everywhere.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy

from .._memory import require_memory
from ..catalog._catalog import Catalog
from ..windows._base import Array, Window
from ._inputs import Inputs
from ._plan import AMONG_RANKS, AMONG_REGIONS, FILLED, LONGEST_FALLBACK, Memory, Plan
from ._resolution import mesh_for

CELLS_PER_BIN = 2.5  # the width that the mesh resolves to the default accuracy
CLEAR_CELLS = 3.5  # a bin that starts closer to its primary is always summed exactly
# Seconds of one core. The first two are a + b (lmax + 1)^2, in single precision.
PER_NEIGHBOR, PER_BIN = (6.5e-9, 5.5e-11), (4e-8, 1.5e-9)
PER_CELL, PER_READOUT, PER_PAINTED = 9e-9, 3.5e-8, 1e-7
DOUBLE = 1.7  # by which double precision is slower
OVERHEAD = 0.5  # seconds that any use of the mesh takes, to set it up and to find its error
MARGIN = 0.6  # the mesh is chosen if it takes less than this share of the time of exact sums
# With the mesh, the most primaries: so many for each cell or in all, and randoms for each object.
PER_CELL_PRIMARIES, FEWEST_CAPPED, RANDOMS_PER_OBJECT = 0.25, 2e6, 10


@dataclass(frozen=True, eq=False)
class BinnedPlan(Plan):
    """A `Plan` that gives each bin of each catalog its engine."""

    #: For each catalog of neighbors, whether each bin comes from the mesh.
    on_mesh: dict[Catalog, Any] = field(default_factory=dict)
    #: For each catalog of primaries, the share that is used.
    keep: dict[Catalog, float] = field(default_factory=dict)
    #: The core-seconds that this plan should take, and that exact sums would.
    seconds: float = 0.0
    exact_seconds: float = 0.0
    #: The neighbors that the exact sums should meet.
    neighbors: float = 0.0
    sampling: float = 1.0
    #: The most primaries that a lattice adds.
    lattice: float = 0.0
    reason: str = ""

    def fallback(self) -> BinnedPlan | None:
        """The plan for when the mesh has proved too coarse: exact sums, unless too slow."""
        if self.method == "direct" or self.exact_seconds > LONGEST_FALLBACK * self.seconds:
            return None
        on_mesh = {catalog: bins & False for catalog, bins in self.on_mesh.items()}
        reason = "the mesh's error exceeded the default accuracy"
        return replace(self, method="direct", on_mesh=on_mesh, reason=reason)


class Demands(NamedTuple):
    """What a product of harmonics needs beyond one pass over the objects."""

    #: The number of primaries on a lattice, from that on the data.
    lattice: Callable[[float], float] = lambda count: 0.0
    #: The most primaries that one FFT can serve, if all their harmonics must be held at once.
    held: float = math.inf
    cells_per_bin: float = CELLS_PER_BIN


def bin_widths(window: Window) -> Array:
    """The width of each bin; for a smooth one, that of the sharp bin with the same rms width."""
    edges, shares = window._slices()
    r, weights = (edges[:, 1:] + edges[:, :-1]) / 2, abs(shares)
    spread = (r - numpy.average(r, 1, weights)[:, None]) ** 2 + numpy.diff(edges) ** 2 / 12
    widths = numpy.sqrt(12 * numpy.average(spread, 1, weights))
    return widths * (widths > 1e-6 * window.reach)


def bin_starts(window: Window) -> Array:
    """The radius within which lies no more than 1e-4 of each bin."""
    edges, shares = window._slices()
    within = abs(shares).cumsum(axis=1) > 1e-4 * abs(shares).sum(axis=1, keepdims=True)
    return edges[numpy.arange(len(edges)), within.argmax(axis=1)].clip(0)


class _Costs:
    """The core-seconds of each engine for one measurement. The constructor is collective."""

    def __init__(
        self,
        inputs: Inputs,
        window: Window,
        lmax: int,
        columns: int,
        sampling: float,
        demands: Demands,
    ) -> None:
        self._first, *others = inputs.catalogs_by_vertex()
        self._demands, others = demands, others or [self._first]
        self.catalogs = list(dict.fromkeys(each for vertex in others for each in vertex))
        self._columns, self._sampling, self._factor = columns, sampling, 1.0
        if inputs.precision == "f8":
            self._factor = DOUBLE
        volume = inputs.extent.prod() * (1 if inputs.periodic else FILLED)
        shells = 4 / 3 * math.pi * (window.reach**3 - window._slices()[0][:, 0].clip(0) ** 3)
        share = shells / numpy.maximum(volume, shells.sum() * (not inputs.periodic)).clip(1e-300)
        self.neighbors = numpy.outer([each.census.N for each in self.catalogs], share)
        per_neighbor, per_bin = (a + b * (lmax + 1) ** 2 for a, b in (PER_NEIGHBOR, PER_BIN))
        # Smooth bins are interpolated one neighbor at a time.
        per_neighbor += 0 if window._bounds else PER_NEIGHBOR[0]
        self._per_primary = self._factor * (per_bin + per_neighbor * self.neighbors)

    def keep(self, cells: float | None) -> dict[Catalog, float]:
        """The share of each catalog that serves as primaries, with a mesh of so many cells."""
        data, *randoms = self._first
        most = max(FEWEST_CAPPED, PER_CELL_PRIMARIES * cells) if cells else math.inf
        limits = {data: most}
        for each in randoms:
            limits[each] = RANDOMS_PER_OBJECT * min(most, data.census.N) if cells else math.inf
        return {c: min(1, self._sampling * min(1, n / c.census.N)) for c, n in limits.items()}

    def lattice(self, cells: float | None) -> float:
        """The number of primaries on a lattice."""
        return self._demands.lattice(self._first[0].census.N * self.keep(cells)[self._first[0]])

    def primaries(self, cells: float | None) -> float:
        """The number of all primaries."""
        return self.lattice(cells) + sum(c.census.N * x for c, x in self.keep(cells).items())

    def exact(self, cells: float | None = None) -> Array:
        """The cost of exact sums, as [catalog, bin]."""
        return self.primaries(cells) * self._per_primary

    def mesh(self, cells: float) -> float:
        """The cost of one bin of one catalog on the mesh."""
        passes = 1 + int(self.primaries(cells) / self._demands.held)
        per_column = passes * self._factor * PER_CELL * cells + PER_READOUT * self.primaries(cells)
        return self._columns * per_column

    def total(self, cells: float, on_mesh: Any) -> float:
        """The cost with these bins on a mesh of so many cells, and the others exact."""
        if not on_mesh.any():
            return float(self.exact().sum())
        fixed = sum(PER_PAINTED * each.census.N + 4 * PER_CELL * cells for each in self.catalogs)
        return OVERHEAD + fixed + numpy.where(on_mesh, self.mesh(cells), self.exact(cells)).sum()


def plan_binned(
    inputs: Inputs,
    window: Window,
    lmax: int,
    columns: int,
    effort: dict[str, Any],
    sums: Memory,
    default_los: bool = False,
    order: int = 3,
    demands: Demands | None = None,
) -> BinnedPlan:
    """Settle the mesh, and the engine of each bin. Collective.

    `columns` is the number of harmonics that are needed in a bin, and `sums` the memory of their
    products. `effort` has the checked `method`, `sampling` and `jackknife`.
    """
    demands = demands or Demands()
    method, reach = effort["method"], float(window.reach.max())
    require_memory(inputs.comm, 0, sums.own, sums.setting, "measure fewer bins or poles at a time")
    widths, starts = bin_widths(window), bin_starts(window)
    if (thin := widths == 0).any() and method == "direct":
        raise ValueError(
            "a shell of no width holds no neighbors; give it a width, or use method='mesh'"
        )
    costs = _Costs(inputs, window, lmax, columns, effort["sampling"], demands)
    # The longest cell that serves each bin. No cell resolves a thin shell, which gets an eighth.
    suits = numpy.where(
        thin, starts / 8, numpy.minimum(widths / demands.cells_per_bin, starts / CLEAR_CELLS)
    )

    def choice(cell: float, cells: float) -> tuple[Any, float]:
        """Which bins are best put on a mesh, and the cost of that."""
        on_mesh = numpy.tile(starts >= CLEAR_CELLS * cell * (1 - 1e-9), (len(costs.catalogs), 1))
        if method != "mesh":
            resolved = (suits >= cell * (1 - 1e-9)) & (costs.mesh(cells) < costs.exact(cells))
            on_mesh &= thin | resolved
        return on_mesh, costs.total(cells, on_mesh)

    def worthwhile(seconds: float) -> bool:
        return method == "mesh" or thin.any() or seconds < MARGIN * costs.exact().sum()

    if inputs.given_mesh is None and not (method == "mesh" and inputs.mesh_in_attrs):
        Nmesh: Any = AMONG_REGIONS if effort["jackknife"] else AMONG_RANKS
        wanted = suits[thin].min(keepdims=True) if thin.any() else numpy.unique(suits[suits > 0])
        if method == "mesh" and len(wanted):
            # The outer bins decide: inner ones that are much narrower are left to exact sums.
            outer = wanted[wanted >= numpy.median(suits[suits > 0]) / 2]
            wanted = outer[:1] if len(outer) else wanted
        meshes = [mesh_for(inputs, reach, cell) for cell in wanted]
        if meshes and method != "direct":
            times = [choice(cell, cells)[1] for _, cell, cells in meshes]
            Nmesh = meshes[numpy.argmin(times)][0] if worthwhile(min(times)) else Nmesh
        inputs.prefer(Nmesh)
    Nmesh = inputs.settle(None, reach)
    cell, cells = float((inputs.BoxSize / Nmesh).max()), float(Nmesh.prod())
    on_mesh, seconds = choice(cell, cells)
    if (thin & ~on_mesh).any():
        raise ValueError(
            f"a shell of no width needs the mesh, and must lie {CLEAR_CELLS} cells or more from "
            f"its primary, but the cells are {cell:.3g} long; raise Nmesh, or give it a width"
        )
    exact = float(costs.exact().sum())
    reason = f"exact sums should take {exact:.2g} core-seconds"
    reason += f", and the mesh {seconds:.2g}" if on_mesh.any() else ", and no mesh would take less"
    if method == "direct" or not worthwhile(seconds):
        on_mesh, seconds = on_mesh & False, exact
    capped = cells if on_mesh.any() else None
    # The modes of each catalog; and a harmonic's modes, its values, and those with ghost cells.
    memory = sums._replace(fields=(len(costs.catalogs) + 2) * on_mesh.any())
    return BinnedPlan(
        Nmesh,
        inputs.BoxSize,
        memory,
        order,
        "mesh" if on_mesh.any() else "direct",
        default_los=default_los,
        lmax=lmax,
        on_mesh=dict(zip(costs.catalogs, on_mesh, strict=True)),
        keep=costs.keep(capped),
        seconds=seconds,
        exact_seconds=float(costs.exact(capped).sum()),
        neighbors=costs.primaries(capped) * float(costs.neighbors[~on_mesh].sum()),
        sampling=effort["sampling"],
        lattice=costs.lattice(capped),
        reason=reason,
    )
