"""PyHermes, the paper authors' code, as a peer that runs in an environment of its own."""

from __future__ import annotations

from typing import Any

from .process import Peer


class PyHermes(Peer):
    """Its jobs are "xi", "wedges", "Q" and "multipoles", the functions of ``pyhermes_worker``."""

    def __init__(self, position: Any, BoxSize: float, Nmesh: int) -> None:
        if Nmesh < 2 or Nmesh & (Nmesh - 1):
            raise ValueError(f"PyHermes needs a power of two for Nmesh, not {Nmesh}")
        super().__init__(position, BoxSize, Nmesh)
