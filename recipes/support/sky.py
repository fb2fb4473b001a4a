"""A survey that is cut from a mock box: a patch of sky with a hole, thinning out with distance."""

from __future__ import annotations

from typing import Any

import numpy
from nbodykit.cosmology import Planck15
from nbodykit.mpirng import MPIRandomState
from nbodykit.source.catalog import ArrayCatalog
from nbodykit.transform import CartesianToSky

from .lognormal import DENSITY


def observe(cat: Any, side: float, seed: int) -> Any:
    """The catalog that an observer near one face of the box would publish."""
    position = cat["Position"].compute() - side * numpy.array([-0.05, 0.5, 0.5])
    distance = numpy.linalg.norm(position, axis=1, keepdims=True)
    if "VelocityOffset" in cat:
        position *= (
            1 + (position * cat["VelocityOffset"].compute()).sum(1, keepdims=True) / distance**2
        )
    ra, dec, redshift = CartesianToSky(cat.make_column(position), Planck15).compute()
    depth = numpy.linalg.norm(position, axis=1) / side
    kept = numpy.exp(-((depth / 0.9) ** 2))
    seen = (abs((ra + 180) % 360 - 180) < 29) & (abs(dec) < 29) & (depth > 0.3) & (depth < 1)
    seen &= numpy.hypot(ra - 10, dec) > 5
    seen &= MPIRandomState(cat.comm, seed, cat.size).uniform() < kept
    columns = {"RA": ra, "DEC": dec, "Redshift": redshift, "Weight": 1 / (1 + 1e4 * DENSITY * kept)}
    return ArrayCatalog({name: column[seen] for name, column in columns.items()})
