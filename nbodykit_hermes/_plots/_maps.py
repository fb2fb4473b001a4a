"""Drawing one multipole of zeta over a grid of the sides."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic

from .. import _checks
from ..windows._base import Array
from ._curves import models_of, new_axes
from ._errors import refuse_on_map

PIVOT = 100  # the length by which the sides are divided


def draw_map(
    table: BinnedStatistic,
    errors: BinnedStatistic | None,
    predict: Callable[[Any], BinnedStatistic],
    ax: Any,
    theory: Any,
    unit: str,
    style: dict[str, Any],
) -> Any:
    """(r12 r13)^2 zeta_ell in colors, with contours for each theory; or a curve, for one row."""
    if table.dims[-1] != "ell":
        raise ValueError(
            "a grid of sides is drawn by its multipoles; use table='poles', or pick(r12, r13) first"
        )
    style = dict(style)
    ell = style.pop("ell", 0)
    _checks.choice("ell", ell, range(table.shape[2]))
    models = models_of(theory, predict)
    for model in models.values():
        alike = isinstance(model, BinnedStatistic) and model.dims == table.dims
        if not alike or model.shape[2] <= ell:
            raise TypeError(
                "theory must be a function P(k), or a table over r12, r13 and ell such as "
                "predict(table='poles') returns"
            )

    def scaled(each: BinnedStatistic, column: str = "zeta") -> Array:
        return (each[column] * (each["r12"] * each["r13"] / PIVOT**2) ** 2)[..., ell]

    ax = new_axes() if ax is None else ax
    name = rf"$\zeta_{{{ell}}}\, r_{{12}}^2 r_{{13}}^2$ / ({PIVOT} {unit})$^4$"
    labels = side_labels(unit)
    if 1 in table.shape[:2]:
        axis = int(table.shape[0] == 1)
        side = table.dims[axis]
        own = next(c for c in ("zeta_error", "zeta_sampling_error") if c in table.variables)
        bars = scaled(table, own) if errors is None else scaled(errors)
        options = {"fmt": "o", "label": "measured" if models else None, **style}
        ax.errorbar(table.coords[side], scaled(table).ravel(), bars.ravel(), **options)
        for label, model in models.items():
            ax.plot(model.coords[side], scaled(model).ravel(), label=label)
        ax.set(xlabel=labels[axis], ylabel=name)
    else:
        refuse_on_map(errors)
        lines = {
            label: (model.coords["r12"], model.coords["r13"], scaled(model))
            for label, model in models.items()
        }
        color_map(ax, [table.coords["r12"], table.coords["r13"]], scaled(table), lines, name, style)
        ax.set(xlabel=labels[0], ylabel=labels[1])
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def side_labels(unit: str) -> list[str]:
    """The labels of the axes r12 and r13."""
    return [f"$r_{{{side}}}$ [{unit}]" for side in (12, 13)]


def color_map(
    ax: Any,
    sides: list[Array],
    values: Array,
    models: dict[str, Any],
    name: str,
    style: dict[str, Any],
) -> None:
    """Draw values [r12, r13] in colors, and each of the `models` (r12, r13, values) as contours.

    `sides` has the centers of the bins along each axis, or else their edges.
    """
    from matplotlib.ticker import MaxNLocator

    # The diagonal, where the two windows overlap, can outshine all the rest.
    limit = float(numpy.nanpercentile(abs(values), 90)) or 1.0
    options = {"cmap": "RdBu_r", "shading": "auto", **style}
    if "norm" not in style:
        options = {"vmin": -limit, "vmax": limit, **options}
    image = ax.pcolormesh(*sides, values.T, **options)
    ax.figure.colorbar(image, ax=ax, label=name, extend="both")
    for n, (label, (r12, r13, model)) in enumerate(models.items()):
        color = ("k", "g", "m")[n % 3]
        levels = MaxNLocator(8, steps=[1, 2, 5], symmetric=True).tick_values(-limit, limit)
        lines = ax.contour(r12, r13, model.T, levels, colors=color, linewidths=0.8)
        ax.clabel(lines, fmt="%.2g", fontsize=7)
        ax.plot([], [], color=color, linewidth=0.8, label=label)
