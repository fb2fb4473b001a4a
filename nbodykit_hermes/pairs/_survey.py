"""Sums over the pairs of a survey, about the local or the midpoint line of sight.

The pairs of data with data are all counted. Those with randoms are far more, but are smooth: the
closest are counted, and the rest come from a `ShellMesh`.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import numpy
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

from .._parallel import summed
from ..catalog._catalog import Catalog
from ..catalog._regions import Regions
from ..catalog._tracer import Tracer
from ..kernels._hash import thinned, uniforms
from ..mesh._basis import Basis
from ..mesh._shells import MARGIN, Band, Harmonics, ShellMesh, Table
from ..windows._base import Array
from ..windows._bins import Bins
from ..windows._radial import Shell
from ._counter import Objects, PairCounter
from ._counts import PairCounts
from ._histograms import SHARES, Histogram, pair_function
from ._reuse import reused
from ._terms import excess_of, with_whole

SMOOTHING = 0.73  # the rms, in cells, of the Gaussian by which a table's loss is estimated
UNSAMPLED = 0.4  # the share of the split within which all pairs of randoms are counted


class ShellPlan(NamedTuple):
    """How the pairs with randoms are shared between counts and shells."""

    #: The first has the finest angles. The edges of a survey in redshift make a kink in its pairs
    #: at r1 = r2, so a second one has the wide angles on shells that are closer together.
    bands: tuple[Band, ...]
    #: The separation, or rp, within which they are counted.
    split: float
    #: Of the pairs of randoms from `all_within` to the split, only those within each of so many
    #: random subsets are counted.
    subsets: int = 1
    #: The direction of the pole of the harmonics. A cap around it needs only the lower m.
    pole: tuple[float, ...] = (0.0, 0.0, 1.0)

    def __str__(self) -> str:
        return (
            f"the pairs of the data, and those with randoms below {self.split:.3g}; the rest are "
            f"from shells with cells of {self.bands[0].cell:.3g}"
        )

    def all_within(self, below: float) -> float:
        """The separation, or rp, within which every pair of randoms is counted.

        An error in RR is multiplied by xi - 1, so the closest pairs are never left to subsets.
        """
        return max(below, UNSAMPLED * self.split) if self.subsets > 1 else self.split

    def inner_radius(self, rp: float, share: float, basis: Basis) -> float:
        """The distance from the observer within which objects are too close for the shells."""
        widest, spacing = max(x.cell for x in self.bands), max(x.spacing for x in self.bands)
        return share * (rp + MARGIN * widest) + (basis.support + 2) * spacing


@dataclass(frozen=True, eq=False)
class SurveyPairs:
    """The engine for a line of sight that moves. Without `shells`, every pair is counted.

    All the pairs within `below` are counted in any case. All methods are collective.
    """

    counter: PairCounter
    shells: ShellPlan | None
    basis: Basis
    dtype: str
    #: The catalogs that are data; any others are randoms.
    data: frozenset[Catalog]
    regions: Regions | None = None
    below: float = 0.0
    _objects: dict[Catalog, Objects] = field(default_factory=dict)
    # These two belong to the shells, so a copy with other shells starts without them.
    _polar: dict[Catalog, Array] = field(default_factory=dict, init=False)
    _harmonics_of: dict[Any, Harmonics | None] = field(default_factory=dict, init=False)

    def binned(
        self, first: Tracer, second: Tracer, histogram: Histogram, bar: Any = None
    ) -> tuple[PairCounts, Array]:
        """The sums in a histogram's bins, and the shells' estimated loss of (D - R)^2."""
        randoms, columns = (first.randoms, second.randoms), histogram.bins.unit.shape[1]

        @cache
        def term(a: Catalog, b: Catalog, both: bool) -> Array:
            sums = self.term(a, b, _widened(histogram) if (a, b) == randoms else histogram, both)
            if bar is not None:
                bar.update(min(1, bar.total - bar.n))
            return sums

        RR = term(*randoms, False)
        N = excess_of(first, second, lambda *pair: term(*pair)[..., :columns], RR[..., :columns])
        excess, expected = (with_whole(each[:-1], bool(self.regions)) for each in (N, RR))
        return PairCounts(excess, expected, _widened(histogram).bins), N[-1]

    def term(self, a: Catalog, b: Catalog, histogram: Histogram, both: bool = False) -> Array:
        """The sums over the pairs from `a` to `b`, in each region or in all, and then their loss.

        With `both`, the pairs from `b` to `a` are added.
        """
        return self.counted(a, b, histogram, both) + self.smooth(a, b, histogram, both)

    def counted(self, a: Catalog, b: Catalog, histogram: Histogram, both: bool = False) -> Array:
        """The part of a `term` that is counted."""
        return self._kept(self._counted, a, b, histogram, both)

    def smooth(self, a: Catalog, b: Catalog, histogram: Histogram, both: bool = False) -> Array:
        """The part of a `term` that comes from the shells."""
        return self._kept(self._smooth, a, b, histogram, both)

    def blurring(self, a: Catalog, b: Catalog, histogram: Histogram) -> Array:
        """The pairs of two catalogs of randoms on the shells, and the estimate of their loss."""
        sums = self.smooth(a, b, _widened(histogram))
        return numpy.array([sums[:-1].sum(axis=0), sums[-1]])[..., : histogram.bins.unit.shape[1]]

    def clustering(self, first: Tracer, second: Tracer, r: float) -> float:
        """A rough 1 + xi just beyond `r`, from the data and as many of the randoms."""
        counter = dataclasses.replace(self.counter, groups=None)
        histogram = Histogram(Bins(Shell([r], [1.25 * r])))

        @cache
        def fewer(tracer: Tracer) -> Objects:
            assert tracer.randoms is not None
            keep = min(tracer.data.totals.N / tracer.randoms.totals.N, 1)
            rows = self._read(tracer.randoms).rows
            return Objects(rows[thinned(rows[:, :3].copy(), keep)] * [1, 1, 1, 1 / keep])

        DD = counter.sums(self._read(first.data), self._read(second.data), histogram).sum()
        RR = counter.sums(fewer(first), fewer(second), histogram).sum()
        return float(DD / RR) if RR else math.inf

    def _kept(
        self, part: Callable[..., Array], a: Catalog, b: Catalog, histogram: Histogram, both: bool
    ) -> Array:
        """A part of a `term`. That of randoms alone is kept for the next mock."""

        def compute() -> Array:
            return numpy.array([*map(histogram.finished, part(a, b, histogram, both))])

        if {a, b} & self.data:
            return compute()
        settings = self.shells, self.basis.support, self.dtype, self.below, self.counter.key
        pairs = a.digest, b.digest, a is b, both, self.regions and self.regions.key
        return reused(a.comm, (part.__name__, pairs, histogram.key, settings), compute)

    def _read(self, catalog: Catalog) -> Objects:
        if catalog not in self._objects:
            self._objects[catalog] = Objects.of(catalog)
        return self._objects[catalog]

    def _radius(self, histogram: Histogram) -> float:
        assert self.shells is not None
        return self.shells.inner_radius(
            histogram.sides[0], SHARES[str(self.counter.los)], self.basis
        )

    def _counted(self, a: Catalog, b: Catalog, histogram: Histogram, both: bool) -> Array:
        """The pairs that are not left to the shells."""
        shells, count, one, two = self.shells, self.counter.sums, self._read(a), self._read(b)
        if shells is None or {a, b} <= self.data:
            sums = count(one, two, histogram, both)
            return numpy.concatenate([sums, 0 * sums[:1]])
        whole = shells.all_within(self.below) if a is b else shells.split
        sums = count(one, two, histogram.between(0.0, whole), both)
        if whole < shells.split:
            sums += self._in_subsets(one, histogram.between(whole, shells.split), shells.subsets)

        outer, radius = histogram.between(shells.split, math.inf), self._radius(histogram)
        near_one, near_two = (_between(each, 0, radius) for each in (one, two))
        if a.comm.allreduce(len(near_one.rows) + len(near_two.rows)):
            sums += count(near_one, _between(two, 0, radius + outer.reach), outer, both)
            sums += count(_between(one, radius, radius + outer.reach), near_two, outer, both)
        return numpy.concatenate([sums, 0 * sums[:1]])

    def _smooth(self, a: Catalog, b: Catalog, histogram: Histogram, both: bool) -> Array:
        """The pairs beyond the split, of objects that are not close to the observer."""
        sums = numpy.zeros((1 + (len(self.regions) if self.regions else 1), *histogram.shape))
        if self.shells is None or {a, b} <= self.data:
            return sums
        domain, outer = self.counter.domain, histogram.between(self.shells.split, math.inf)
        for band in self.shells.bands:
            mesh = ShellMesh(domain.comm, domain.threads, self.basis, self.dtype, band)
            project = partial(self._harmonics, mesh, self._radius(histogram))
            whole = cache(project)
            for first, second in [(a, b), (b, a)][: 1 + both]:
                for region in range(len(sums) - 1):
                    part = project(first, region) if self.regions else whole(first)
                    if part and (other := whole(second)):
                        share, limits = SHARES[str(self.counter.los)], (outer.sides, outer.reach)
                        table = mesh.pairs(part, other, a is b, share, *limits)
                        sums[region] += outer.integrals(pair_function(table))
                        sums[-1] += outer.integrals(pair_function(_loss(table, band)))
        return domain.volume * sums

    def _in_subsets(self, objects: Objects, histogram: Histogram, count: int) -> Array:
        """The sums over all pairs, estimated from those within random subsets of the objects."""
        rows, comm = objects.rows, self.counter.domain.comm
        labels = (count * uniforms(rows[:, :3].copy().view("i8"), 2)[:, 0]).astype("i8")
        weights, squares = (
            summed(comm, numpy.bincount(labels, rows[:, 3] ** n, count).astype("f8"))
            for n in (1, 2)
        )
        subsets = (Objects(rows[labels == n]) for n in range(count))
        sums = numpy.sum([self.counter.sums(each, each, histogram) for each in subsets], axis=0)
        return sums * (weights.sum() ** 2 - squares.sum()) / (weights @ weights - squares.sum())

    def _in_polar(self, catalog: Catalog, radius: float) -> Array:
        """The rows (r, theta, phi, weight, region) of the objects beyond a radius, sorted by r."""
        if catalog not in self._polar:
            rows = self._read(catalog).rows
            r = _distances(rows)
            order = r.argsort()[numpy.count_nonzero(r < radius) :]
            rows, r = rows.take(order, axis=0), r[order]
            assert self.shells is not None
            turn = Rotation.align_vectors([[0, 0, 1]], [self.shells.pole])[0].as_matrix()
            (x, y, z), weight = turn @ rows[:, :3].T, rows[:, 3]
            angles = numpy.arccos((z / r).clip(-1, 1)), numpy.arctan2(y, x) % (2 * math.pi)
            labels = [self.regions.labels(rows[:, :3])] if self.regions else []
            self._polar[catalog] = numpy.column_stack([r, *angles, weight, *labels])
        return self._polar[catalog]

    def _harmonics(
        self, mesh: ShellMesh, radius: float, catalog: Catalog, region: int | None = None
    ) -> Harmonics | None:
        """The objects beyond a radius, in all or in a region. Randoms are kept for later."""

        def compute() -> Harmonics | None:
            rows = self._in_polar(catalog, radius)
            return mesh.project(rows[:, :4] if region is None else rows[rows[:, 4] == region, :4])

        if catalog in self.data or region is not None:
            return compute()
        assert self.shells is not None
        key = catalog.digest, mesh.band, radius, self.shells.pole, self.basis.support, self.dtype
        if key not in self._harmonics_of:
            self._harmonics_of[key] = reused(mesh.comm, key, compute)
        return self._harmonics_of[key]


def _widened(histogram: Histogram) -> Histogram:
    """The histogram for R^2, with the higher multipoles that the edge correction needs."""
    bins = histogram.bins
    wider = dataclasses.replace(bins, ells=bins.ells + bins.higher_poles)
    return dataclasses.replace(histogram, bins=wider)


def _distances(rows: Array) -> Array:
    return numpy.sqrt(numpy.einsum("ij,ij->i", rows[:, :3], rows[:, :3]))


def _between(objects: Objects, inner: float, outer: float) -> Objects:
    """The objects between two distances from the observer."""
    r = _distances(objects.rows)
    return Objects(objects.rows[(r >= inner) & (r < outer)])


def _loss(table: Table, band: Band) -> Table:
    """An estimate of what a band has lost of the pairs: (1 - G)^2 of them, for a Gaussian G.

    Like the true loss, it is of the fourth order in the cell. Only the finest band loses angles.
    """
    widths = SMOOTHING * numpy.array([band.cell * bool(band.coarser), band.spacing]) / table.steps
    rest = table.density
    for _ in range(2):
        rest = rest - gaussian_filter(rest, widths, mode="mirror", truncate=3)
    return table._replace(density=rest)
