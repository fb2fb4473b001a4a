"""Drawing one multipole of zeta over a grid of the sides."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic

from .. import _checks
from ..windows._base import Array
from ._curves import models_of, new_axes
from ._errors import refuse_on_map

PIVOT = 100  # the length by which the sides are divided
LABEL_ROOM = 0.12  # the least distance between the labels of contours, as a share of the axes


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
        if ax.get_legend_handles_labels()[0]:
            ax.legend()
    else:
        refuse_on_map(errors)
        lines = {
            label: (model.coords["r12"], model.coords["r13"], scaled(model))
            for label, model in models.items()
        }
        color_map(ax, [table.coords["r12"], table.coords["r13"]], scaled(table), lines, name, style)
        ax.set(xlabel=labels[0], ylabel=labels[1])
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
    from matplotlib.transforms import ScaledTranslation

    low, high, cmap = _color_scale(sides, values)
    options = {"cmap": cmap, "shading": "auto", **style}
    if "norm" not in style:
        options = {"vmin": low, "vmax": high, **options}
    image = ax.pcolormesh(*sides, values.T, **options)
    low, high = image.get_clim()
    # An end of the color bar is pointed only if some value lies beyond it.
    extend = ("neither", "min", "max", "both")[(values < low).any() + 2 * (values > high).any()]
    bar = ax.figure.colorbar(image, ax=ax, label=name, extend=extend)

    # A power of ten goes into the bar's label, which keeps those of the contours short.
    exponent = math.floor(math.log10(max(abs(low), abs(high)) or 1))
    exponent *= abs(exponent) > 1 and "norm" not in style

    def short(value: float, position: Any = None) -> str:
        return f"{value / 10.0**exponent:.4g}".replace("-", "\N{MINUS SIGN}")

    levels = MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high)
    levels = levels[(levels >= low) & (levels <= high)]
    if exponent:
        bar.set_ticks(levels, labels=[short(level) for level in levels])
        bar.set_label(f"$10^{{{-exponent}}}$ {name}")
    for n, (label, (r12, r13, model)) in enumerate(models.items()):
        color = ("k", "g", "m")[n % 3]
        lines = ax.contour(r12, r13, model.T, levels, colors=color, linewidths=0.8)
        if places := _label_places(ax, lines.allsegs):
            ax.clabel(lines, fmt=short, fontsize=8, manual=places)
        ax.plot([], [], color=color, linewidth=0.8, label=label)
    if models:  # a map has no empty corner, so the legend goes under the label of its x axis
        below = ax.transAxes + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        ax.legend(**place, ncols=len(models), frameon=False, borderpad=0)


def _color_scale(sides: list[Array], values: Array) -> tuple[float, float, Any]:
    """The lowest and highest values of the colors, and their map. Red is positive, blue negative.

    The diagonal r12 = r13, where the two windows overlap, can outshine all the rest. So it is left
    out, and only its cells can be saturated.
    """
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    r12, r13 = (
        side if len(side) == size else (side[1:] + side[:-1]) / 2
        for side, size in zip(sides, values.shape, strict=True)
    )
    shown = values[numpy.isfinite(values) & ~numpy.isclose(r12[:, None], r13)]
    low, high = (float(shown.min()), float(shown.max())) if shown.size else (0.0, 0.0)
    if low * high > 0 and high - low > 1e-6 * abs(high):
        start, stop = (0.52, 0.88) if low > 0 else (0.12, 0.48)
    else:
        high = max(-low, high) or 1.0
        low, start, stop = -high, 0.12, 0.88
    # The darkest colors would hide black contours.
    return low, high, ListedColormap(colormaps["RdBu_r"](numpy.linspace(start, stop, 255)))


def _label_places(ax: Any, contours: list[list[Array]]) -> list[Array]:
    """At most one point on each level's lines, clear of the others and of the frame."""
    corner, size = ax.viewLim.min, ax.viewLim.size
    places: list[Array] = []
    for lines in contours:
        points = numpy.vstack(
            [numpy.empty((0, 2)), *((each[1:] + each[:-1]) / 2 for each in lines)]
        )
        points = (points - corner) / size
        room = 2 * numpy.minimum(points, 1 - points).min(axis=1)
        for place in places:
            room = numpy.minimum(room, numpy.linalg.norm(points - place, axis=1))
        if len(room) and room.max() > LABEL_ROOM:
            places.append(points[room.argmax()])
    return [corner + size * place for place in places]
