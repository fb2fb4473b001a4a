"""The average over orientations by random rotations of each triangle, as in Yue et al. 2024."""

from __future__ import annotations

import numpy
from scipy.spatial.transform import Rotation

from .._parallel import summed
from ..kernels._readout import read_triangles
from ..windows._base import Array
from ._centers import Centers, Piece, first_vertex
from ._spheres import Spheres
from ._triangle import MeshTriangle

# Rotations are dealt in turn to this many draws of the centers. The draws are independent, so their
# scatter gives the sampling error of rotations and centers together, to 10%.
DRAWS = 50


def rotated_products(
    centers: Centers,
    spheres: Spheres,
    triangle: MeshTriangle,
    mu: Array,
    Nrot: int,
    show_progress: bool,
) -> Array:
    """The weighted sum over centers of delta_2 delta_3, as an array [rotation, cos(theta)]."""
    quaternions = numpy.random.default_rng(centers.seed).normal(size=(Nrot, 4))
    frames = Rotation.from_quat(quaternions).as_matrix()
    along, across = frames[:, None, :, 2], frames[:, None, :, 0]
    to_second = spheres.offsets(triangle.r12 * along[:, 0])
    mu = mu[:, None]
    to_third = spheres.offsets(triangle.r13 * (mu * along + numpy.sqrt(1 - mu**2) * across))
    fields = spheres.blocks[triangle.second], spheres.blocks[triangle.third], spheres.table
    dealt = [(to_second[n::DRAWS].copy(), to_third[n::DRAWS].copy()) for n in range(DRAWS)]

    def work(piece: Piece) -> Array:
        products = numpy.empty((Nrot, len(mu)))
        for draw, offsets in enumerate(dealt[:Nrot]):
            placed = first_vertex(centers, piece, draw, spheres, triangle.first)
            products[draw::DRAWS] = read_triangles(*fields, *placed, *offsets, spheres.taps)
        return products

    total = numpy.zeros((Nrot, len(mu)))

    def add(piece: Piece, outcome: Array) -> None:
        total[...] += outcome

    centers.sweep(work, add, "triangles", show_progress)
    return summed(centers.domain.comm, total)


def deviations(samples: Array) -> Array:
    """Rows whose outer products sum to the covariance of the mean of one sample a rotation."""
    draws = [samples[draw::DRAWS] for draw in range(min(DRAWS, len(samples)))]
    scaled = [(each.mean(axis=0) - samples.mean(axis=0)) * numpy.sqrt(len(each)) for each in draws]
    return numpy.array(scaled) / numpy.sqrt(len(samples) * (len(draws) - 1))
