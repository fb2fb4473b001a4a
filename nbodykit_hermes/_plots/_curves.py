"""Drawing tables with matplotlib, which is imported only when it is needed."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy
from nbodykit.binned_statistic import BinnedStatistic

MOST_CURVES = 5  # of a table over mu or pi


class _View(NamedTuple):
    """How one kind of table is drawn: `factor` times each of some curves, against `x`."""

    x: Any
    factor: Any
    xlabel: str
    ylabel: str
    curves: dict[str, tuple[str, Any]]  # by label: the column, and the index into it


def _view(table: BinnedStatistic, unit: str) -> _View:
    whole, (first, *rest) = slice(None), table.dims[2 * (table.dims[0] == "r12") :]
    if first == "theta":
        labels = r"$\theta$ [$\pi$ rad]", r"$Q(\theta)$"
        return _View(table["theta"] / math.pi, 1, *labels, {"": ("Q", whole)})
    if first == "ell":
        return _View(table["ell"], 1, r"$\ell$", r"$\zeta_\ell$", {"": ("zeta", whole)})
    curves: dict[str, tuple[str, Any]]
    x, curves = table[first].reshape(table.shape[0], -1)[:, 0], {"": ("corr", whole)}
    if rest:
        values = table[rest[0]][0]
        some = numpy.unique(numpy.linspace(0, len(values) - 1, MOST_CURVES).round().astype(int))
        name_of = rf"$\{rest[0]}$ = {{:.3g}}".format
        curves = {name_of(values[n]): ("corr", (whole, n)) for n in some}
    elif "corr" not in table.variables:
        poles = [name for name in table.variables if re.fullmatch(r"corr_\d+", name)]
        curves = {rf"$\ell$ = {name[5:]}": (name, whole) for name in poles}
    if first == "r":
        return _View(x, x**2, f"$r$ [{unit}]", rf"$r^2 \xi(r)$ [({unit})$^2$]", curves)
    ylabel = rf"$r_p \xi(r_p, \pi)$ [{unit}]" if rest else f"$r_p w_p(r_p)$ [({unit})$^2$]"
    return _View(x, x, f"$r_p$ [{unit}]", ylabel, curves)


def main_column(table: BinnedStatistic) -> str:
    """The column that a table is about; of multipoles, the first."""
    return next(iter(_view(table, "").curves.values()))[0]


def models_of(theory: Any, predict: Callable[[Any], BinnedStatistic]) -> dict[str, Any]:
    """The tables that the argument `theory` stands for, by label."""
    theories = (
        theory if isinstance(theory, Mapping) else {} if theory is None else {"theory": theory}
    )
    return {label: predict(each) if callable(each) else each for label, each in theories.items()}


def draw(
    table: BinnedStatistic,
    errors: BinnedStatistic | None,
    predict: Callable[[Any], BinnedStatistic],
    ax: Any,
    theory: Any,
    unit: str,
    style: dict[str, Any],
) -> Any:
    """Draw a table as points, and each theory as a line; return the axes.

    The error bars come from `errors`, or else from the table's own columns.
    """
    models, view = models_of(theory, predict), _view(table, unit)
    for model in models.values():
        alike = isinstance(model, BinnedStatistic) and model.dims == table.dims
        if not alike or _view(model, unit).curves.keys() != view.curves.keys():
            raise TypeError(
                f"theory must be a function P(k), or a table over {' and '.join(table.dims)} "
                "such as predict() returns; give predict() and plot() the same table="
            )
    ax = new_axes() if ax is None else ax

    for number, (name, (column, index)) in enumerate(view.curves.items()):
        own = [c for c in (f"{column}_error", f"{column}_sampling_error") if c in table.variables]
        bars = errors[column] if errors is not None else table[own[0]] if own else None
        label = style.get("label", "measured" if models and not name else None)
        options = {"fmt": "o", "markersize": 4, **style}
        options["label"] = ", ".join(filter(None, [label, name])) or None
        bars = None if bars is None else view.factor * bars[index]
        points = ax.errorbar(view.x, view.factor * table[column][index], bars, **options)
        for n, (label, model) in enumerate(models.items()):
            line, dashes = _view(model, unit), ("-", "--", ":", "-.")[n % 4]
            order, y = numpy.argsort(line.x), line.factor * model[column][index]
            options = {"color": points.lines[0].get_color(), "label": None if number else label}
            ax.plot(line.x[order], y[order], dashes, **options)
    ax.set(xlabel=view.xlabel, ylabel=view.ylabel)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def new_axes() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plot needs matplotlib: pip install matplotlib") from None
    return pyplot.subplots(layout="constrained")[1]
