"""The values of two-point bins, as the tables corr, poles and wp."""

from __future__ import annotations

from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic

from .._tables import Columns, table_over
from ..windows._axial import Annuli
from ..windows._base import Array
from ..windows._bins import Bins


def split_values(bins: Bins, wedges: bool, values: Array) -> dict[str, Columns]:
    """The measured columns of each table. `values` may have further leading axes."""
    if bins.axial:
        tables = {"corr": {"corr": values}}
        if isinstance(bins.window, Annuli):
            tables["wp"] = {"corr": 2 * values @ numpy.diff(bins.window.pi)}
        return tables
    tables = {"corr": {"corr": values[..., : bins.Nmu] if wedges else values[..., 0]}}
    if bins.ells:
        poles = {f"corr_{ell}": values[..., bins.Nmu + n] for n, ell in enumerate(bins.ells)}
        tables["poles"] = poles
    return tables


def make_table(
    name: str, bins: Bins, wedges: bool, measured: Columns, attrs: dict[str, Any]
) -> BinnedStatistic:
    """The table `name` (corr, poles or wp): the `measured` columns and those of its bins."""
    window, volumes = bins.window, bins.volumes
    edges: dict[str, Array | None]
    if bins.axial:
        labels = dict(zip(("rp", "pi"), window._coordinates, strict=True))
        edges = {
            key: getattr(window, key) if isinstance(window, Annuli) else None for key in labels
        }
    else:
        labels = {"r": window.r, "mu": (numpy.arange(bins.Nmu) + 0.5) / bins.Nmu}
        edges = {"r": window._edges, "mu": numpy.linspace(0, 1, bins.Nmu + 1)}
    if name != "corr" or not (wedges or bins.axial):
        labels.popitem()
        volumes = None if volumes is None else volumes.sum(axis=1)

    columns = dict(zip(labels, numpy.meshgrid(*labels.values(), indexing="ij"), strict=True))
    columns.update(measured)
    if volumes is not None:
        columns["modes"] = volumes / (attrs["BoxSize"] / attrs["Nmesh"]).prod()
    known = [edges[key] for key in labels]
    coords = {
        key: x if e is None else (e[1:] + e[:-1]) / 2
        for (key, x), e in zip(labels.items(), known, strict=True)
    }
    return table_over(coords, columns, attrs, known)
