"""The plan of a measurement of counts in cells."""

from __future__ import annotations

from .. import _checks
from ..cells._kernel import extent
from ..windows._base import Array
from ..windows._filters import Filter
from ._inputs import Inputs
from ._plan import Memory, Plan, with_ghosts

# The radius of a cell in cells of the default mesh, by the argument `centers`.
CELLS_PER_RADIUS = {"volume": 4, "objects": 16 / 3}


def plan_cells(inputs: Inputs, filter: Filter, centers: str, separation: float | None) -> Plan:
    """Settle the mesh for cells of this `filter`, and for any pairs of them."""
    if inputs.periodic:
        _require_fit(filter, separation, inputs.BoxSize)
    reach = 2 * extent(filter) + (separation or 0)
    Nmesh = inputs.settle(filter._radius / CELLS_PER_RADIUS[centers], reach)
    # The modes, a filtered field, and five such with ghost cells for data and for randoms.
    fields = 2 + (10 if inputs.masked else 5) * with_ghosts(inputs.BoxSize, separation or 0)
    return Plan(Nmesh, inputs.BoxSize, Memory(fields))


def _require_fit(filter: Filter, separation: float | None, box: Array) -> None:
    """Refuse cells that meet themselves, or each other, across a periodic box."""
    if 4 * extent(filter) > box.min():
        raise ValueError(
            f"a cell of {filter} spans more than half the box's side of {box.min():g}; "
            "use a smaller filter, in the units of BoxSize"
        )
    if 2 * (separation or 0) > box.min() * (1 + _checks.ROUNDING):
        raise ValueError(f"separation must be at most half the box's side, {box.min() / 2:g}")
