"""Whether two measurements, or a measurement and a model, are of the same thing."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic

from ..algorithms._result import Result


def difference(a: Mapping[str, Any], b: Mapping[str, Any], names: Iterable[str]) -> str | None:
    """The first of these settings in which two ``attrs`` differ, in words."""
    for name in names:
        if name in a and name in b:
            first, second = (numpy.asarray(each[name]).tolist() for each in (a, b))
            if first != second:
                return f"{name}: {reprlib.repr(first)} against {reprlib.repr(second)}"
    return None


def require_same_bins(name: str, table: BinnedStatistic, measured: BinnedStatistic) -> None:
    """Refuse a table that is not over the bins of `measured`."""
    if not isinstance(table, BinnedStatistic):
        raise TypeError(
            f"{name} must be a result, an Ensemble, a predicted table or a function P(k), "
            f"not a {type(table).__name__}"
        )
    same = table.dims == measured.dims and table.shape == measured.shape
    shared = {*table.dims, "r23"} & {*table.variables} & {*measured.variables}
    if not same or not all(numpy.allclose(table[d], measured[d], 1e-9, 0) for d in shared):
        raise ValueError(
            f"{name} is not over the same {measured.dims[0]} or sides as the measurement; "
            "measure both alike, or use the measurement's predict()"
        )


def require_same_statistic(name: str, table: BinnedStatistic, result: Result) -> None:
    """Refuse a table whose windows, triangles or filters are not those of `result`."""
    if found := difference(table.attrs, result.attrs, result._statistic):
        raise ValueError(
            f"{name} and the tracer differ in {found}; measure both alike, or use predict()"
        )
