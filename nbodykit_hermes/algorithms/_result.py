"""What every algorithm offers once it has run: tables, ``attrs``, saving and pickling."""

from __future__ import annotations

from typing import Any, ClassVar, TypeVar

import numpy
from nbodykit import CurrentMPIComm
from nbodykit.binned_statistic import BinnedStatistic
from numpy.typing import NDArray

from .._parallel import collectively
from . import _storage
from ._storage import PathLike, State

Loaded = TypeVar("Loaded", bound="Result")


class Result:
    """A measurement. It keeps its settings and tables, and neither the catalog nor the mesh."""

    comm: Any
    attrs: dict[str, Any]
    #: The attributes that hold tables; all but ``corr`` may be None.
    _tables: ClassVar[tuple[str, ...]]
    #: The properties that rebuild windows and filters from ``attrs``; `load` tries them.
    _shapes: ClassVar[tuple[str, ...]] = ("filters",)

    def save(self, path: PathLike) -> None:
        """Write the result as JSON. Collective; rank 0 writes."""
        with collectively(self.comm):
            if self.comm.rank == 0:
                _storage.write(path, self.__getstate__())

    @classmethod
    def load(cls: type[Loaded], path: PathLike, comm: Any = None) -> Loaded:
        """Read what `save` wrote. Collective on `comm`, by default nbodykit's current one."""
        comm = CurrentMPIComm.get() if comm is None else comm
        with collectively(comm):
            state = _storage.read(path, cls._algorithm()) if comm.rank == 0 else None
        state = comm.bcast(state)
        result = object.__new__(cls)
        try:
            result.__setstate__(state)
            for name in cls._shapes:
                getattr(result, name)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(
                f"{path} is damaged ({type(error).__name__}: {error}); restore it, or save it again"
            ) from error
        result.comm = comm
        return result

    def __getstate__(self) -> State:
        tables = {name: getattr(self, name) for name in self._tables}
        return {
            "format": _storage.FORMAT,
            "format_version": _storage.FORMAT_VERSION,
            "algorithm": self._algorithm(),
            "attrs": self.attrs,
            "tables": {
                name: None if table is None else _storage.table_state(table)
                for name, table in tables.items()
            },
        }

    def __setstate__(self, state: State) -> None:
        self.comm, self.attrs = CurrentMPIComm.get(), dict(state["attrs"])
        for name in self._tables:
            saved = state["tables"][name]
            absent = saved is None and name != "corr"
            setattr(self, name, None if absent else _storage.table_from(saved, self.attrs))

    @classmethod
    def _algorithm(cls) -> str:
        """The name of our own class, also for a user's subclass of it."""
        return cls.__mro__[cls.__mro__.index(Result) - 1].__name__

    def _table(
        self,
        coords: dict[str, NDArray[Any]],
        columns: dict[str, NDArray[Any]],
        edges: list[NDArray[Any]] | None = None,
    ) -> BinnedStatistic:
        """A table over `coords`. Without `edges`, bins meet halfway between their coordinates."""
        if edges is None:
            edges = [numpy.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]] for x in coords.values()]
        state = {"dims": [*coords], "edges": edges, "coords": [*coords.values()]}
        return _storage.table_from({**state, "columns": columns}, self.attrs)
