"""One measurement, repeated over realizations."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic

from .. import _checks
from .._checks import warn
from .._plots._errors import error_table
from .._printing import Report
from .._tables import table_like
from ..algorithms import (
    CountsInCells,
    FilteredCorrelation,
    Multipole3PCF,
    Multipole4PCF,
    TriSphere3PCF,
)
from ..algorithms._result import Result, Saveable
from ..algorithms._storage import State
from ..windows._base import Array
from ._compare import difference, require_same_bins
from ._covariance import compression, covariance_of_mean, hartlap, whiten

KINDS: dict[str, type[Result]] = {
    c.__name__: c
    for c in (FilteredCorrelation, TriSphere3PCF, Multipole3PCF, Multipole4PCF, CountsInCells)
}
# Columns that describe the bins, and so are not averaged.
COORDINATES = (
    *("r", "mu", "rp", "pi", "modes", "r12", "r13", "theta", "r23", "ell", "l1", "l2", "L"),
    *("r14", "l3", "density", "density1", "density2", "order", "p", "q"),
)
SAME_CELLS = 0.05  # the share by which the cells of two surveys' meshes may differ


class Ensemble(Saveable):
    """The mean, scatter and covariance of results that differ only in their catalogs and seeds.

    Parameters
    ----------
    results : iterable of results of one class, such as FilteredCorrelation
        For instance, what ``TaskManager.map`` returns.
    table : str
        Which of their tables to use: ``"corr"`` (the default, if they have it), ``"poles"`` or
        ``"wp"``. For counts in cells, ``"moments"`` (the default), ``"pdf"``, ``"joint"`` or
        ``"correlators"``.

    Attributes
    ----------
    results : tuple
    attrs : dict
        The settings that they share.
    mean, std : BinnedStatistic
        The mean of each column, and its standard deviation from one realization to the next. The
        sampling or jackknife errors in `mean` are those of the mean. Its mesh errors are the rms of
        those of the realizations.
    """

    def __init__(self, results: Iterable[Result], table: str | None = None) -> None:
        if isinstance(results, Result):
            raise TypeError("Ensemble needs a list of results, not one result")
        self.results = _alike(tuple(results))
        first = self.results[0]
        self._table = first._main_tables[0] if table is None else table
        self.attrs = first._shared_settings

        template, count = first._main_table(self._table), len(self)
        mean, std = {}, {}
        for name in template.variables:
            values = self.samples(name)
            if name in COORDINATES:
                mean[name] = std[name] = template[name]
            elif name.endswith("_mesh_error"):  # whose systematic part does not average out
                mean[name] = numpy.sqrt((values**2).mean(axis=0))
            elif name.endswith("_error"):
                mean[name] = numpy.linalg.norm(values, axis=0) / count
            else:
                mean[name] = values.mean(axis=0)
                std[name] = values.std(axis=0, ddof=1) if count > 1 else values[0] * math.nan
        self.mean, self.std = (table_like(template, each, self.attrs) for each in (mean, std))

    def __len__(self) -> int:
        return len(self.results)

    def __repr__(self) -> str:
        return f"Ensemble({len(self)} of {self.results[0]._algorithm()}, table={self._table!r})"

    def samples(self, column: str | None = None) -> Array:
        """A column as an array [realization, bin]: by default ``corr``, ``Q`` or the multipoles."""
        tables = [getattr(result, self._table) for result in self.results]
        column = self.results[0]._main_column(tables[0]) if column is None else column
        _checks.choice("column", column, tables[0].variables)
        return numpy.array([table[column] for table in tables])

    def cov(self, column: str | None = None, *others: str) -> Array:
        """The covariance in one realization of one or more columns, flattened and joined.

        That of the mean is this over the number of realizations.
        """
        if len(self) < 2:
            raise ValueError("a covariance needs at least 2 realizations, but there is 1")
        rows = [self.samples(each).reshape(len(self), -1) for each in (column, *others)]
        return len(self) * covariance_of_mean(numpy.hstack(rows))

    def predict(self, power: Any, *arguments: Any, **options: Any) -> BinnedStatistic:
        """The results' ``predict``, shaped like `mean`."""
        if self._table != "corr":
            options = {"table": self._table, **options}
        return self.results[0].predict(power, *arguments, **options)

    def chi2(
        self, theory: Any, column: str | None = None, modes: int | None = None
    ) -> tuple[float, int]:
        """The Hartlap-corrected chi-square of the mean about a model, and its degrees of freedom.

        `theory` is a table over the same bins, or a P(k) to hand to `predict`. `modes` is as in
        `fit_bias`.
        """
        model = self.predict(theory) if callable(theory) else theory
        require_same_bins("theory", model, self.mean)
        column = self.results[0]._main_column(self.mean) if column is None else column
        if column not in model.variables or not numpy.isfinite(model[column]).all():
            raise ValueError(
                f"theory does not give {column} in every bin; compare the bins that it has, "
                "with samples() and cov()"
            )
        residuals = (self.samples(column) - model[column]).reshape(len(self), -1)
        residuals = residuals @ compression(self.mean, modes, self.samples(column))
        factor = hartlap(*residuals.shape)
        whitened = whiten(covariance_of_mean(residuals), residuals.mean(axis=0))
        return float(factor * whitened @ whitened), len(whitened)

    def plot(
        self,
        ax: Any = None,
        theory: Any = None,
        *,
        unit: str = "Mpc/h",
        cov: Any = None,
        **style: Any,
    ) -> Any:
        """Draw the mean as a result draws. The error bars are `std`, or else come from `cov`."""
        first, errors = self.results[0], self.std if len(self) > 1 else None
        if cov is not None:
            errors = error_table(self.mean, first._main_column(self.mean), cov)
        return first._draw(self.mean, errors, self.predict, ax, theory, unit, style)

    def _report(self) -> Report:
        first = self.results[0]
        tables = {f"mean of {self._table}": self.mean, f"std of {self._table}": self.std}
        return Report(
            f"Ensemble of {len(self)} {first._algorithm()}", first._shared_settings, tables
        )

    def _contents(self) -> State:
        results = [result.__getstate__() for result in self.results]
        return {"table": self._table, "attrs": self.attrs, "results": results}

    def __setstate__(self, state: State) -> None:
        results = [object.__new__(KINDS[each["algorithm"]]) for each in state["results"]]
        for result, each in zip(results, state["results"], strict=True):
            result.__setstate__(each)
        Ensemble.__init__(self, results, state["table"])
        self.attrs.update(state["attrs"])


def _to_compare(a: Result, b: Result) -> list[str]:
    """The settings that two results must share.

    The box around a survey follows its randoms, so it may differ if the cells are nearly the same.
    """
    names = list(a._shared_settings)
    if a.attrs.get("periodic", True) or b.attrs.get("periodic", True):
        return names
    on_mesh = [x.attrs for x in (a, b) if x.attrs.get("method") not in ("direct", "shells")]
    cells = [numpy.divide(each["BoxSize"], each["Nmesh"]) for each in on_mesh]
    if len(cells) < 2 or numpy.allclose(cells[0], cells[1], rtol=SAME_CELLS, atol=0):
        return [name for name in names if name not in ("BoxSize", "Nmesh")]
    return names


def _alike(results: tuple[Result, ...]) -> tuple[Result, ...]:
    """Refuse results that are not all one measurement."""
    if not results:
        raise ValueError("Ensemble got no results")
    first = results[0]
    for n, result in enumerate(results):
        if not isinstance(result, Result):
            raise TypeError(
                f"result {n} is a {type(result).__name__}; pass the {' or '.join(KINDS)} itself"
            )
        found = difference(first.attrs, result.attrs, _to_compare(first, result))
        if result._algorithm() != first._algorithm():
            found = f"kind: {first._algorithm()} against {result._algorithm()}"
        if found:
            raise ValueError(f"results 0 and {n} differ in {found}; measure them all alike")
    if len({getattr(result, result._tables[0]).data.tobytes() for result in results}) < len(
        results
    ):
        warn("some results are identical, which understates the scatter")
    return results
