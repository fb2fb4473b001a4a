"""The tables of counts in cells."""

from __future__ import annotations

from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic

from .._tables import Columns, table_over
from ..cells._sums import CellSums
from ..estimators._moments import HIGHEST, cumulants, shifted
from ..windows._base import Array

# The orders (p, q) of the joint cumulants of two cells.
PAIRS = numpy.array([(1, 1), (2, 1), (1, 2), (3, 1), (2, 2), (1, 3)])


def measured_columns(cell_sums: list[CellSums], edges: Array, shares: Array) -> list[Columns]:
    """The measured columns of ``pdf``, ``moments``, and any ``joint`` and ``correlators``."""
    single, *pairs = cell_sums
    columns = [_pdf(single, edges), _single_moments(single, shares)]
    for each in pairs:
        columns += [_pdf(each, edges), _correlators(each, shares)]
    return columns


def make_tables(
    values: list[Columns], errors: list[Columns], attrs: dict[str, Any]
) -> list[BinnedStatistic]:
    """The tables of counts in cells, from `measured_columns` and the mesh's error of each."""
    edges, order = attrs["edges"], {"order": numpy.arange(1, HIGHEST + 1)}
    middles = (edges[1:] + edges[:-1]) / 2
    pdf, moments, *pairs = (
        {**columns, **{f"{name}_mesh_error": error for name, error in more.items()}}
        for columns, more in zip(values, errors, strict=True)
    )
    tables = [
        table_over({"density": middles}, {"density": middles, **pdf}, attrs, [edges]),
        table_over(order, {**order, **moments}, attrs),
    ]
    if pairs:
        coords = {"density1": middles, "density2": middles}
        labels = dict(zip(coords, numpy.meshgrid(middles, middles, indexing="ij"), strict=True))
        tables.append(table_over(coords, {**labels, **pairs[0]}, attrs, [edges, edges]))
        columns = {"p": PAIRS[:, 0], "q": PAIRS[:, 1], **pairs[1]}
        tables.append(table_over({"pair": numpy.arange(len(PAIRS))}, columns, attrs))
    return tables


def _pdf(sums: CellSums, edges: Array) -> Columns:
    """The PDF of one cell or of two, normalized over all cells, also those outside the edges."""
    shares, widths = sums.histogram / sums.histogram.sum(), numpy.diff(edges)
    if shares.ndim == 1:
        return {"pdf": shares[1:-1] / widths, "cdf": shares.cumsum()[1:-1]}
    return {"pdf": shares[1:-1, 1:-1] / numpy.outer(widths, widths)}


def _single_moments(sums: CellSums, shares: Array) -> Columns:
    columns = {}
    for prefix, moments in _moments(sums, shares).items():
        columns[f"{prefix}moment"] = moments[1:, 0]
        columns[f"{prefix}cumulant"] = cumulants(moments)[1:, 0]
    return {**columns, "S": reduced(columns["cumulant"])}


def _correlators(sums: CellSums, shares: Array) -> Columns:
    """The columns of the joint cumulants kappa_pq of two cells, and of C_pq.

    C_pq = kappa_pq / (kappa_11 kappa_20^(p - 1) kappa_02^(q - 1))
    """
    (p, q), moments = PAIRS.T, _moments(sums, shares)
    kappa, raw = cumulants(moments[""]), cumulants(moments["raw_"])
    C = kappa[p, q] / (kappa[1, 1] * kappa[2, 0] ** (p - 1) * kappa[0, 2] ** (q - 1))
    return {"cumulant": kappa[p, q], "raw_cumulant": raw[p, q], "C": C}


def reduced(kappa: Array) -> Array:
    """S_n = kappa_n / kappa_2^(n - 1), from the cumulants kappa of orders 1, 2, ..."""
    return kappa / kappa[1] ** numpy.arange(len(kappa))


def _moments(sums: CellSums, shares: Array) -> dict[str, Array]:
    """The moments of 1 + delta, by the prefix of their columns.

    `shares[n]` is what the mean product over n distinct objects is for unclustered ones.
    """
    order = numpy.indices(sums.products.shape[1:]).sum(axis=0)
    distinct, raw, expected = sums.products
    distinct, raw = (shifted(each / expected, 1) for each in (distinct, raw))
    return {"": distinct / (shares / shares[0])[order.clip(max=HIGHEST)], "raw_": raw}
