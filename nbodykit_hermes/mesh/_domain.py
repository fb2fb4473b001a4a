"""The part of a mesh that each rank holds."""

from __future__ import annotations

from typing import Any

import numpy
from numpy.typing import NDArray

from ..catalog._decomposition import Decomposition

Field = NDArray[Any]  # this rank's cells of a real mesh, in single or double precision


class Domain(Decomposition):
    """The decomposition of a pmesh ``ParticleMesh``, and the precision of its fields."""

    def __init__(self, pm: Any) -> None:
        self.pm, self.dtype, part = pm, numpy.dtype(pm.dtype), pm.partition
        super().__init__(pm.comm, pm.BoxSize, pm.Nmesh, part.local_i_start, part.local_i_shape)
