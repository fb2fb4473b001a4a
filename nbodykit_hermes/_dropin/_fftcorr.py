"""From the meshes and bins of FFTCorr to those of FilteredCorrelation, and back to its tables."""

from __future__ import annotations

from typing import Any

import numpy
from nbodykit.base.catalog import CatalogSource
from nbodykit.source.mesh import CatalogMesh

from .. import _checks
from ..catalog._catalog import COLUMNS
from ..windows._base import Array


def _columns_of(mesh: Any) -> dict[str, Any]:
    columns = {name: getattr(mesh, name) for name in COLUMNS.values()}
    return {name: each for name, each in columns.items() if each is not None}


def catalog_of(mesh: Any) -> Any:
    """A catalog with the columns that a ``CatalogMesh`` paints, which ``to_mesh`` has chosen."""
    return CatalogSource._from_columns(len(mesh.Position), mesh.comm, **_columns_of(mesh))


def same_objects(first: Any, second: Any) -> bool:
    """Whether two meshes are one, or paint the same columns of one catalog. Collective."""
    if first is second:
        return True
    if not all(isinstance(each, CatalogMesh) for each in (first, second)):
        return False
    # dask names a column by its contents.
    a, b = (
        {role: getattr(column, "name", id(column)) for role, column in _columns_of(each).items()}
        for each in (first, second)
    )
    usual = type(first.source).to_mesh is CatalogSource.to_mesh
    return all(first.comm.allgather(first.source is second.source and (usual or a == b)))


def _rmax(attrs: dict[str, Any]) -> float:
    default = (attrs["BoxSize"].min() + attrs["dr"]) / 2
    return float(default if attrs["rmax"] is None else attrs["rmax"])


def last_edge(attrs: dict[str, Any]) -> float:
    """The last of FFTCorr's edges, found without making them."""
    steps = numpy.ceil((_rmax(attrs) - attrs["rmin"]) / attrs["dr"]) - 1
    return float(attrs["rmin"] + steps * attrs["dr"])


def radial_edges(attrs: dict[str, Any]) -> Array:
    """FFTCorr's edges, ``arange(rmin, rmax, dr)``."""
    count = round((last_edge(attrs) - attrs["rmin"]) / attrs["dr"])
    _checks.integer("the number of bins from rmin, rmax and dr", count, 1, _checks.MOST_BINS)
    return numpy.arange(attrs["rmin"], _rmax(attrs), attrs["dr"], dtype="f8")


def fftcorr_data(corr: Any, poles: Any, bins: int) -> tuple[Any, Any]:
    """The data of both tables, with `bins` rows; any first rows that they lack are empty.

    As in FFTCorr, ``modes`` is a whole number of cells with mu >= 0, and that of a multipole is
    the sum over the wedges. It is at least 1 for every bin that has a value, to serve as a weight.
    """
    modes = numpy.rint(corr["modes"] / 2).clip(1)

    def data(table: Any, cells: Array) -> Any:
        names = [name for name in table.variables if not name.endswith("_error")]
        dtype = [(name, "i8" if name == "modes" else "f8") for name in names]
        rows, empty = numpy.empty((bins, *table.shape[1:]), dtype), bins - table.shape[0]
        for name in names:
            rows[name][:empty] = 0 if name == "modes" else numpy.nan
            rows[name][empty:] = cells if name == "modes" else table[name]
        return rows

    shells = modes.reshape(len(modes), -1).sum(axis=1)
    return data(corr, modes), None if poles is None else data(poles, shells)
