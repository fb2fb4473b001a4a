"""The survey case: clustered galaxies and their randoms, in a cap with holes."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy
from nbodykit.cosmology import Planck15
from nbodykit.source.catalog import ArrayCatalog, LogNormalCatalog
from scipy.spatial import KDTree

from .common import linear_power

AREA, REDSHIFTS = 3000.0, (0.4, 0.7)  # in square degrees
GALAXIES, RANDOMS = 300_000, 3_000_000
HOLES, HOLE_RADII = 1500, (0.05, 0.4)  # in degrees; together they hide 8% of the cap
NEAR, FAR = Planck15.comoving_distance(numpy.array(REDSHIFTS))
RIM = 1 - AREA * math.radians(1) ** 2 / (2 * math.pi)  # the cosine of the cap's radius about x
SIDE = 950.0  # of a periodic mock, of which four copies side by side hold the survey
BOX = SIDE * numpy.array([1, 2, 2])
CORNER = numpy.array([FAR + 20, *BOX[1:] / 2]) - BOX


class Sample(NamedTuple):
    position: Any
    weight: Any

    def catalog(self) -> Any:
        """The sample with the columns that this package reads, and those that nbodykit does."""
        r, (x, y, z) = numpy.linalg.norm(self.position, axis=1), self.position.T
        grid = numpy.linspace(0.3, 0.8, 2001)
        columns = {
            "RA": numpy.degrees(numpy.arctan2(y, x)) % 360,
            "DEC": numpy.degrees(numpy.arcsin(z / r)),
            "Redshift": numpy.interp(r, Planck15.comoving_distance(grid), grid),
        }
        return ArrayCatalog({"Position": self.position, "Weight": self.weight, **columns})


def _observed(position: Any, count: int, random: Any) -> Sample:
    """So many of the points that pass the mask and the radial selection, with FKP weights."""
    r = numpy.linalg.norm(position, axis=1)
    selection = numpy.exp(-(((r - 1330) / 380) ** 2))
    keep = (r > NEAR) & (r < FAR) & (position[:, 0] > RIM * r) & (random.random(len(r)) < selection)
    position, selection = position[keep], selection[keep]

    fixed = numpy.random.default_rng(0)
    x, angle = fixed.uniform(RIM, 1, HOLES), fixed.uniform(0, 2 * math.pi, HOLES)
    across = numpy.sqrt(1 - x * x)
    centers = numpy.column_stack([x, across * numpy.cos(angle), across * numpy.sin(angle)])
    radii = numpy.radians(fixed.uniform(*HOLE_RADII, HOLES))
    hidden = KDTree(position / r[keep, None]).query_ball_point(centers, radii)
    seen = numpy.setdiff1d(numpy.arange(len(position)), numpy.concatenate(hidden))
    rows = random.choice(seen, count, replace=False)
    return Sample(position[rows], 1 / (1 + 3.5 * selection[rows]))


def galaxies(seed: int = 1) -> Sample:
    """Log-normal galaxies in redshift space."""
    mock = LogNormalCatalog(linear_power(), 4e-4, SIDE, 128, bias=1.8, seed=seed)
    position, offset = mock.compute(mock["Position"], mock["VelocityOffset"])
    copies = CORNER + SIDE * numpy.array([[0, 0, 0], [0, 0, 1], [0, 1, 0], [0, 1, 1]])
    position, offset = (copies[:, None] + position).reshape(-1, 3), numpy.tile(offset, (4, 1))
    sight = position / numpy.linalg.norm(position, axis=1, keepdims=True)
    position = position + (offset * sight).sum(axis=1, keepdims=True) * sight
    return _observed(position, GALAXIES, numpy.random.default_rng(seed))


def randoms() -> Sample:
    random = numpy.random.default_rng(1000)
    return _observed(CORNER + BOX * random.random((5 * RANDOMS, 3)), RANDOMS, random)
