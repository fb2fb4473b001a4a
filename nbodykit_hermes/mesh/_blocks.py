"""Replacing a block of a BigFile, which is a folder, only once the new one is whole."""

from __future__ import annotations

import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._parallel import collectively


@contextmanager
def replacing_block(comm: Any, output: Any, dataset: str) -> Iterator[str]:
    """The name of the block to write, which then becomes `dataset`. Collective."""
    target = Path(f"{output}/{dataset}")
    with collectively(comm):
        # A block that has others within it, or is the file itself, must stay where it is.
        movable = comm.rank == 0 and dataset.strip("./") and (target / "header").is_file()
        movable = movable and not any(each.is_dir() for each in target.iterdir())
    block = comm.bcast(f".{uuid.uuid4().hex}.partial" if movable else dataset)
    if block == dataset:
        yield dataset
        return
    partial = Path(output) / block
    try:
        yield block
        comm.Barrier()
        with collectively(comm):
            if comm.rank == 0:
                target.rename(old := partial.with_suffix(".old"))
                partial.rename(target)
                shutil.rmtree(old, ignore_errors=True)
    finally:
        if comm.rank == 0:
            shutil.rmtree(partial, ignore_errors=True)
