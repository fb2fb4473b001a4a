"""The tables of counts in cells."""

from __future__ import annotations

from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic

from ..._tables import table_over
from ...windows._base import Array
from ._moments import HIGHEST, cumulants, shifted
from ._sums import Tally

PAIRS = numpy.array([(1, 1), (2, 1), (1, 2), (3, 1), (2, 2), (1, 3)])


def pdf_table(tally: Tally, attrs: dict[str, Any]) -> BinnedStatistic:
    """The PDF of one cell or of two, normalized over all cells, also those outside the edges."""
    edges, shares = attrs["edges"], tally.histogram / tally.histogram.sum()
    middles, widths = (edges[1:] + edges[:-1]) / 2, numpy.diff(edges)
    if shares.ndim == 1:
        columns = {"density": middles, "pdf": shares[1:-1] / widths, "cdf": shares.cumsum()[1:-1]}
        return table_over({"density": middles}, columns, attrs, [edges])
    coords = {"density1": middles, "density2": middles}
    columns = dict(zip(coords, numpy.meshgrid(middles, middles, indexing="ij"), strict=True))
    columns["pdf"] = shares[1:-1, 1:-1] / numpy.outer(widths, widths)
    return table_over(coords, columns, attrs, [edges, edges])


def moments_table(tally: Tally, shares: Array, attrs: dict[str, Any]) -> BinnedStatistic:
    order, columns = numpy.arange(1, HIGHEST + 1), {}
    for prefix, moments in _moments(tally, shares).items():
        columns[f"{prefix}moment"] = moments[1:, 0]
        columns[f"{prefix}cumulant"] = cumulants(moments)[1:, 0]
    columns["S"] = reduced(columns["cumulant"])
    return table_over({"order": order}, {"order": order, **columns}, attrs)


def correlators_table(tally: Tally, shares: Array, attrs: dict[str, Any]) -> BinnedStatistic:
    (p, q), moments = PAIRS.T, _moments(tally, shares)
    kappa, raw = cumulants(moments[""]), cumulants(moments["raw_"])
    C = kappa[p, q] / (kappa[1, 1] * kappa[2, 0] ** (p - 1) * kappa[0, 2] ** (q - 1))
    columns = {"p": p, "q": q, "cumulant": kappa[p, q], "raw_cumulant": raw[p, q], "C": C}
    return table_over({"pair": numpy.arange(len(PAIRS))}, columns, attrs)


def reduced(kappa: Array) -> Array:
    """S_n, from the cumulants of orders 1, 2, ..."""
    return kappa / kappa[1] ** numpy.arange(len(kappa))


def _moments(tally: Tally, shares: Array) -> dict[str, Array]:
    """The moments of 1 + delta, by the prefix of their columns.

    `shares[n]` is what the mean product over n distinct objects is for unclustered ones.
    """
    order = numpy.indices(tally.products.shape[1:]).sum(axis=0)
    distinct, raw, expected = tally.products
    distinct, raw = (shifted(each / expected, 1) for each in (distinct, raw))
    return {"": distinct / (shares / shares[0])[order.clip(max=HIGHEST)], "raw_": raw}
