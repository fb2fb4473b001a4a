"""An estimate of what a mesh has lost of a correlation function, from what it has kept.

A mode keeps a share T(k) of its power, so the loss is (1 - T) / T times what is left. `Loss` is the
start of that series in 1 - T, which stays finite where T vanishes.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..mesh._basis import Basis
from ..windows._base import Array


@dataclass(frozen=True, eq=False)
class Loss:
    """A filter that turns a mesh's correlation function into an estimate of what it has lost."""

    basis: Basis
    cell: Array

    @staticmethod
    def gain(T: Array) -> Array:
        """(1 - T) + (1 - T)^2, the first two terms of (1 - T) / T, for a response T(k)."""
        return (1 - T) * (2 - T)

    def fourier(self, k: Array) -> Array:
        return self.gain(self.basis.mean_response(k, self.cell))
