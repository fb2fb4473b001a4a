"""Drawing the tables of counts in cells."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic

from ._curves import models_of, new_axes

LABELS = {
    "density": (r"$1 + \delta$", r"$P(1 + \delta)$"),
    "density1": (r"$1 + \delta_1$", r"$1 + \delta_2$"),
    "order": ("order $n$", r"$\langle \delta^n \rangle_c$"),
    "pair": ("orders $p, q$", r"$\langle \delta_1^p \delta_2^q \rangle_c$"),
}


def main_column(table: BinnedStatistic) -> str:
    return "pdf" if table.dims[0].startswith("density") else "cumulant"


def draw(
    table: BinnedStatistic,
    errors: BinnedStatistic | None,
    predict: Callable[[Any], BinnedStatistic],
    ax: Any,
    theory: Any,
    unit: str,
    style: dict[str, Any],
) -> Any:
    """A PDF, a joint PDF or cumulants, with the arguments of `_plots.draw`."""
    models, column, dim = models_of(theory, predict), main_column(table), table.dims[0]
    for model in models.values():
        if getattr(model, "dims", None) != table.dims or column not in model.variables:
            raise TypeError(
                f"theory must be a table over {' and '.join(table.dims)} with the column "
                f"{column!r}; a function P(k) serves for table='moments'"
            )
    ax = new_axes() if ax is None else ax
    if dim == "density1":
        _draw_joint(ax, table, models, style)
    else:
        _draw_points(ax, table, errors, models, style)
    radius = f"{table.attrs['filter']['kind']} of {table.attrs['filter']['r']:g} {unit}"
    ax.set(xlabel=LABELS[dim][0], ylabel=LABELS[dim][1], title=radius)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _draw_points(
    ax: Any, table: BinnedStatistic, errors: Any, models: dict[str, Any], style: dict[str, Any]
) -> None:
    column, dim = main_column(table), table.dims[0]

    def shown(each: BinnedStatistic) -> Any:
        """An index of the rows to draw: the bins that hold cells, or the orders above 1."""
        if dim == "density":
            return each["pdf"] > 0
        return each["order"] > 1 if dim == "order" else slice(None)

    some = shown(table)
    options = {"fmt": "o", "markersize": 4, "label": "measured" if models else None, **style}
    bars = None if errors is None else errors[column][some]
    color = ax.errorbar(table.coords[dim][some], table[column][some], bars, **options)[
        0
    ].get_color()
    for n, (label, model) in enumerate(models.items()):
        line = ("-", "--", ":", "-.")[n % 4] + "x" * (dim != "density")
        x, y = model.coords[dim][shown(model)], model[column][shown(model)]
        ax.plot(x, y, line, color=color, label=label)
    if dim == "density":
        ax.set(xscale=_scale(table.edges[dim]), yscale="log" if some.any() else "linear")
        if bars is not None and some.any():  # a bar that ends near zero would stretch the axis
            ax.set_ylim(bottom=max(ax.get_ylim()[0], table[column][some].min() / 10))
    elif dim == "order":
        ax.set_xticks(table.coords[dim][some])
    else:
        ax.set_xticks(table.coords[dim], [f"{p}, {q}" for p, q in table.data[["p", "q"]]])


def _draw_joint(
    ax: Any, table: BinnedStatistic, models: dict[str, Any], style: dict[str, Any]
) -> None:
    edges, pdf = table.edges["density1"], numpy.ma.masked_less_equal(table["pdf"], 0)
    if not pdf.count():
        raise ValueError("no pair of cells lies within the edges; measure with wider ones")
    image = ax.pcolormesh(edges, edges, pdf.T, **{"norm": "log", **style})
    ax.figure.colorbar(image, ax=ax, label=r"$P(1 + \delta_1, 1 + \delta_2)$")
    levels = pdf.max() * numpy.logspace(-3, -1, 3)
    for model in models.values():
        ax.contour(model["density1"], model["density2"], model["pdf"], levels, colors="black")
    filled = numpy.flatnonzero(pdf.count(axis=0) + pdf.count(axis=1))
    limits = edges[filled[0]], edges[filled[-1] + 1]
    ax.set(xscale=_scale(edges), yscale=_scale(edges), xlim=limits, ylim=limits)


def _scale(edges: Any) -> str:
    """The scale of an axis with these bin edges: "log" if the bins widen, else "linear"."""
    widths = numpy.diff(edges)
    return "log" if edges[0] > 0 and widths[-1] > 2 * widths[0] else "linear"
