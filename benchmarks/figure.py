"""The plot of error against time."""

from __future__ import annotations

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

#: Labeled points (seconds, error); or just the seconds, where there is no error to draw.
Series = dict[Any, tuple[float, float]] | float

PATH = "error_against_time.png"
COLORS = {"nbodykit-hermes": "C0", "PyHermes": "C1", "FFTCorr": "C2", "Corrfunc": "C3"}


def draw(panels: dict[str, dict[str, Series]]) -> None:
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    for ax, (label, curves) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for name, series in curves.items():
            color = next(color for code, color in COLORS.items() if name.startswith(code))
            if not isinstance(series, dict):
                ax.axvline(series, color=color, linestyle=":", label=name)
                continue
            ax.plot(*zip(*series.values(), strict=True), "o-", color=color, label=name)
            for note, point in series.items():
                ax.annotate(note, point, (5, 4), textcoords="offset points", color=color, size=8)
        ax.set(xscale="log", yscale="log", xlabel="seconds from catalog to result", ylabel=label)
        ax.margins(0.1)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_minor_formatter("")
        ax.legend(fontsize=8, framealpha=1)
    figure.suptitle("The halo case; bare numbers are Nmesh", size=11)
    figure.savefig(PATH, dpi=110)
    print(f"\nwrote {PATH}")
