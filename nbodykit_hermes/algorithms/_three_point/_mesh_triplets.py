"""The sums over triplets, from filtered fields on the mesh."""

from __future__ import annotations

import copy
import dataclasses
import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy

from ...mesh._domain import Field
from ...mesh._fine import FineLattice
from ...mesh._fourier import Spectrum
from ...mesh._projection import Projection, raised
from ...mesh._radial import Profile, RadialSpectrum, radial_profile, radial_spectrum
from ...windows._base import Array
from ...windows._filters import Filter, joint_blur
from ...windows._triangle import SIDES, Triangle
from .._centers import Centers, Group, ObjectCenters, Piece, Placed, VolumeCenters, lattice_spacing
from .._ends import Density, End, in_common, joint_share
from .._pairs import PairSums, Xi, regional_spectrum
from .._sampling import Sampled, sample, split_effort
from .._spheres import Spheres
from ._coincidences import Vertex, coincidences, mesh_degree
from ._exact_sample import Differences, ExactSample
from ._quadrature import Quadrature
from ._rotations import rotated_products
from ._triplets import Angles, Sums, Triplets

# Each draw takes at most so many randoms as centers, which the sampling error accounts for.
RANDOMS_PER_OBJECT = 10  # for D - R
RANDOMS_ALONE = 100_000  # for R^3, which is smooth
CHECKED_LMAX = 60  # the most multipoles in which the mesh of "montecarlo" is checked
OUTSIDE = 1e-4  # of a survey's mean density in its box: a field under this is rounding


class MeshTriplets(Triplets):
    """``method="mesh"`` and ``"montecarlo"``."""

    #: Once `sums` has run: the exact engine, its differences from the mesh around a sample of the
    #: objects, and the multipoles of the `_background` of the mesh's sums around objects.
    checked: tuple[ExactSample, Differences, Array]
    #: Whether those differences hold the sampling error of the measurement itself.
    checked_as_measured: bool

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        filters = self.triangles.filters
        self._vertices: dict[Filter, Vertex] = {}
        self._spectra: dict[Density, Spectrum] = {}
        self._pairs: dict[tuple[Density, Density], PairSums] = {}
        self._raised: dict[Projection, Projection] = {}
        self._sides = self.triangles.seconds[-1].r, self.triangles.thirds[-1].r
        self._blur = 3.2 * joint_blur([max(filters, key=lambda each: each._blur)] * 2)
        self._tails = 2 * max(each.reach for each in filters)

    def degree(self, triangle: Triangle) -> int:
        return mesh_degree(min(triangle.r12, triangle.r13), self.domain.cell.min())

    def sums(self) -> Sums:
        ends, thinning = self.ends, 1 if self.angles.truncated else 10
        groups = [Group.streamed(ends[0].data)]
        if randoms := ends[0].randoms:
            keep = RANDOMS_PER_OBJECT / thinning * ends[0].data.totals.N / randoms.totals.N
            groups.append(Group.streamed(randoms, -ends[0].mean, keep))
        centers = self._cheaper(self._on_objects(groups))
        self.centers = centers.kind
        for side in SIDES:  # first, so that the transforms serve the triplets too
            self.xi(*side)
        N = self._product([end.excess for end in ends], centers, groups)
        if not randoms:
            return Sums(N)
        group = Group.streamed(randoms, keep=RANDOMS_ALONE / thinning / randoms.totals.N)
        R = self._product([end.expected for end in ends], self._on_objects([group]))
        if not self.angles.truncated:  # both have the same rotations, whose errors partly cancel
            return Sums(N, R)
        of_N = numpy.concatenate([N.deviations, 0 * R.deviations])
        of_R = numpy.concatenate([0 * N.deviations, R.deviations])
        return Sums(N._replace(deviations=of_N), R._replace(deviations=of_R))

    def normalization(self) -> tuple[float, Array, float]:
        """Each term of (D - R)^3 is to be divided by its own distinct weight, but all come mixed.

        The terms with randoms are known from the pairs, which is enough to mend that.
        """
        ends, factors, constant = self.ends, numpy.zeros(3), 0.0
        share = joint_share([end.data for end in ends])
        for uniform in list(itertools.product([False, True], repeat=3))[1:]:
            catalogs = [e.randoms if u else e.data for e, u in zip(ends, uniform, strict=True)]
            factor = (-1) ** sum(uniform) * (1 - joint_share(catalogs) / share)
            if sum(uniform) > 1:
                constant += factor * math.prod(end.mean for end in ends)
            else:
                c = uniform.index(True)
                a, b = (ends[vertex] for vertex in SIDES[2 - c])
                factors[2 - c] = factor * ends[c].mean
                constant += factors[2 - c] * a.mean_with(b)
        return joint_share([end.randoms for end in ends]) / share, factors, constant

    def _correlate(self, a: End, b: End, scale: Array) -> Xi:
        share = joint_share([a.data, b.data])
        squares = sum(f * each.totals.m2 for each, f in in_common(a.excess, b.excess))
        expected = self._pair_sums(a.expected, b.expected) if a.randoms else None
        scale = scale * joint_share([a.randoms, b.randoms]) / share
        return Xi(self._pair_sums(a.excess, b.excess), expected, scale, squares / share)

    def _settings(self, angles: Angles) -> tuple[Any, ...]:
        outputs = math.prod(self.triangles.shape) * angles.size
        return self.effort["seed"], self.regions, outputs if angles.truncated else 0

    def _on_objects(self, groups: list[Group], angles: Angles | None = None) -> Centers:
        settings = self._settings(angles or self.angles)
        return ObjectCenters(self.domain, groups, self.triangles.first, *settings)

    def _cheaper(self, on_objects: Centers) -> Centers:
        """These centers, or a lattice if that needs fewer points."""
        domain, first, randoms = self.domain, self.triangles.first, self.ends[0].randoms
        if first is None:
            return on_objects
        # The lattice reads the first filter from the mesh, and the mesh's error is measured only at
        # the other two vertices. They cannot stand for a narrower filter that it hardly resolves.
        others = [side.filter._radius for side in (*self.triangles.seconds, *self.triangles.thirds)]
        if first._radius < min(2 * domain.cell.max(), *others):
            return on_objects
        spacing, volume = lattice_spacing(domain, first._radius), domain.volume
        if randoms:
            volume = domain.comm.allreduce(numpy.count_nonzero(randoms.field)) * domain.cell.prod()
        if volume / spacing**3 < 2 * on_objects.count:
            return VolumeCenters(domain, spacing, *self._settings(self.angles))
        return on_objects

    def _product(
        self, densities: Sequence[Density], centers: Centers, check: list[Group] | None = None
    ) -> Sampled:
        """The sum over distinct triplets of three densities.

        It is compared with exact sums around a sample of any objects to `check`.
        """
        triangles, angles, effort = self.triangles, self.angles, self.effort
        first, on_lattice = (densities[0], triangles.first), centers.kind == "volume"
        seconds: list[Any] = [((densities[1], side.filter), side) for side in triangles.seconds]
        thirds: list[Any] = [((densities[2], side.filter), side) for side in triangles.thirds]
        names: list[Any] = [name for name, _ in seconds + thirds]
        background = self._background(densities, on_lattice)

        # The check has its centers on the objects, and works with multipoles.
        as_checked = copy.copy(self)
        if check and not angles.truncated:
            lmax = min(angles.degree, CHECKED_LMAX)
            as_checked.angles = Angles(triangles.theta, lmax, lmax, True, False)
        alike = angles.truncated and not on_lattice
        of_check = as_checked._background(densities, False) if check and not alike else background

        reach = max(centers.reach, triangles.first.reach if triangles.first else 0)
        spheres = Spheres(self.domain, self.basis, max(self._sides) + reach)
        for density, filter in dict.fromkeys(names + [first] * on_lattice):
            field = self._spectrum(density).convolved([self._stencil(filter)])
            spheres.add((density, filter), field)
            del field
        self._spectra.clear()

        def place(piece: Piece, draw: int) -> Placed:
            placed = centers.place(piece, draw)
            if not on_lattice:
                return placed
            field = spheres.read(first, spheres.points(placed.position))
            placed = placed._replace(weights=placed.weights * field)
            if self.ends[0].randoms:
                return placed.some(abs(field) > OUTSIDE * abs(self.ends[0].mean))
            return placed

        sides = seconds, thirds
        if angles.truncated:
            # The work is split between more draws and, for what is left over, more points.
            draws, points = split_effort(effort["sampling"])
            measure = Quadrature(spheres, *sides, angles.lmax, self.domain.cell.min(), points)
            shape = (*triangles.shape, angles.size)
            product = sample(centers, place, measure, shape, draws, self.show_progress)
        else:
            product = rotated_products(
                centers, place, spheres, *sides, angles.mu, effort["Nrot"], self.show_progress
            )
        if check:
            keeps = [group.keep for group in check]
            fixed = triangles.first is None and min(keeps) == 1
            by_tile = product.by_tile if alike and (fixed or draws == 1) else None
            on_objects = self._on_objects(check, as_checked.angles)
            exact = ExactSample(self, as_checked.angles, on_objects, keeps, by_tile, centers.count)
            again = Quadrature(spheres, *sides, exact.angles.lmax, self.domain.cell.min(), 2)
            self.checked = exact, exact.differences(again), of_check[0]
            self.checked_as_measured = (
                fixed and exact.by_tile is not None and not self.ends[0].randoms
            )
        return product._replace(samples=product.samples - background)

    def _background(self, densities: Sequence[Density], on_lattice: bool) -> Array:
        """All of the measured product that is not the sum over distinct triplets."""
        # Objects weight the centers by 1 + delta_1, and the 1 picks up the mean of delta_2 delta_3.
        mean = 0.0 if on_lattice or self.ends[0].randoms else self.ends[0].mean
        anywhere: dict[tuple[Any, Any], Profile] = {}
        Y = [self._neighbors_of_shared(densities, side, mean) for side in SIDES]
        triple = numpy.zeros(len(self.volumes))
        for each, factor in in_common(*densities):
            triple += factor * each.totals.m3 * numpy.append(1, 1 - self._shares(each))

        def terms(triangle: Triangle, mu: Array) -> Array:
            first, *others = filters = triangle.filters
            vertices = [self._vertex(first) if on_lattice else Vertex.exact(first)]
            vertices += map(self._vertex, others)
            total = coincidences(triangle, mu, vertices, Y, triple, self.domain)
            if mean:
                r23, key = triangle.sides(mu)[2], filters[1:]
                if key not in anywhere:
                    anywhere[key] = self._anywhere(densities[1:], others)
                total += mean * anywhere[key](r23)
                if self.regions:
                    total[1:] -= mean * self.xi(1, 2).excess.by_region(others, r23)
            return total

        return self.stack(terms)

    def _anywhere(self, densities: Sequence[Density], filters: Sequence[Any]) -> Profile:
        """The mean product of two filtered fields, self-pairs and all, against their distance."""
        a, b = map(self._spectrum, densities)
        pairs = itertools.product(self.triangles.seconds, self.triangles.thirds)
        longest = max(s.r + t.r for s, t in pairs if [s.filter, t.filter] == filters)
        fine = FineLattice(
            self.domain.cell, self.basis, max(longest, 2 * self.domain.cell.min()), 4
        )
        lags = a.correlation(b, fine.extent, [self._stencil(each) for each in filters])
        return radial_profile(lags, fine, self.domain, self.basis)

    def _neighbors_of_shared(
        self, densities: Sequence[Density], side: tuple[int, int], mean: float
    ) -> PairSums | None:
        """The Y of `coincidences` for the objects that can be at both ends of a side."""
        a, b = (densities[vertex] for vertex in side)
        other, shared = densities[3 - sum(side)], in_common(a, b)
        if not shared:
            return None
        selves = [(each, f * dict(other.parts).get(each, 0)) for each, f in shared]
        (objects, factor), reach = shared[0], max(self._sides) + self._blur
        if a.parts == b.parts == ((objects, 1),) and (mass := objects.totals.equal_mass):
            whole = self._pair_sums(a, other).whole
            whole = dataclasses.replace(whole, power=factor * mass * whole.power)
        else:
            S = self._squares(shared)
            whole = self._whole(S, other, [(self._raised[each], f) for each, f in selves])
        if not (self.regions and self._overlap(side)):
            return PairSums(whole)
        S = self._squares(shared)
        fields = self._field(S), self._field(other)
        if 0 not in side:
            fields = fields[1] + mean, fields[0]
        self_pairs = [(f * self._raised[each].self_pairs, self._shares(each)) for each, f in selves]
        parts = regional_spectrum(*fields, self_pairs, self.regions, self.basis, reach)
        return PairSums(whole, [parts])

    def _overlap(self, side: tuple[int, int]) -> bool:
        """Whether the filters at the ends of a side meet, in any triangle."""
        return any(each.can_overlap(*side) for each in self.triangles)

    def _squares(self, shared: list[tuple[Projection, float]]) -> Density:
        for each, _ in shared:
            if each not in self._raised:
                self._raised[each] = raised(each, 2)
        return Density(tuple((self._raised[each], f) for each, f in shared), keep_mean=True)

    def _pair_sums(self, a: Density, b: Density) -> PairSums:
        if (a, b) not in self._pairs:
            shared, parts = in_common(a, b), []
            if self.regions:
                self_pairs = [(f * each.self_pairs, self._shares(each)) for each, f in shared]
                fields, reach = (self._field(a), self._field(b)), sum(self._sides) + self._blur
                parts = [regional_spectrum(*fields, self_pairs, self.regions, self.basis, reach)]
            self._pairs[a, b] = PairSums(self._whole(a, b, shared), parts)
        return self._pairs[a, b]

    def _whole(
        self, a: Density, b: Density, selves: list[tuple[Projection, float]]
    ) -> RadialSpectrum:
        fine = FineLattice(self.domain.cell, self.basis, self._reach, 4)
        own = numpy.sum([f * each.self_pairs for each, f in selves], axis=0) if selves else None
        lags = self._spectrum(a).correlation(self._spectrum(b), fine.extent, self_pairs=own)
        return radial_spectrum(lags, fine, self.domain)

    @cached_property
    def _reach(self) -> float:
        """How far the correlations are needed: along the sides, and over the mesh's kernels."""
        widest = max(self._vertex(each).kernel.reach for each in self.triangles.filters)
        return max(sum(self._sides), max(self._sides) + widest) + self._tails

    def _shares(self, objects: Projection) -> Array:
        """Each region's share of a catalog's self-pairs."""
        if not self.regions:
            return numpy.empty(0)
        return self.regions.tally(objects).squares / (objects.totals.m2 or 1)

    def _field(self, density: Density) -> Field:
        mean = sum(factor * each.totals.m1 for each, factor in density.parts)
        return density.field() if density.keep_mean or not mean else density.field() - mean

    def _spectrum(self, density: Density) -> Spectrum:
        if density not in self._spectra:
            self._spectra[density] = Spectrum(density.field(), self.domain, density.keep_mean)
        return self._spectra[density]

    def _vertex(self, filter: Any) -> Vertex:
        if filter not in self._vertices:
            self._vertices[filter] = Vertex.on_mesh(filter, self.domain, self.basis)
        return self._vertices[filter]

    def _stencil(self, filter: Filter) -> Any:
        return self._vertex(filter).stencil
