"""Settings and tables, as text for a terminal and as HTML for a notebook."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic
from numpy.typing import NDArray

MOST_ROWS = 60  # a longer table shows its two ends
MOST_ENTRIES = 4  # and so does a longer list in the settings
DIGITS = 5  # of a column's median value
WIDTH = 80  # of the lines of settings

# Settings that are not worth a mention while they have these values.
USUAL = {
    "Nmu": 1,
    "periodic": True,
    "sampling": 1,
    "position": "Position",
    "weight": "Weight",
    "value": "Value",
    "selection": "Selection",
}


@dataclass(frozen=True)
class Report:
    """A title, the settings that matter, and some tables by name."""

    title: str
    settings: Mapping[str, Any]
    tables: Mapping[str, BinnedStatistic]

    def text(self) -> str:
        lines = [self.title]
        for n, phrase in enumerate(self._phrases()):
            if n and len(lines[-1]) + len(phrase) + 2 <= WIDTH:
                lines[-1] += f"  {phrase}"
            else:
                lines.append(f"  {phrase}")
        tables = (f"{name}\n{table_text(table)}" for name, table in self.tables.items())
        return "\n\n".join(["\n".join(lines), *tables])

    def html(self) -> str:
        settings = ", ".join(f"<code>{escape(phrase)}</code>" for phrase in self._phrases())
        tables = "".join(table_html(table, name) for name, table in self.tables.items())
        return f"<div><p><strong>{escape(self.title)}</strong><br/>{settings}</p>{tables}</div>"

    def _phrases(self) -> list[str]:
        texts = {name: _setting(value) for name, value in self.settings.items()}
        usual = {name: _setting(value) for name, value in USUAL.items()}
        return [
            f"{name}={text}"
            for name, text in texts.items()
            if text != usual.get(name) and (name in usual or text not in ("None", "False", "[]"))
        ]


def table_text(table: BinnedStatistic) -> str:
    """Aligned columns under their names, with a row for each bin."""
    rows = _rows(table)
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    lines = ["".join(map(str.rjust, row, widths)) for row in rows]
    return "\n".join([*lines, *_footnote(table)])


def table_html(table: BinnedStatistic, caption: str = "") -> str:
    """A table as HTML, with the rows of `table_text`."""

    def line(tag: str, row: list[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in row)}</tr>"

    head, *rows = _rows(table)
    title = escape(" ".join([caption, *_footnote(table)]).strip())
    return (
        f'<table style="text-align: right"><caption style="text-align: left">{title}</caption>'
        f"<thead>{line('th', head)}</thead>"
        f"<tbody>{''.join(line('td', row) for row in rows)}</tbody></table>"
    )


def _rows(table: BinnedStatistic) -> list[list[str]]:
    """The names of the columns, and then the rows. A dimension that has no column gets one."""
    size = table.data.size
    shown = numpy.arange(size)
    if size > MOST_ROWS:
        shown = numpy.append(shown[: MOST_ROWS // 4], shown[-(MOST_ROWS // 4) :])
    index = numpy.unravel_index(shown, table.shape)
    columns = {
        dim: table.coords[dim][along]
        for dim, along in zip(table.dims, index, strict=True)
        if dim not in table.variables
    }
    columns.update({name: table[name][index] for name in table.variables})
    rows = [list(row) for row in zip(*map(_cells, columns.values()), strict=True)]
    if len(rows) < size:
        rows.insert(len(rows) // 2, ["..."] * len(columns))
    return [list(columns), *rows]


def _footnote(table: BinnedStatistic) -> list[str]:
    shape = ", ".join(f"{dim}: {n}" for dim, n in zip(table.dims, table.shape, strict=True))
    return [f"({table.data.size} rows; {shape})"] if table.data.size > MOST_ROWS else []


def _cells(column: NDArray[Any]) -> list[str]:
    """One format for a whole column, in which every value keeps three digits or more."""
    if column.dtype.kind != "f":
        return [str(value) for value in column]
    sizes = abs(column[numpy.isfinite(column) & (column != 0)])
    decimals = 0
    if (sizes % 1).any():
        decimals = max(0, DIGITS - 1 - math.floor(math.log10(numpy.median(sizes))))
    hidden = decimals > 9 or (sizes >= 1e8).any()
    hidden = hidden or ((sizes < 10.0 ** (2 - decimals)) & (sizes % 1 > 0)).any()
    form = f".{DIGITS - 1}e" if hidden else f".{decimals}f"
    return [format(value, form) for value in column]


def _setting(value: Any, nested: bool = False) -> str:
    """A setting in few characters. A list of equal entries is given as one, unless `nested`."""
    if isinstance(value, Mapping):  # a filter or a window
        names = [name for name in value if name != "kind" and not name.startswith("_")]
        return f"{value['kind']}({', '.join(_setting(value[name]) for name in names)})"
    if numpy.iterable(value) and not isinstance(value, str):
        entries = [_setting(each, True) for each in value]
        if len(set(entries)) == 1 and not nested:
            return entries[0]
        if len(entries) > MOST_ENTRIES:
            entries[2:-1] = ["..."]
        return f"[{', '.join(entries)}]"
    return f"{value:.6g}" if isinstance(value, float | numpy.floating) else str(value)
