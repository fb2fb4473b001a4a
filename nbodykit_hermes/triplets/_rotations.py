"""The average over orientations by random rotations of each triangle, as in Yue et al. 2024."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy
from scipy.spatial.transform import Rotation

from .._parallel import checkpoint, summed
from ..harmonics._primaries import Batch, Piece, Primaries
from ..harmonics._sampling import Sampled
from ..kernels._readout import read_triangles
from ..mesh._reader import FieldReader
from ..windows._base import Array
from ..windows._triangle import Side

# Rotations are dealt in turn to this many draws of the primaries. The draws are independent, so
# their scatter gives the sampling error of rotations and primaries together, to 10%.
DRAWS = 50


def rotated_products(
    primaries: Primaries,
    place: Callable[[Piece, int], Batch],
    reader: FieldReader,
    seconds: list[tuple[Hashable, Side]],
    thirds: list[tuple[Hashable, Side]],
    mu: Array,
    Nrot: int,
    show_progress: bool,
) -> Sampled:
    """The weighted sum over primaries of delta_2 delta_3, as [r12, r13, cos(theta)].

    This is equation 55 of Yue et al. 2024, averaged over `Nrot` random rotations of the triangle.
    """
    quaternions = numpy.random.default_rng(primaries.seed).normal(size=(Nrot, 4))
    frames = Rotation.from_quat(quaternions).as_matrix()
    along, across = frames[:, :, 2], frames[:, None, :, 0]
    aside = mu[:, None] * along[:, None] + numpy.sqrt(1 - mu[:, None] ** 2) * across

    def dealt(sides: list[tuple[Hashable, Side]], unit: Array) -> list[tuple[Array, list]]:
        return [
            (reader.blocks[name], [reader.offsets(r * unit[n::DRAWS]) for n in range(DRAWS)])
            for name, (r, _) in sides
        ]

    to_second, to_third = dealt(seconds, along), dealt(thirds, aside)
    shape = len(seconds), len(thirds), len(mu)

    def work(piece: Piece) -> tuple[Array, dict[int, Array]]:
        products = numpy.zeros((Nrot, *shape))
        by_label: dict[int, Array] = {}
        for draw in range(min(DRAWS, Nrot)):
            position, weights, labels, *_ = place(piece, draw)
            for label in numpy.unique(labels):
                checkpoint()
                batch = reader.points(position[labels == label]), weights[labels == label]
                sums = [
                    read_triangles(a, b, reader.table, *batch, u[draw], v[draw], reader.taps)
                    for a, u in to_second
                    for b, v in to_third
                ]
                part = numpy.stack(sums, axis=1).reshape(-1, *shape)
                products[draw::DRAWS] += part
                by_label[label] = by_label.get(label, 0) + part.sum(axis=0) / Nrot
        return products, by_label

    total, parts = numpy.zeros((Nrot, *shape)), numpy.zeros((primaries.regions_or_one, *shape))

    def add(piece: Piece, outcome: tuple[Array, dict[int, Array]]) -> None:
        total[...] += outcome[0]
        for label, part in outcome[1].items():
            parts[label] += part

    primaries.sweep(work, add, "triangles", show_progress)
    total, parts = (summed(primaries.domain.comm, each) for each in (total, parts))
    running = total.cumsum(axis=0) / numpy.arange(1, Nrot + 1)[:, None, None, None]
    return Sampled.of(parts, _deviations(total), running - running[-1])


def _deviations(samples: Array) -> Array:
    """Rows whose outer products sum to the covariance of the mean of one sample a rotation."""
    draws = [samples[draw::DRAWS] for draw in range(min(DRAWS, len(samples)))]
    scaled = [(each.mean(axis=0) - samples.mean(axis=0)) * numpy.sqrt(len(each)) for each in draws]
    return numpy.array(scaled) / numpy.sqrt(len(samples) * (len(draws) - 1))
