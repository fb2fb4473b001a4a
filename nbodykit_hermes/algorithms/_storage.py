"""The saved form of a result: JSON, described in docs/results.md."""

from __future__ import annotations

import contextlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy

FORMAT = "nbodykit-hermes"
FORMAT_VERSION = 1
OPENING = 4096  # bytes within which a file must show that it holds a JSON object

State = dict[str, Any]
PathLike = str | os.PathLike[str]


def write(path: PathLike, state: State) -> None:
    """Save a state in our own format."""
    write_text(path, json.dumps(state, default=_encode) + "\n")


def write_text(path: PathLike, text: str) -> None:
    """Write to a new file and rename it, so that a failure leaves an older file whole."""
    if os.path.isdir(path):
        raise IsADirectoryError(f"cannot save {path}: it is a folder; name a file in it")
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device must stay one
        Path(path).write_text(text, encoding="ascii")
        return
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: make the folder {target.parent} first")
    if target.exists() and not os.access(target, os.W_OK):  # which would not stop a rename
        raise PermissionError(f"cannot save {path}: it is read-only; choose another name")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "x", encoding="ascii") as file:
            if target.exists():
                with contextlib.suppress(OSError):  # some file systems have no permissions
                    shutil.copymode(target, partial)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise type(error)(
            error.errno,
            f"cannot save {path} ({error.strerror or error}); any older file is unchanged, "
            "so save again elsewhere",
        ) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def read_json(path: PathLike, hook: Callable[[State], Any]) -> Any:
    """The JSON in a file, with `hook` applied to each object."""
    with open(path, "rb") as file:
        start = file.read(OPENING)
        # A catalog that is named by mistake may not fit in memory.
        if start.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] not in (b"{", b""):
            raise ValueError(
                f"{path} is not JSON, and so was not written by save(); check the path"
            )
        content = start + file.read()
    try:
        return json.loads(content, object_hook=hook)
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError) as error:
        raise ValueError(
            f"{path} is cut short, damaged or not JSON ({error}); restore it, or save it again"
        ) from None


def read(path: PathLike, algorithm: str) -> State:
    """The state in a file, if `algorithm` wrote it in a format that this release knows."""
    state = read_json(path, _decode)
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
    if entry.keys() != {"__array__", "dtype"}:
        return entry
    if not re.fullmatch(r"[biufU]\d+", dtype := entry["dtype"]):
        raise ValueError(f"no array is saved with the type {dtype!r}")
    # Strings get the width that they need, and not one that the file claims.
    return numpy.array(entry["__array__"], "U" if dtype[0] == "U" else dtype)
