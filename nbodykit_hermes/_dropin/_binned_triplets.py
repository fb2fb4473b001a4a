"""Multipoles of the triplet counts in sharp bins, as Slepian and Eisenstein 2015 define them."""

from __future__ import annotations

import math
from typing import Any

import numpy

from .. import _checks
from ..algorithms._centers import Centers, ObjectCenters, Placed
from ..algorithms._sampling import sample
from ..algorithms._three_point._neighbors import COARSE, Neighbors, Objects
from ..algorithms._three_point._products import Products, in_portions
from ..algorithms._three_point._shells import sharp_shells
from ..algorithms._three_point._triangle import LARGEST_LMAX
from ..kernels._harmonics import contract
from ..mesh._domain import Domain
from ..mesh._intake import Intake
from ..mesh._pmesh import particle_mesh
from ..windows._base import Array


def binned_triplets(
    source: Any, columns: dict[str, str], poles: Any, edges: Any, box: Array | None
) -> Array:
    """(2l + 1) / (4 pi)^2 times the sum of w_i w_j w_k P_l(cosine at i), as [l, bin of j, of k].

    j and k may be one object, but neither is at the place of i. With no `box`, nothing wraps.
    """
    edges, ells = _checks.edges(edges), [_checks.integer("poles", n, 0) for n in poles]
    if not ells or len(set(ells)) < len(ells) or max(ells) > LARGEST_LMAX:
        raise ValueError(f"poles must be one or more different integers up to {LARGEST_LMAX}")
    intake, lmax = Intake(source, columns), max(ells)
    if box is None:
        box = numpy.ptp(intake.bounds, axis=0) + 1.01 * edges[-1]
    domain = Domain(particle_mesh(source.comm, [COARSE] * 3, box))
    neighbors = Neighbors(Objects(intake, 1.0, domain, edges[-1]), sharp_shells(edges))
    bins = range(len(edges) - 1)
    products, none = Products(bins, bins), numpy.empty((0, 2), "i8")

    def measure(centers: Centers, placed: Placed, tile: int, draw: int) -> Array:
        sums = numpy.zeros((1, len(products.pairs), lmax + 1))
        for position, weights, homes, rows in in_portions(placed, len(bins), lmax, neighbors.count):
            a = numpy.empty((len(bins), len(weights), (lmax + 1) ** 2))
            neighbors.expand(position, rows[:, 0].astype("i8"), none, a)
            contract(a, products.pairs, weights, homes, sums)
        return sums

    shape = len(products.pairs), lmax + 1
    centers = ObjectCenters(domain, [neighbors.group(0)], None, 0, outputs=math.prod(shape))
    (sums,) = sample(centers, centers.place, measure, shape, None, False).samples
    return sums.T[ells][:, products.index] / (4 * math.pi) ** 2
