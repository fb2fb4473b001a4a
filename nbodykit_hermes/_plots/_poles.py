"""Drawing the multipoles (l1, l2, L) of zeta: a map of one, or cuts through some."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic

from .. import _checks
from ..windows._base import Array
from ._curves import models_of, new_axes
from ._errors import refuse_on_map
from ._maps import PIVOT, color_map, side_labels


def draw_poles(
    table: BinnedStatistic,
    errors: BinnedStatistic | None,
    predict: Callable[[Any], BinnedStatistic],
    ax: Any,
    theory: Any,
    unit: str,
    style: dict[str, Any],
) -> Any:
    """Draw (r12 r13)^2 zeta. `style` may hold the choices of `Multipole3PCF.plot`."""
    style, poles = dict(style), _poles_of(table)
    pole, cut = style.pop("pole", None), _cut(table, style, unit)
    if pole is not None and (numpy.ndim(pole) != 1 or tuple(pole) not in poles):
        raise ValueError(f"pole must be one of those measured, {poles}, not {pole!r}")
    drawn = [tuple(pole)] if pole is not None else poles if cut else poles[:1]
    models = models_of(theory, predict)
    for model in models.values():
        alike = isinstance(model, BinnedStatistic) and model.dims == table.dims
        alike = alike and model.shape[:2] == table.shape[:2] and {*drawn} <= {*_poles_of(model)}
        if not alike or not numpy.allclose(model["r12"][..., 0], table["r12"][..., 0]):
            raise TypeError(
                "theory must be a function P(k), or a table with these bins and poles such as "
                "predict() returns"
            )

    def scaled(each: BinnedStatistic, pole: tuple[int, ...], column: str = "zeta") -> Array:
        values = each[column] * (each["r12"] * each["r13"] / PIVOT**2) ** 2
        return values[..., _poles_of(each).index(pole)]

    ax, labels = new_axes() if ax is None else ax, side_labels(unit)
    symbol = _symbol(drawn[0]) if len(drawn) == 1 else r"\zeta"
    name = rf"${symbol}\, r_{{12}}^2 r_{{13}}^2$ / ({PIVOT} {unit})$^4$"
    if cut is None:
        refuse_on_map(errors)
        r, edges = table["r12"][:, 0, 0], table.edges["r12"]
        sides = [edges if edges[0] < r[0] else r] * 2  # only sharp bins that touch have true edges
        lines = {label: (r, r, scaled(model, drawn[0])) for label, model in models.items()}
        color_map(ax, sides, scaled(table, drawn[0]), lines, name, style)
        ax.set(xlabel=labels[0], ylabel=labels[1])
    else:
        index, axis, title = cut
        own = next(c for c in ("zeta_error", "zeta_sampling_error") if c in table.variables)
        x = table[table.dims[axis]][..., 0][index]
        for number, each in enumerate(drawn):
            bars = (scaled(table, each, own) if errors is None else scaled(errors, each))[index]
            names = [style.get("label", "measured" if models and len(drawn) == 1 else None)]
            names += [f"${_symbol(each)}$"] * (len(drawn) > 1)
            options = {"fmt": "o", "markersize": 4, **style}
            options["label"] = ", ".join(filter(None, names)) or None
            points = ax.errorbar(
                x, scaled(table, each)[index], bars if bars.any() else None, **options
            )
            for n, (label, model) in enumerate(models.items()):
                options = {"color": points.lines[0].get_color(), "label": None if number else label}
                ax.plot(x, scaled(model, each)[index], ("-", "--", ":", "-.")[n % 4], **options)
        ax.set(xlabel=labels[axis], ylabel=name, title=title)
        if ax.get_legend_handles_labels()[0]:
            ax.legend()
    return ax


def _poles_of(table: BinnedStatistic) -> list[tuple[int, ...]]:
    return list(
        zip(*(table[name][0, 0].astype(int).tolist() for name in ("l1", "l2", "L")), strict=True)
    )


def _symbol(pole: tuple[int, ...]) -> str:
    return rf"\zeta_{{{(',' if max(pole) > 9 else '').join(map(str, pole))}}}"


def _cut(table: BinnedStatistic, style: dict[str, Any], unit: str) -> tuple[Any, int, str] | None:
    """Take any cut out of `style`: its index into [r12, r13], the side that varies, and a title."""
    given = {name: style.pop(name, None) for name in ("r12", "r13", "diagonal")}
    given = {name: each for name, each in given.items() if each is not None and each is not False}
    if len(given) > 1:
        raise ValueError(f"{' and '.join(given)} each choose a cut; give only one")
    r = table["r12"][:, 0, 0]
    if "diagonal" in given or (not given and len(r) == 1):
        return numpy.diag_indices(len(r)), 0, "$r_{12} = r_{13}$"
    for name, length in given.items():
        fixed = int(abs(r - _checks.number(name, length)).argmin())
        index = (fixed, slice(None)) if name == "r12" else (slice(None), fixed)
        return index, int(name == "r12"), f"$r_{{{name[1:]}}}$ = {r[fixed]:.3g} {unit}"
    return None
