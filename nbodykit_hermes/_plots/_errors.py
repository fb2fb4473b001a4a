"""Error bars from a covariance matrix."""

from __future__ import annotations

import re
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic

from .._tables import table_like
from ..windows._base import Array


def checked_cov(cov: Any, size: int) -> Array:
    """`cov` as an array, if it can be the covariance of so many numbers. It may hold NaN."""
    matrix = numpy.asarray(cov)
    if matrix.dtype.kind not in "iuf" or matrix.shape != (size, size):
        raise ValueError(
            f"cov must be an array of the shape {(size, size)}, as gaussian_cov() or cov() gives "
            f"for this table, but its shape is {matrix.shape}"
        )
    if (matrix.diagonal() < 0).any():
        raise ValueError("cov has a negative variance on its diagonal, so it is no covariance")
    return matrix.astype("f8", copy=False)


def error_table(table: BinnedStatistic, column: str, cov: Any) -> BinnedStatistic:
    """A table in which `column` holds the root of the diagonal of its covariance.

    For the multipoles of xi, `cov` covers all of them, one after the other.
    """
    names = [name for name in table.variables if re.fullmatch(r"corr_\d+", name)] or [column]
    sigma = numpy.sqrt(checked_cov(cov, len(names) * table.data.size).diagonal())
    columns = {name: table[name] for name in table.variables}
    columns.update(zip(names, sigma.reshape(-1, *table.shape), strict=True))
    return table_like(table, columns, {"from_cov": True})


def refuse_on_map(errors: BinnedStatistic | None) -> None:
    """Refuse errors that the user has asked for. An ensemble's own are just not drawn."""
    if errors is not None and errors.attrs.get("from_cov"):
        raise ValueError("a map has no error bars; leave cov out, or draw a cut through it")
