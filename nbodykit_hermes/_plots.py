"""Drawing tables with matplotlib, which is imported only when it is needed."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy
from nbodykit.binned_statistic import BinnedStatistic


class _View(NamedTuple):
    """How one kind of table is drawn: `factor` times `column`, against `x`."""

    column: str
    x: Any
    factor: Any
    xlabel: str
    ylabel: str


def _view(table: BinnedStatistic, unit: str) -> _View:
    if table.dims == ["theta"]:
        return _View("Q", table["theta"] / math.pi, 1, r"$\theta$ [$\pi$ rad]", r"$Q(\theta)$")
    if table.dims == ["ell"]:
        return _View("zeta", table["ell"], 1, r"$\ell$", r"$\zeta_\ell$")
    r = table["r"]
    return _View("corr", r, r**2, f"$r$ [{unit}]", rf"$r^2 \xi(r)$ [({unit})$^2$]")


def main_column(table: BinnedStatistic) -> str:
    """The column that a table is about."""
    return _view(table, "").column


def draw(
    table: BinnedStatistic,
    errors: BinnedStatistic | None,
    predict: Callable[[Any], BinnedStatistic],
    ax: Any,
    theory: Any,
    unit: str,
    style: dict[str, Any],
) -> Any:
    """Points with `errors`, or else with their own sampling errors; and a line for each theory."""
    theories = (
        theory if isinstance(theory, Mapping) else {} if theory is None else {"theory": theory}
    )
    curves = {label: predict(each) if callable(each) else each for label, each in theories.items()}
    for curve in curves.values():
        if not isinstance(curve, BinnedStatistic) or curve.dims != table.dims:
            raise TypeError(
                f"theory must be a function P(k), or a table over {table.dims[0]} "
                "such as predict() returns"
            )
    ax = _new_axes() if ax is None else ax
    view = _view(table, unit)
    bars = None
    if errors is not None:
        bars = view.factor * errors[view.column]
    elif f"{view.column}_sampling_error" in table.variables:
        bars = view.factor * table[f"{view.column}_sampling_error"]
    defaults = {"fmt": "o", "markersize": 4, "label": "measured" if curves else None}
    points = ax.errorbar(view.x, view.factor * table[view.column], bars, **{**defaults, **style})

    for n, (label, curve) in enumerate(curves.items()):
        line, dashes = _view(curve, unit), ("-", "--", ":", "-.")[n % 4]
        order = numpy.argsort(line.x)
        y = line.factor * curve[line.column]
        ax.plot(line.x[order], y[order], dashes, color=points.lines[0].get_color(), label=label)
    ax.set(xlabel=view.xlabel, ylabel=view.ylabel)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _new_axes() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plot needs matplotlib: pip install matplotlib") from None
    return pyplot.subplots(layout="constrained")[1]
