"""Compiled kernels on disk, in a form that any number of processes can share.

numba numbers a function's signatures in one index, without a lock. Two processes that compile
different signatures at once can take the same number, after which one signature loads the other's
machine code. It also overlooks changes to the modules that a kernel imports, and fails on a damaged
or a full cache. Here each signature has a file that says what it holds.
"""

from __future__ import annotations

import contextlib
import hashlib
import inspect
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

METHODS = ("load", "save", "flush")  # that numba calls on its index


class Entries:
    """The compiled forms of one function. One that cannot be read or written is compiled again."""

    def __init__(
        self, folder: Path, function: Callable[..., Any], dumps: Callable[[Any], bytes]
    ) -> None:
        self._dumps = dumps
        self._folder, self._source = folder, Path(inspect.getfile(function))
        self._name = f"{self._source.stem}.{function.__name__}"

    def load(self, key: Any) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        seal, payload = content[:32], content[32:]
        return pickle.loads(payload) if seal == self._seal(key, payload) else None

    def save(self, key: Any, data: Any) -> None:
        partial, payload = self._folder / f"{uuid.uuid4().hex}.partial", self._dumps(data)
        with contextlib.suppress(OSError):
            try:
                partial.write_bytes(self._seal(key, payload) + payload)
                partial.replace(self._path(key))
            finally:
                partial.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}-*.kernel"):
            path.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        """numba's key holds the signature and the processor."""
        label = hashlib.sha256(repr((key, sys.version, numba.__version__)).encode()).hexdigest()
        return self._folder / f"{self._name}-{label[:20]}.kernel"

    def _seal(self, key: Any, payload: bytes) -> bytes:
        return hashlib.sha256(repr(key).encode() + _sources(self._source) + payload).digest()


@cache
def _sources(path: Path) -> bytes:
    """A digest of a module, and of those in its folder that it imports."""
    text = path.read_bytes()
    imported = re.findall(r"^from \.(\w+) import", text.decode(), re.MULTILINE)
    others = (_sources(path.with_name(f"{name}.py")) for name in imported)
    return hashlib.sha256(text + b"".join(others)).digest()


def keep_in_separate_files(dispatcher: Any, function: Callable[..., Any]) -> bool:
    """Give a cached function `Entries` for its index, and return whether that was possible.

    numba has no public way to do so. Its index is replaced only if it has the methods of `Entries`.
    """
    try:
        from numba.core.serialize import dumps

        index, folder = dispatcher._cache._cache_file, Path(dispatcher.stats.cache_path)
        entries = Entries(folder, function, dumps)
        if any(_arguments(index, name) != _arguments(entries, name) for name in METHODS):
            return False
        # The digest is taken now, since the files may be upgraded while this process runs.
        _sources(Path(inspect.getfile(function)))
        dispatcher._cache._cache_file = entries
    except (ImportError, AttributeError, TypeError, OSError):
        return False
    return True


def _arguments(index: Any, method: str) -> int:
    return len(inspect.signature(getattr(index, method)).parameters)
