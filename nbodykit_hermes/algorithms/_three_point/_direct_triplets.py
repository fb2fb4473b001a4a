"""The sums over triplets, from each center's neighbors and with no mesh.

A neighbor at the distance d adds V (m / W) U_l(d) Y_lm(direction) to a_lm. Data and randoms are
expanded apart, so that each of the eight terms of (D - R)^3 is divided by its own distinct weight.
The coarse mesh of the ends only shares out the box among ranks and regions.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import Any

import numpy

from ...kernels._harmonics import contract
from ...mesh._projection import Projection
from ...mesh._radial import RadialSpectrum
from ...windows._base import Array
from ...windows._filters import Gaussian, joint_blur
from ...windows._triangle import Triangle
from .._centers import Centers, Group, ObjectCenters, Placed
from .._ends import End, joint_share
from .._pairs import PairSums, Xi, regional_spectrum
from .._sampling import Sampled, sample, split_effort
from ._neighbor_pairs import pair_spectra
from ._neighbors import Neighbors, Objects, group_of
from ._products import Products, in_portions
from ._shells import filtered_shells
from ._triplets import Sums, Triplets


def terms_of(end: End) -> list[tuple[Any, float]]:
    """D - R, in which None is the uniform density."""
    return [(end.data, 1.0), (end.randoms, -end.mean)]


class DirectTriplets(Triplets):
    """``method="direct"``."""

    centers = "objects"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        triangles, ends = self.triangles, self.ends
        self._reach = 1.001 * triangles.span
        catalogs = dict.fromkeys(each for end in ends for each, _ in terms_of(end) if each)
        self._objects = {each: self._gather(each) for each in catalogs}
        self._counted: dict[tuple[Projection, Projection], PairSums] = {}

        # A shell is a catalog and a side. All those of the uniform density are alike.
        seconds, thirds = (
            [(each, side if each else None) for each, _ in terms_of(end) for side in sides]
            for end, sides in ((ends[1], triangles.seconds), (ends[2], triangles.thirds))
        )
        order = [*catalogs, None]
        self._products = Products(seconds, thirds, key=lambda shell: order.index(shell[0]))
        self._neighbors: dict[Projection, tuple[Neighbors, slice]] = {}
        start = 0
        for each, run in itertools.groupby(self._products.shells, lambda shell: shell[0]):
            if each:
                sides = [side for _, side in run]
                shells = filtered_shells(sides, self.angles.lmax, self.domain.volume)
                rows = slice(start, start := start + len(sides))
                self._neighbors[each] = Neighbors(self._objects[each], shells), rows

    def _gather(self, objects: Projection) -> Objects:
        return Objects(objects.intake, 1 / objects.totals.W, self.domain, self._reach)

    def _groups(self, keeps: list[float]) -> list[Group]:
        """The data and any randoms of the first vertex as centers, each with its chance."""
        groups = []
        for label, ((each, _), keep) in enumerate(zip(terms_of(self.ends[0]), keeps, strict=False)):
            if each in self._neighbors:
                groups.append(self._neighbors[each][0].group(label, keep))
            elif each:
                places = numpy.full(len(self._objects[each].rows), -1)
                groups.append(group_of(self._objects[each], places, label, keep))
        return groups

    def degree(self, triangle: Triangle) -> int:
        # With top-hats, xi(r23) has a kink in its third derivative for each pair of objects.
        ratio = min(triangle.r12, triangle.r13) / joint_blur(triangle.filters[1:])
        return 1024 if ratio < 8 else 4096

    def sums(self) -> Sums:
        first, ends = self.triangles.first, self.ends
        draws, keep = split_effort(self.effort["sampling"])
        if keep > 1:
            draws, keep = draws + 1, self.effort["sampling"] / (draws + 1)
        shape = 2, *self.triangles.shape, self.angles.size
        settings = self.effort["seed"], self.regions, math.prod(shape)
        centers = ObjectCenters(self.domain, self._groups([keep, keep]), first, *settings)
        repeats = draws if first else None
        both = sample(centers, centers.place, self._measure, shape, repeats, self.show_progress)
        N, R = (Sampled(both.samples[:, n], both.deviations[:, n]) for n in (0, 1))
        if ends[0].randoms:
            return Sums(N, R)

        # With the uniform density at the first vertex, the terms are sums over pairs.
        pairs = self.xi(1, 2).excess
        uniform = self.stack(lambda each, mu: pairs(each.filters[1:], each.sides(mu)[2]))
        return Sums(N._replace(samples=N.samples - ends[0].mean * uniform))

    def _measure(
        self, centers: Centers, placed: Placed, tile: int, draw: int, distinct: bool = True
    ) -> Array:
        """(D - R)^3 and R^3 around some objects of one catalog, as [home, 2, r12, r13, l]."""
        center, factor = terms_of(self.ends[0])[int(placed.rows[0, 1])]
        poles = self._poles(center, placed, distinct)[:, self._products.index]
        n12, n13 = self.triangles.shape
        sums = numpy.zeros((len(poles), 2, n12, n13, self.angles.size))
        for i, (second, f2) in enumerate(terms_of(self.ends[1])):
            for j, (third, f3) in enumerate(terms_of(self.ends[2])):
                term = poles[:, i * n12 :, j * n13 :][:, :n12, :n13]
                term = term / joint_share([center, second, third])
                sums[:, 0] += factor * f2 * f3 * term
        if center is self.ends[0].randoms:
            sums[:, 1] = term
        return sums

    def _poles(self, center: Projection, placed: Placed, distinct: bool) -> Array:
        """The sum over triplets, `distinct` or not, for each pair of shells, as [home, pair, l]."""
        pairs, shells, lmax = self._products.pairs, self._products.shells, self.angles.lmax
        poles = numpy.zeros((placed.homes[-1] + 1, len(pairs), lmax + 1))
        count = sum(neighbors.count for neighbors, _ in self._neighbors.values())
        for position, weights, homes, rows in in_portions(placed, len(shells), lmax, count):
            a = numpy.empty((len(shells), len(weights), (lmax + 1) ** 2))
            by_home = (homes == numpy.arange(len(poles))[:, None]) * weights
            for each, (neighbors, run) in self._neighbors.items():
                own = numpy.where(distinct and each is center, rows[:, 0], -1).astype("i8")
                mine = numpy.flatnonzero((pairs[:, 0] >= run.start) & (pairs[:, 1] < run.stop))
                mine = mine[neighbors.overlapping(pairs[mine] - run.start) & distinct]
                repeated = neighbors.expand(position, own, pairs[mine] - run.start, a[run])
                poles[:, mine] -= numpy.tensordot(by_home, repeated, axes=1)
            if shells[-1][0] is None:
                a[-1] = numpy.eye(1, a.shape[2])
            contract(a, pairs, weights, homes, poles)
        return poles

    def _correlate(self, a: End, b: End, scale: Array) -> Xi:
        constant = a.mean * b.mean - a.mean_with(b)
        if a.randoms and b.randoms:
            terms = [(self._count(p, q), f * g) for p, f in terms_of(a) for q, g in terms_of(b)]
            return Xi(_combined(terms), self._count(a.randoms, b.randoms), scale, constant)
        counted = self._count(a.data, b.data)
        whole, parts = dataclasses.replace(counted.whole, constant=-a.mean * b.mean), []
        if self.regions:
            inside = self.regions.tally(a.data).mass[:, None]
            parts = [dataclasses.replace(counted.parts[0], constant=-b.mean * inside)]
            parts.append(self._around_regions(b, -a.mean))
        return Xi(PairSums(whole, parts), None, scale, constant)

    def _around_regions(self, end: End, factor: float) -> RadialSpectrum:
        """The correlation of the uniform density in each region with D - R, times `factor`.

        It is smooth, so it comes from the coarse mesh; within a cell, it is the region's excess.
        """
        regions, field = self.regions, end.field - end.mean
        assert regions is not None
        around = regional_spectrum(
            numpy.ones_like(field), field, [], regions, self.basis, self._reach
        )
        inside = regions.tally(end.data).mass - end.mean * regions.volumes
        core = Gaussian(self.domain.cell.max() / 2)
        missing = (inside - around.profile().values[:, 0]) / core.profile(0.0)
        power = around.power + numpy.outer(missing, core.fourier(around.k))
        return RadialSpectrum(around.k, factor * power)

    def _count(self, a: Projection, b: Projection) -> PairSums:
        """The pairs of two catalogs, over their distinct weight."""
        if (a, b) not in self._counted:
            objects = self._objects[a], self._objects[b]
            whole, parts = pair_spectra(*objects, self._reach, self.regions)
            for n, key in enumerate([(a, b), (b, a)]):
                counted = PairSums(whole, parts[n : n + 1])
                self._counted[key] = _combined([(counted, 1 / joint_share([a, b]))])
        return self._counted[a, b]


def _combined(terms: list[tuple[PairSums, float]]) -> PairSums:
    """The sum of these counts times their factors."""
    factors = [factor for _, factor in terms]
    whole, *parts = (
        RadialSpectrum(alike[0].k, numpy.tensordot(factors, [each.power for each in alike], 1))
        for alike in zip(*([sums.whole, *sums.parts] for sums, _ in terms), strict=True)
    )
    return PairSums(whole, parts)
