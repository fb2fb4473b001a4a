"""Results as nbodykit's ``BinnedStatistic``, to and from plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy
from numpy.typing import NDArray

from ._binned import BinnedStatistic, structured

Columns = dict[str, NDArray[Any]]


def table_state(table: BinnedStatistic) -> dict[str, Any]:
    """A table as plain arrays."""
    return {
        "dims": table.dims,
        "edges": [table.edges[dim] for dim in table.dims],
        "coords": [table.coords[dim] for dim in table.dims],
        "columns": {name: table[name] for name in table.variables},
    }


def table_from(state: dict[str, Any], attrs: dict[str, Any]) -> BinnedStatistic:
    """The inverse of `table_state`."""
    data = structured(state["columns"])
    table = BinnedStatistic(state["dims"], state["edges"], data, ["modes"], state["coords"])
    table.attrs.update(attrs)
    return table


def table_over(
    coords: Columns,
    columns: Columns,
    attrs: dict[str, Any],
    edges: Sequence[NDArray[Any] | None] | None = None,
) -> BinnedStatistic:
    """A table over `coords`. Without `edges`, bins meet halfway between their coordinates."""
    edges = [
        numpy.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]] if known is None else known
        for x, known in zip(coords.values(), edges or [None] * len(coords), strict=True)
    ]
    state = {"dims": [*coords], "edges": edges, "coords": [*coords.values()], "columns": columns}
    return table_from(state, attrs)


def table_like(table: BinnedStatistic, columns: Columns, attrs: dict[str, Any]) -> BinnedStatistic:
    """A table with the bins of `table`, and other columns."""
    return table_from({**table_state(table), "columns": columns}, attrs)


def table_at(
    table: BinnedStatistic, index: dict[str, int], attrs: dict[str, Any]
) -> BinnedStatistic:
    """A table at one entry of some of its dimensions, without them and their columns."""
    cut = tuple(index.get(dim, slice(None)) for dim in table.dims)
    dims = [dim for dim in table.dims if dim not in index]
    columns = {name: table[name][cut] for name in table.variables if name not in index}
    coords = {dim: table.coords[dim] for dim in dims}
    return table_over(coords, columns, attrs, [table.edges[dim] for dim in dims])
