"""How kernels are compiled."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numba
import numpy
from numpy.typing import NDArray

from ._cache import keep_in_separate_files

Floats = NDArray[numpy.floating[Any]]
Ints = NDArray[numpy.integer[Any]]

# A tuple whose length is the support of the scaling function. numba compiles once for each length
# and knows it as a constant, so the loops over taps unroll.
Support = tuple[int, ...]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, release the GIL so that threads can share the work, cache on disk."""
    options: Any = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"contract", "reassoc", "nsz"},
    }
    with contextlib.suppress(RuntimeError):  # no cache folder is writable
        compiled = numba.njit(cache=True, **options)(function)
        if keep_in_separate_files(compiled, function):
            return compiled
    # numba's own cache could hand one rank another's code, so each process compiles for itself.
    return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A part of a kernel that is written out where it is called: passing arrays is not free."""
    return numba.njit(inline="always")(function)
