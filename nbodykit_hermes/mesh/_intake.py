"""Reading a catalog in chunks. Every row that any algorithm uses passes through here."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy
from nbodykit.base.catalog import CatalogSourceBase

from .. import _checks
from .._parallel import collectively, summed
from ..kernels._hash import uniforms
from ..windows._base import Array

CHUNK = 1 << 21  # rows that a rank reads at once
SAMPLED = 100_000  # the most positions of a catalog that are compared with those of another
COLUMNS = {"position": "Position", "weight": "Weight", "value": "Value", "selection": "Selection"}


class Chunk(NamedTuple):
    """Selected rows, in double precision, not to be changed. The mass is Weight times Value."""

    position: Array
    weight: Array
    mass: Array


def require_catalog(source: Any) -> None:
    """Refuse anything but a CatalogSource."""
    if not isinstance(source, CatalogSourceBase):
        raise TypeError(
            f"expected an nbodykit catalog, not a {type(source).__name__}; pass the catalog "
            "itself and not its to_mesh(), or wrap arrays in ArrayCatalog({'Position': ...})"
        )


def box_of(source: Any, BoxSize: Any) -> Array:
    """The sides of the box: `BoxSize`, or else the source's."""
    if BoxSize is None:
        BoxSize = source.attrs.get("BoxSize")
    if BoxSize is None:
        raise ValueError("the catalog has no attrs['BoxSize']; pass BoxSize=")
    return _checks.triple("BoxSize", BoxSize)


class Intake:
    """The columns of a catalog as they are now; columns assigned later do not reach it."""

    def __init__(self, source: Any, names: dict[str, Any]) -> None:
        self.comm = source.comm
        self._compute, self._size, self._names = source.compute, source.size, names
        with collectively(self.comm):
            wanted = {role: name for role, name in names.items() if (role, name) != ("value", None)}
            columns = {role: self._column(source, role, name) for role, name in wanted.items()}
        # nbodykit's defaults are all ones, so they need not be read.
        self._columns = {role: column for role, column in columns.items() if not column.is_default}
        self.rounds = self.comm.allreduce(-(-self._size // CHUNK), op=max)

    @staticmethod
    def _column(source: Any, role: str, name: str) -> Any:
        if not isinstance(name, str) or name not in source:
            raise ValueError(
                f"the catalog has no column {name!r}; add it, or set {role}= to one of "
                f"{source.columns}"
            )
        column = source[name]
        # BigFileCatalog gives a column of single numbers the shape (n, 1).
        shapes, needed = ([(3,)], "three") if role == "position" else ([(), (1,)], "one")
        if column.shape[1:] not in shapes or column.dtype.kind not in "biuf":
            raise ValueError(
                f"column {name!r} must hold {needed} number(s) a row to serve as {role}, "
                f"but has shape {column.shape} and type {column.dtype}"
            )
        if role == "selection" and column.dtype.kind == "f":
            raise ValueError(f"column {name!r} must be boolean to serve as selection")
        return column

    def chunks(self, single: bool = False) -> Iterator[Chunk]:
        """Yield `rounds` chunks on every rank, empty ones where the rank has run out.

        With `single`, positions that are stored in single precision stay so, which saves a copy.
        """
        for start in range(0, self.rounds * CHUNK, CHUNK):
            with collectively(self.comm):
                data = self._read(slice(start, start + CHUNK), single)
            self._require_finite(data)
            weight = data.get("weight", numpy.broadcast_to(1.0, len(data["position"])))
            mass = weight * data["value"] if "value" in data else weight
            yield Chunk(data["position"], weight, mass)

    @cached_property
    def bounds(self) -> Array:
        """The lowest and the highest corner of the selected positions. Collective."""
        corners = [numpy.empty((0, 3))]
        for position, _, _ in self.chunks():
            if len(position):
                corners.append(numpy.array([[x.min(), x.max()] for x in position.T]).T)
        known = numpy.concatenate(self.comm.allgather(numpy.concatenate(corners)))
        if not len(known):
            raise ValueError("the catalog is empty, or its Selection column keeps no object")
        return numpy.array([known.min(axis=0), known.max(axis=0)])

    def shares_objects(self, other: Intake) -> bool:
        """Whether two catalogs have a position in common, judged by samples. Collective."""
        share = SAMPLED / max(self.comm.allreduce(each._size) for each in (self, other))

        def sample(intake: Intake) -> set[float]:
            keys = []
            for position, _, _ in intake.chunks():
                hashed = uniforms(position.astype("f4").view("i4").astype("i8"), 0)[:, 0]
                keys += hashed[hashed < share].tolist()
            return set().union(*self.comm.allgather(keys))

        return not sample(self).isdisjoint(sample(other))

    def _read(self, rows: slice, single: bool) -> dict[str, Array]:
        data: dict[str, Any] = {"position": numpy.empty((0, 3))}
        if rows.start < self._size:
            values = self._compute([column[rows] for column in self._columns.values()])
            for role, column in zip(self._columns, values, strict=True):
                data[role] = column if role == "position" else column.ravel()
        if "selection" in data:
            keep = data.pop("selection")
            if ((keep != 0) & (keep != 1)).any():
                name = self._names["selection"]
                raise ValueError(f"column {name!r} must be boolean to serve as selection")
            data = {role: column[keep != 0] for role, column in data.items()}
        kept = "position" if single and data["position"].dtype == "f4" else None
        return {
            role: numpy.require(column, "f4" if role == kept else "f8", ["C", "A", "W"])
            for role, column in data.items()
        }

    def _require_finite(self, data: dict[str, Array]) -> None:
        def bad_rows(column: Array) -> int:
            finite = numpy.isfinite(column)
            return 0 if finite.all() else int((~finite).reshape(len(column), -1).any(axis=1).sum())

        roles = "position", "weight", "value"
        counts = numpy.array([bad_rows(data[role]) if role in data else 0 for role in roles])
        for role, count in zip(roles, summed(self.comm, counts), strict=True):
            if count:
                selection = self._names.get("selection")
                cure = f"leave them out with the column {selection!r}" if selection else "drop them"
                raise ValueError(
                    f"column {self._names[role]!r} is NaN or infinite in "
                    f"{'at least ' if self.rounds > 1 else ''}{count} selected row(s); "
                    f"repair them, or {cure}"
                )
