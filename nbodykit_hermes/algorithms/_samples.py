"""The tables of a statistic without each jackknife region in turn."""

from __future__ import annotations

from collections.abc import Callable

import numpy
from nbodykit.binned_statistic import BinnedStatistic

from .._tables import Columns, table_over, table_state
from ..estimators._jackknife import deviations


def samples_name(table: str) -> str:
    """The attribute that holds the jackknife's values of a table."""
    return "jackknife" if table == "corr" else f"jackknife_{table}"


def with_samples(
    name: str, make: Callable[[Columns], BinnedStatistic], columns: Columns, samples: Columns
) -> dict[str, BinnedStatistic]:
    """A table by its name and, if there are regions, its errors and its table of samples.

    Each of the `samples` holds the whole, and then the value without each region.
    """
    samples = {key: each[1:] for key, each in samples.items() if len(each) > 1}
    for key, each in samples.items():
        columns = {**columns, f"{key}_error": numpy.linalg.norm(deviations(each), axis=0)}
    tables = {name: make(columns)}
    if samples:
        tables[samples_name(name)] = _samples_table(tables[name], samples)
    return tables


def _samples_table(table: BinnedStatistic, samples: Columns) -> BinnedStatistic:
    """The jackknife's values of a table, over its regions and then its own bins."""
    state = table_state(table)
    coords = {"region": numpy.arange(len(next(iter(samples.values()))))}
    coords.update(zip(state["dims"], state["coords"], strict=True))
    samples = {name: column.reshape(-1, *table.shape) for name, column in samples.items()}
    return table_over(coords, samples, dict(table.attrs), [None, *state["edges"]])
