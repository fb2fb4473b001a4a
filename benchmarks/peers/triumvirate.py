"""Triumvirate, the mesh code that surveys use for three-point multipoles, as a peer."""

from __future__ import annotations

from .process import Peer


class Triumvirate(Peer):
    """Its one job is "zeta", the function of ``triumvirate_worker``."""
