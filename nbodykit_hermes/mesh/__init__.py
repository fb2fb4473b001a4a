"""From a catalog to a field of scaling coefficients."""

from ._daubechies import DaubechiesMesh

__all__ = ["DaubechiesMesh"]
