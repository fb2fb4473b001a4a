"""Results as nbodykit's ``BinnedStatistic``, to and from plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy
from nbodykit import binned_statistic as _nbodykit
from numpy.typing import NDArray

from ._printing import table_html, table_text

Columns = dict[str, NDArray[Any]]


class BinnedStatistic(_nbodykit.BinnedStatistic):
    """nbodykit's table, which here shows its numbers when it is printed, and in a notebook."""

    def __str__(self) -> str:
        return table_text(self)

    def __repr__(self) -> str:
        return super().__str__()

    def _repr_html_(self) -> str:
        return table_html(self)

    def __reduce__(self) -> tuple[Any, ...]:
        # As nbodykit's own class, so that a pickle opens without this package.
        arguments = self.dims, [self.edges[dim] for dim in self.dims], self.data
        return _nbodykit.BinnedStatistic, arguments, vars(self)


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
    columns = state["columns"]
    (shape,) = {column.shape for column in columns.values()}
    data = numpy.empty(shape, [(name, column.dtype) for name, column in columns.items()])
    for name, column in columns.items():
        data[name] = column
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
