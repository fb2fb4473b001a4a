"""A catalog's objects around this rank's cells, and sums over each one's neighbors."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy
from scipy.special import ive

from .._parallel import collectively, summed, threaded
from ..kernels._expand import BALL, SHARP, TABLE, Shells, expand
from ..kernels._neighbors import count_pairs, listing_of
from ..mesh._domain import Domain, Ints
from ..mesh._intake import Intake
from ..mesh._radial import RadialSpectrum, sine_transform
from ..windows._base import Array
from ..windows._filters import TopHat
from ..windows._triangle import Side
from ._centers import Group
from ._regions import Regions

COARSE = 48  # cells a side, by which the box is shared out among the ranks
# A Gaussian's U_l is tabulated as polynomials of this degree on so many intervals, to 1e-12.
DEGREE, INTERVALS = 7, 48
# The nodes of the histograms of distances: for the whole, which they give to 1e-9, and by region.
NODES = 1 << 15, 1 << 11
PAIRS_AT_ONCE = 1 << 24  # that a thread counts between looks at Ctrl-C


class Objects:
    """The rows (x, y, z, scale * mass) that lie within `margin` of this rank's cells."""

    def __init__(self, intake: Intake, scale: float, domain: Domain, margin: float) -> None:
        def chunks() -> Iterator[Array]:
            yield numpy.empty((0, 4))
            for position, _, mass in intake.chunks():
                yield numpy.column_stack([position % domain.BoxSize % domain.BoxSize, scale * mass])

        self.domain, self.rows = domain, domain.gather(chunks(), margin)
        self.owned = domain.owns(self.rows[:, :3])
        self.N = domain.comm.allreduce(int(self.owned.sum()))

    def listing(self, reach: float) -> tuple[Any, Any]:
        with collectively(self.domain.comm):
            return listing_of(self.rows, self.domain.BoxSize, reach, self.N / self.domain.volume)


class Neighbors:
    """The expansion of a catalog on some shells, about any point."""

    def __init__(self, objects: Objects, shells: Shells) -> None:
        self._objects, self._shells = objects, shells
        self._listing, order = objects.listing(shells.outer.max())
        self._places = numpy.argsort(order)
        #: About how many neighbors a point has.
        self.count = 4 * shells.outer.max() ** 3 * objects.N / objects.domain.volume

    def group(self, label: int, keep: float = 1.0) -> Group:
        """The objects as centers. Their further columns are their place here, and `label`."""
        return group_of(self._objects, self._places, label, keep)

    def overlapping(self, pairs: Ints) -> Any:
        """Whether each pair of shells can share a neighbor."""
        return self._shells.inner[pairs].max(axis=1) < self._shells.outer[pairs].min(axis=1)

    def expand(self, position: Array, own: Ints, pairs: Ints, out: Array) -> Array:
        """Fill out[shell, center, lm]; return the part of each pair's product with one neighbor."""
        repeated = numpy.empty((len(position), len(pairs), math.isqrt(out.shape[2])))
        position = numpy.ascontiguousarray(position)
        expand(self._listing, self._shells, position, own, pairs, out, repeated)
        return repeated


def group_of(objects: Objects, places: Ints, label: int, keep: float) -> Group:
    """The objects that this rank owns, as centers with two further columns."""

    def batches() -> Iterator[Array]:
        rows = numpy.column_stack([objects.rows, places, numpy.full(len(places), label)])
        yield rows[objects.owned]

    return Group(batches, objects.N, min(keep, 1))


def sharp_shells(edges: Array) -> Shells:
    """Bins in which each neighbor counts once."""
    kinds, tables = numpy.full(len(edges) - 1, SHARP), numpy.empty((0, 0, 0, 0))
    return Shells(kinds, edges[:-1].copy(), edges[1:].copy(), numpy.ones(len(kinds)), tables)


def filtered_shells(sides: Sequence[Side], lmax: int, scale: float) -> Shells:
    """U_l(d) = scale / 2 times the integral of W(|d - r|) P_l(mu) over mu."""
    r = numpy.array([side.r for side in sides])
    reach = numpy.array([side.filter.reach for side in sides])
    height = scale * numpy.array([side.filter.profile(0.0) for side in sides])
    kinds = numpy.array([BALL if isinstance(side.filter, TopHat) else TABLE for side in sides])
    tables = numpy.zeros((len(sides), INTERVALS, DEGREE + 1, lmax + 1))
    t = numpy.cos((numpy.arange(DEGREE + 1) + 0.5) * math.pi / (DEGREE + 1))
    for n in numpy.flatnonzero(kinds == TABLE).tolist():
        ends = numpy.linspace(max(r[n] - reach[n], 0), r[n] + reach[n], INTERVALS + 1)
        d = (ends[:-1, None] + (ends[1] - ends[0]) * (t + 1) / 2)[..., None]
        x = r[n] * d / sides[n].filter.r ** 2
        bessel = ive(numpy.arange(lmax + 1) + 0.5, x) * numpy.sqrt(math.pi / (2 * x))
        U = scale * sides[n].filter.profile(d - r[n]) * bessel
        tables[n] = numpy.linalg.solve(numpy.vander(t), U)
    return Shells(kinds, r - reach, r + reach, height, tables)


def pair_spectra(
    a: Objects, b: Objects, reach: float, regions: Regions | None
) -> tuple[RadialSpectrum, list[RadialSpectrum]]:
    """V times the sum of m m' over distinct pairs, as a density in their separation.

    Also the same by the region of the object from `a`, and by that of the one from `b`.
    """
    domain, comm = a.domain, a.domain.comm
    listing, order = b.listing(reach)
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
