"""Drawing the multipoles (l1, l2, l3) of the four-point function over the triples of bins."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic

from .. import _checks
from ..windows._base import Array
from ._curves import models_of, new_axes
from ._maps import PIVOT
from ._poles import _symbol

MOST_POLES = 3  # that are drawn by default


def draw_four_point(
    table: BinnedStatistic,
    errors: BinnedStatistic | None,
    predict: Callable[[Any], BinnedStatistic],
    ax: Any,
    theory: Any,
    unit: str,
    style: dict[str, Any],
) -> Any:
    """Draw r12 r13 r14 zeta. `style` may hold the choices of `Multipole4PCF.plot`."""
    style, poles, models = dict(style), _poles_of(table), models_of(theory, predict)
    pole, column = style.pop("pole", None), style.pop("column", None)
    if pole is not None and (numpy.ndim(pole) != 1 or tuple(pole) not in poles):
        raise ValueError(f"pole must be one of those measured, {poles}, not {pole!r}")
    drawn = poles[:MOST_POLES] if pole is None else [tuple(pole)]
    for model in models.values():
        alike = isinstance(model, BinnedStatistic) and model.dims == table.dims
        if not alike or model.shape[0] != table.shape[0] or set(drawn) - {*_poles_of(model)}:
            raise TypeError(
                "theory must be a function P(k), or a table with these bins and poles such as "
                "predict() returns"
            )
    connected = not any(numpy.isnan(model["zeta"]).all() for model in models.values())
    column = column or ("zeta" if connected else "zeta_disconnected")
    _checks.choice("column", column, ["zeta", "zeta_disconnected"])
    if column == "zeta" and not connected:
        raise ValueError("the theory has no connected part; draw column='zeta_disconnected'")

    def scaled(each: BinnedStatistic, pole: tuple[int, ...], name: str) -> Array:
        values = each[name] * each["r12"] * each["r13"] * each["r14"] / PIVOT**3
        return values[:, _poles_of(each).index(pole)]

    ax, x = new_axes() if ax is None else ax, table.coords["bins"]
    own = [c for c in (f"{column}_error", f"{column}_sampling_error") if c in table.variables]
    for number, each in enumerate(drawn):
        bars = scaled(table, each, own[0]) if own else 0 * x
        bars = bars if errors is None else scaled(errors, each, column)
        label = f"${_name(each)}$" if len(drawn) > 1 else "measured" if models else None
        options = {"fmt": "o", "markersize": 3, "label": label, **style}
        points = ax.errorbar(
            x, scaled(table, each, column), bars if bars.any() else None, **options
        )
        for n, (label, model) in enumerate(models.items()):
            options = {"color": points.lines[0].get_color(), "label": None if number else label}
            ax.plot(x, scaled(model, each, column), ("-", "--", ":", "-.")[n % 4], **options)
    # A line parts the triples that have different first bins.
    for change in x[1:][numpy.diff(table["r12"][:, 0]) != 0]:
        ax.axvline(change - 0.5, color="0.85", linewidth=0.8, zorder=0)
    symbol, part = _name(drawn[0]) if len(drawn) == 1 else r"\zeta", column[5:] or "connected"
    ax.set_xlabel("triple of bins, in the order of $r_{12}$, $r_{13}$, $r_{14}$")
    ax.set_ylabel(rf"{part} ${symbol}\, r_{{12}} r_{{13}} r_{{14}}$ / ({PIVOT} {unit})$^3$")
    ax.xaxis.get_major_locator().set_params(integer=True)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _poles_of(table: BinnedStatistic) -> list[tuple[int, ...]]:
    degrees = (table[name][0].astype(int).tolist() for name in ("l1", "l2", "l3"))
    return list(zip(*degrees, strict=True))


def _name(pole: tuple[int, ...]) -> str:
    return r"\mathrm{Im}\," * (sum(pole) % 2) + _symbol(pole)
