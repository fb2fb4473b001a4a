"""What every algorithm offers once it has run: tables, ``attrs``, saving, theory and display."""

from __future__ import annotations

import functools
import math
import re
from abc import ABC, abstractmethod
from typing import Any, ClassVar, TypeVar

from nbodykit import CurrentMPIComm
from nbodykit.binned_statistic import BinnedStatistic

from .. import _checks
from .._parallel import collectively
from .._plots import _curves
from .._plots._errors import error_table
from .._printing import Report
from .._tables import Columns, table_from, table_state
from ..plan._sources import MESH_OPTIONS
from . import _storage
from ._storage import PathLike, State

Loaded = TypeVar("Loaded", bound="Saveable")


class Saveable(ABC):
    """The base of results: the same on every rank, and able to save, load, pickle and print."""

    _comm: Any = None

    @property
    def comm(self) -> Any:
        """The communicator of `save`: nbodykit's current one, if its own is gone.

        That is so after pickling, and after a ``TaskManager`` has freed its workers' communicators.
        """
        return self._comm or CurrentMPIComm.get()

    @comm.setter
    def comm(self, comm: Any) -> None:
        self._comm = comm

    def save(self, path: PathLike) -> None:
        """Write as JSON. Collective; rank 0 writes."""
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
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(
                f"{path} is damaged ({type(error).__name__}: {error}); restore it, or save it again"
            ) from error
        result.comm = comm
        return result

    def __str__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()

    @abstractmethod
    def _report(self) -> Report:
        """The title, settings and tables that are printed."""

    def __getstate__(self) -> State:
        return {
            "format": _storage.FORMAT,
            "format_version": _storage.FORMAT_VERSION,
            "algorithm": self._algorithm(),
            **self._contents(),
        }

    @abstractmethod
    def _contents(self) -> State:
        """The state to be saved, apart from the format and the name of the algorithm."""

    @abstractmethod
    def __setstate__(self, state: State) -> None: ...

    @classmethod
    def _algorithm(cls) -> str:
        """The name of our own class, also for a user's subclass of it."""
        package = __name__.partition(".")[0]
        return next(c.__name__ for c in cls.__mro__ if c.__module__.partition(".")[0] == package)


class Result(Saveable):
    """A measurement. It keeps its settings and tables, and neither the catalog nor the mesh."""

    attrs: dict[str, Any]
    #: The attributes that hold tables; all but the first may be None.
    _tables: ClassVar[tuple[str, ...]]
    #: The tables that are predicted, plotted and averaged.
    _main_tables: ClassVar[tuple[str, ...]] = ("corr", "poles", "wp")
    #: A regular expression for the names of the columns that have a mesh error.
    _measured: ClassVar[str] = r"corr(_\d+)?|zeta|Q|[pc]df|(raw_)?(moment|cumulant)|S|C"
    #: The properties that rebuild windows and filters from ``attrs``; loading tries them.
    _shapes: ClassVar[tuple[str, ...]] = ("filters",)
    #: The ``attrs`` that say which statistic this is, and those that say how it was measured.
    _statistic: ClassVar[tuple[str, ...]]
    _numerics: ClassVar[tuple[str, ...]] = ("BoxSize", "Nmesh", *MESH_OPTIONS)

    @abstractmethod
    def predict(self, power: Any, b1: Any = 1, *, table: str = "corr") -> BinnedStatistic:
        """The theory's prediction for a table of this measurement, from a power spectrum."""

    def plot(
        self,
        ax: Any = None,
        theory: Any = None,
        *,
        table: str = "corr",
        unit: str = "Mpc/h",
        cov: Any = None,
        **style: Any,
    ) -> Any:
        """Draw r^2 xi or Q, with any errors that it has, and return the matplotlib axes.

        Parameters
        ----------
        ax : Axes
            By default, those of a new figure.
        theory : callable, table, or dict of them by label
            A P(k) to hand to `predict`, or what `predict` returned.
        table : str
            ``"corr"``, ``"poles"`` or ``"wp"``.
        unit : str
            The unit of length, for the labels.
        cov : array
            The table's covariance, such as ``gaussian_cov`` gives, for the error bars.
        **style
            Passed to ``errorbar``.
        """
        predict = functools.partial(self.predict, table=table)
        measured = self._main_table(table)
        errors = None if cov is None else error_table(measured, self._main_column(measured), cov)
        return self._draw(measured, errors, predict, ax, theory, unit, style)

    def __repr__(self) -> str:
        report = self._report()
        return f"<{report.title}, with {', '.join(report.tables)}>"

    def _report(self) -> Report:
        counts = [self.attrs[name] for name in ("N1", "N2", "N3") if name in self.attrs]
        counts = counts if self.attrs.get("cross") else [self.attrs.get("N")]
        sources = " x ".join(f"{count:,} objects" if count else "a field" for count in counts)
        tables = {name: getattr(self, name, None) for name in self._main_tables}
        tables = {name: table for name, table in tables.items() if table is not None}
        return Report(f"{type(self).__name__} of {sources}", self._settings, tables)

    @property
    def _settings(self) -> dict[str, Any]:
        """The ``attrs`` that say what was measured, and how."""
        names = (*self._statistic, *self._numerics)
        return {name: self.attrs[name] for name in names if name in self.attrs}

    @property
    def _shared_settings(self) -> dict[str, Any]:
        """Those of the `_settings` that all the results in an Ensemble must have in common.

        What ``method="auto"`` has chosen is not among them, since it may differ between mocks.
        """
        chosen = ["method", "Nmesh", "wavelet", "dtype", "sampling"]  # exact sums need no sampling
        chosen += ["BoxSize"] * (not self.attrs.get("periodic"))
        free = chosen if self.attrs.get("auto") else []
        return {name: each for name, each in self._settings.items() if name not in free}

    def _draw(self, table: BinnedStatistic, *arguments: Any) -> Any:
        """Draw a table, with the arguments of `_curves.draw`. An Ensemble uses it for its mean."""
        return _curves.draw(table, *arguments)

    def _main_column(self, table: BinnedStatistic) -> str:
        """The column that an Ensemble takes by default."""
        return _curves.main_column(table)

    def _main_table(self, name: str) -> BinnedStatistic:
        names = [n for n in self._main_tables if getattr(self, n, None) is not None]
        _checks.choice("table", name, names)
        return getattr(self, name)

    def _contents(self) -> State:
        tables = {name: getattr(self, name) for name in self._tables}
        states = {name: None if t is None else table_state(t) for name, t in tables.items()}
        return {"attrs": self.attrs, "tables": states}

    def _with_mesh_errors(self, columns: Columns) -> Columns:
        """The columns of a saved table, with NaN for the mesh errors that older files lack."""
        if any(name.endswith("_mesh_error") for name in columns):
            return columns
        measured = (name for name in columns if re.fullmatch(self._measured, name))
        return {**columns, **{f"{name}_mesh_error": math.nan * columns[name] for name in measured}}

    def __setstate__(self, state: State) -> None:
        self.attrs = dict(state["attrs"])
        for name in self._tables:
            saved = state["tables"][name]
            absent = saved is None and name != self._tables[0]
            if not absent and name in self._main_tables:
                saved = {**saved, "columns": self._with_mesh_errors(saved["columns"])}
            setattr(self, name, None if absent else table_from(saved, self.attrs))
        for name in self._shapes:
            getattr(self, name)
