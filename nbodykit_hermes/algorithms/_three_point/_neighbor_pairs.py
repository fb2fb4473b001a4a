"""Exact sums over the pairs of two catalogs, as functions of their separation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy

from ..._parallel import collectively, summed, threaded
from ...kernels._neighbors import count_pairs
from ...mesh._radial import RadialSpectrum, sine_transform
from ...windows._base import Array
from .._regions import Regions
from ._neighbors import Objects

# The nodes of the histograms of distances: for the whole, which they give to 1e-9, and by region.
NODES = 1 << 15, 1 << 11
PAIRS_AT_ONCE = 1 << 24  # that a thread counts between looks at Ctrl-C


def pair_spectra(
    a: Objects, b: Objects, reach: float, regions: Regions | None, listed: Any = None
) -> tuple[RadialSpectrum, list[RadialSpectrum]]:
    """V times the sum of m m' over distinct pairs, as a density in their separation.

    Also the same by the region of the object from `a`, and by that of the one from `b`. `listed` is
    the `listing` of `b` for this reach, if it has been made already.
    """
    domain, comm = a.domain, a.domain.comm
    listing, order = listed or b.listing(reach)
    order = order if a is b else a.listing(reach)[1]  # so that successive centers are near
    centers = a.rows[order[a.owned[order]]]
    homes = [
        regions.holding(rows) if regions else numpy.empty(0, "i8")
        for rows in (listing.rows[:3].T, centers[:, :3])
    ]
    shapes = NODES[0] + 1, (2, len(regions) if regions else 0, NODES[1] + 1)
    size = max(1, int(PAIRS_AT_ONCE / (1 + 4 * reach**3 * b.N / domain.volume)))
    size = min(size, len(centers) // (4 * domain.threads) + 1)

    def count(start: int) -> Sequence[Array]:
        sums, some = [numpy.zeros(shape) for shape in shapes], slice(start, start + size)
        count_pairs(listing, homes[0], centers[some], homes[1][some], a is b, *sums)
        return sums

    fine, coarse = (numpy.zeros(shape) for shape in shapes)
    with collectively(comm):
        for sums in threaded(count, range(0, len(centers), size), domain.threads):
            fine += sums[0]
            coarse += sums[1]
    if a is b:
        fine, coarse = 2 * fine, coarse + coarse[::-1]
        fine[0] -= centers[:, 3] @ centers[:, 3]
        if regions:
            coarse[..., 0] -= numpy.bincount(homes[1], centers[:, 3] ** 2, len(regions))

    def spectrum(nodes: Array) -> RadialSpectrum:
        count = nodes.shape[-1] - 1
        phase = math.pi / count * numpy.arange(1, count)
        power = sine_transform(nodes[..., 1:-1], phase) + nodes[..., :1]
        return RadialSpectrum(phase * (count - 1) / reach, domain.volume * power)

    return spectrum(summed(comm, fine)), [*map(spectrum, summed(comm, coarse))] if regions else []
