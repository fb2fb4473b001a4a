"""The figure that each recipe writes, and its printing on one rank."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from mpi4py import MPI


def figure_parser(doc: str | None, output: str) -> argparse.ArgumentParser:
    """A parser with the flag --output, whose folder must exist."""

    def writable(text: str) -> Path:
        if not Path(text).parent.is_dir():
            raise argparse.ArgumentTypeError(f"make the folder {Path(text).parent} first")
        if Path(text).suffix not in (".png", ".pdf", ".svg"):
            raise argparse.ArgumentTypeError("the name must end in .png, .pdf or .svg")
        return Path(text)

    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("--output", type=writable, default=output, help="default %(default)s")
    return parser


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    """A figure and its grid of axes."""
    figure = Figure(figsize=(max(4 * columns, 9), 3.4 * rows + 0.4), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def legend_on_top(ax: Any, columns: int = 2) -> None:
    """Raise the top of the axes, and put the legend into the room that this makes."""
    rows = math.ceil(len(ax.get_legend_handles_labels()[1]) / columns)
    bottom, top = ax.get_ylim()
    ax.set_ylim(top=top + 0.1 * rows * (top - bottom))
    ax.legend(loc="upper center", ncols=columns, fontsize="small")


def say(*words: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(*words, flush=True)


def write(figure: Figure, path: Path) -> None:
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(path, dpi=90)
    say(f"\nWrote {path}")
