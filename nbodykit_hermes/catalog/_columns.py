"""The columns of a catalog as plain, finite arrays."""

from __future__ import annotations

from typing import Any

import dask
import numpy
from nbodykit.base.catalog import CatalogSource, CatalogSourceBase
from nbodykit.source.catalog import ArrayCatalog

from .._parallel import collectively, summed
from ..windows._base import Array
from ._byte_order import in_true_order

ONES = ("Weight", "Value", "Selection")  # unless the catalog has its own
WIDTH = 1024  # rows that are compared at once, since numpy is slow along an axis of three


def require_catalog(source: Any) -> None:
    """Refuse anything but a CatalogSource."""
    if not isinstance(source, CatalogSourceBase):
        raise TypeError(
            f"expected an nbodykit catalog, not a {type(source).__name__}; pass the catalog "
            "itself and not its to_mesh(), or wrap arrays in ArrayCatalog({'Position': ...})"
        )
    if not isinstance(source, CatalogSource):
        raise TypeError(
            f"a {type(source).__name__} holds several catalogs; pass each by itself, "
            "such as catalog['data'], with catalog['randoms'] as the randoms"
        )


class Columns:
    """A catalog's columns by their role, such as "position". All methods are collective.

    Columns that are assigned to the catalog later are not seen.

    Arrays in memory are used in place, unless a `snapshot` is asked for.
    """

    def __init__(self, source: Any, names: dict[str, Any], snapshot: bool = False) -> None:
        self.comm, self.size, self.names = source.comm, int(source.size), names
        self._compute, self._columns = source.compute, {}
        with collectively(self.comm):
            for role, name in names.items():
                if (role, name) == ("value", None):
                    continue
                column = _checked(source, role, name)
                if snapshot and isinstance(column, numpy.ndarray):
                    column = column.copy()
                if column is not None:
                    self._columns[role] = in_true_order(column)
        self.roles = set(self._columns)  # without the columns that are all ones

    def read(self, rows: slice) -> tuple[dict[str, Array], dict[str, Array]]:
        """The selected rows of a slice by role, and the lowest and highest value of each column.

        Columns that are all ones are left out.

        Positions stay in single precision if they are stored so. All else is in double.
        """
        with collectively(self.comm):
            data = self._selected(self._fetch(rows))
            ranges = {role: extremes(column) for role, column in data.items()}
        bad = dict.fromkeys(self.names, 0)
        for role, column in data.items():
            if len(column) and not numpy.isfinite(ranges[role]).all():
                bad[role] = (~numpy.isfinite(column)).reshape(len(column), -1).any(axis=1).sum()
        *counts, unread = summed(self.comm, numpy.array([*bad.values(), self.size > rows.stop]))
        for role, count in zip(bad, counts, strict=True):
            if count:
                selection = self.names.get("selection")
                cure = f"leave them out with the column {selection!r}" if selection else "drop them"
                raise ValueError(
                    f"column {self.names[role]!r} is NaN or infinite in "
                    f"{'at least ' if unread else ''}{count} selected row(s); "
                    f"repair them, or {cure}"
                )
        return data, ranges

    def _fetch(self, rows: slice) -> dict[str, Any]:
        if rows.start >= self.size:
            return {
                role: numpy.empty((0, 3) if role == "position" else 0) for role in self._columns
            }
        data = {role: column[rows] for role, column in self._columns.items()}
        if lazy := [role for role, each in data.items() if not isinstance(each, numpy.ndarray)]:
            # Without its callbacks, dask skips nbodykit's cache. That knows a file by its name and
            # size alone, and so gives the old rows of one that has been written again.
            values = self._compute([data[role] for role in lazy], callbacks=())
            data.update(zip(lazy, values, strict=True))
        return {
            role: each if role == "position" else each.reshape(-1) for role, each in data.items()
        }

    def _selected(self, data: dict[str, Any]) -> dict[str, Array]:
        if "selection" in data:
            keep = numpy.ma.filled(data.pop("selection"), 0)
            if keep.dtype != bool and ((keep != 0) & (keep != 1)).any():
                name = self.names["selection"]
                raise ValueError(f"column {name!r} must be boolean to serve as selection")
            if not keep.all():
                data = {role: column[keep != 0] for role, column in data.items()}
        for role, column in data.items():
            dtype = "f4" if role == "position" and column.dtype.str[1:] == "f4" else "f8"
            if numpy.ma.isMaskedArray(column):  # what lies under a mask is no measurement
                column = numpy.ma.filled(column.astype(dtype), numpy.nan)
            data[role] = numpy.require(column, dtype, ["C", "A", "W", "E"])
        return data


def plain(rows: Any) -> Array:
    """Some rows of an array or of a column, in double precision; NaN where they are masked."""
    (rows,) = dask.compute(in_true_order(rows), callbacks=(), traverse=False)
    return numpy.array(numpy.ma.filled(numpy.ma.asarray(rows, "f8"), numpy.nan), order="C")


def extremes(column: Array) -> Array:
    """The lowest and the highest value along the first axis. Any NaN shows in both."""
    whole = len(column) - len(column) % WIDTH
    low = high = column[whole:]
    if whole:
        blocks = column[:whole].reshape(-1, WIDTH, *column.shape[1:])
        low, high = (numpy.concatenate([low, each]) for each in (blocks.min(0), blocks.max(0)))
    return numpy.array([low.min(0, initial=numpy.inf), high.max(0, initial=-numpy.inf)], "f8")


def _checked(source: Any, role: str, name: Any) -> Any:
    """The column `name`, if its shape and type suit the `role`; None if it is all ones."""
    if not isinstance(name, str):
        raise TypeError(
            f"{role} must be the name of a column, not a {type(name).__name__}; assign the values "
            f"to a column of the catalog, or choose one of {source.columns}"
        )
    if name not in source:
        raise ValueError(
            f"the catalog has no column {name!r}; add it, or set {role}= to one of {source.columns}"
        )
    column = _column(source, name)
    if column is None and role != "position":
        return None
    column = source[name] if column is None else column
    # BigFileCatalog gives a column of single numbers the shape (n, 1).
    shapes, needed = ([(3,)], "three") if role == "position" else ([(), (1,)], "one")
    if len(column) != source.size:
        raise ValueError(
            f"column {name!r} has {len(column)} rows, but the catalog has {source.size}; "
            "make the catalog again"
        )
    if len(column) and (column.shape[1:] not in shapes or column.dtype.kind not in "biuf"):
        raise ValueError(
            f"column {name!r} must hold {needed} number(s) a row to serve as {role}, "
            f"but has shape {column.shape} and type {column.dtype}"
        )
    if role == "selection" and len(column) and column.dtype.kind == "f":
        raise ValueError(f"column {name!r} must be boolean to serve as selection")
    return column


def _column(source: Any, name: str) -> Any:
    """``source[name]``, less the copy and the hash that dask makes of an array in memory.

    None stands for nbodykit's own default of ones; a subclass may have other defaults.
    """
    owner = source
    while owner.base is not None:
        owner = owner.base
    kind = type(owner)
    usual = all(type(each).__getitem__ is CatalogSourceBase.__getitem__ for each in (source, owner))
    if not usual or name in getattr(owner, "_overrides", [name]):
        return source[name]
    if name not in owner.hardcolumns:
        if name in ONES and getattr(kind, name) is getattr(CatalogSource, name):
            return None
    elif kind.get_hardcolumn is ArrayCatalog.get_hardcolumn and name in owner._dtype.names:
        array = owner._source[name]
        if isinstance(array, numpy.ndarray):
            return array if numpy.ma.isMaskedArray(array) else numpy.asarray(array)
    return source[name]
