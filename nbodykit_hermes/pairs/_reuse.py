"""What has been worked out for some randoms, kept for the next mock that has the same ones.

An entry is known by a hash of the rows that were read and of every setting, and not by the object
that held them. So a catalog that has changed in any way finds nothing.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy

Kept = TypeVar("Kept")

MOST_BYTES = 1 << 28  # in each process; the entries that have gone unused the longest make room

_entries: dict[bytes, tuple[Any, int]] = {}


def reused(comm: Any, key: tuple[Any, ...], compute: Callable[[], Kept]) -> Kept:
    """The outcome of `compute`, or that of an earlier call with an equal `key`. Collective.

    The key holds plain values and arrays. The outcome must not be changed.
    """
    name = hashlib.sha256(_plain((comm.rank, comm.size, key)).encode()).digest()
    entry = _entries.pop(name, None)
    if comm.allreduce(entry is None) or entry is None:
        outcome = compute()
        entry = outcome, _size(outcome) + 1024
    if entry[1] <= MOST_BYTES:
        _entries[name] = entry
    while sum(size for _, size in _entries.values()) > MOST_BYTES:
        del _entries[next(iter(_entries))]
    return entry[0]


def _plain(key: Any) -> str:
    """A key as text that keeps every bit, and that is the same for equal keys."""
    if isinstance(key, dict):
        key = list(key.items())
    if isinstance(key, numpy.ndarray | numpy.generic):
        key = key.tolist()
    return f"[{','.join(map(_plain, key))}]" if isinstance(key, list | tuple) else repr(key)


def _size(value: Any) -> int:
    return (
        sum(map(_size, value)) if isinstance(value, list | tuple) else getattr(value, "nbytes", 0)
    )
