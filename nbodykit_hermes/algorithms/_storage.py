"""The saved form of a result: JSON, described in docs/format.md."""

from __future__ import annotations

import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy

FORMAT = "nbodykit-hermes"
FORMAT_VERSION = 1

State = dict[str, Any]
PathLike = str | os.PathLike[str]


def write(path: PathLike, state: State) -> None:
    """Write to a new file and rename it, so that a failure leaves an older file whole."""
    text = json.dumps(state, default=_encode)
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: make the folder {target.parent} first")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "x", encoding="ascii") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: PathLike, algorithm: str) -> State:
    """The state in a file, if `algorithm` wrote it in a format that this release knows."""
    content = Path(path).read_bytes()
    try:
        state = json.loads(content, object_hook=_decode)
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(
            f"{path} is cut short, damaged or not JSON ({error}); restore it, or save it again"
        ) from None
    if not isinstance(state, dict) or state.get("format") != FORMAT:
        raise ValueError(f"{path} was not saved by {FORMAT}; load it with the class that saved it")
    if state.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {state.get('format_version')!r}, but this release reads "
            f"version {FORMAT_VERSION}; upgrade {FORMAT}"
        )
    if state.get("algorithm") != algorithm:
        raise ValueError(
            f"{path} does not hold a {algorithm}; use {state.get('algorithm')}.load instead"
        )
    return state


def _encode(value: Any) -> Any:
    if isinstance(value, numpy.ndarray) and value.dtype.kind in "biufU":
        return {"__array__": value.tolist(), "dtype": value.dtype.str[1:]}
    if isinstance(value, numpy.generic) and value.dtype.kind in "biuf":
        return value.item()
    raise TypeError(
        f"cannot save {value!r}; attrs may hold numbers, strings, lists, dicts and real arrays"
    )


def _decode(entry: dict[str, Any]) -> Any:
    if entry.keys() == {"__array__", "dtype"}:
        return numpy.array(entry["__array__"], entry["dtype"])
    return entry
