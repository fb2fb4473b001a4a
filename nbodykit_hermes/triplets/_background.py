"""The part of a product of three fields on the mesh that comes from no distinct triplet.

It has two terms. One object can stand at several vertices, which is shot noise. And primaries on
the objects of a box stand for 1 + delta_1, whose 1 picks up the mean of delta_2 delta_3.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy

from ..catalog._tracer import Density, in_common
from ..mesh._fields import Fields
from ..mesh._fine import FineLattice
from ..mesh._radial import Profile, radial_profile
from ..pairs._counts import RadialPairs
from ..pairs._mesh import MeshPairs
from ..pairs._regional import regional_spectrum
from ..windows._base import Array
from ..windows._filters import joint_blur
from ..windows._triangle import SIDES, Triangle
from ._counts import Configuration
from ._shot_noise import Vertex, shot_noise_terms


class Background:
    """The shot-noise terms and the pair term in a product of three fields on the mesh.

    They follow from sums over pairs. All methods are collective.
    """

    def __init__(self, configuration: Configuration, fields: Fields) -> None:
        self._fields, self._regions = fields, configuration.regions
        self._triangles = triangles = configuration.triangles
        domain, basis, filters = fields.domain, fields.basis, triangles.filters
        #: The kernel that the mesh really applies for a filter.
        self.vertex: Any = cache(lambda filter: Vertex.on_mesh(filter, domain, basis))
        sides = triangles.seconds[-1].r, triangles.thirds[-1].r
        blur = 3.2 * joint_blur([max(filters, key=lambda each: each._blur)] * 2)
        widest = max(self.vertex(each).kernel.reach for each in filters)
        #: How far pairs are needed: along the sides, and over the mesh's kernels.
        self.reach = max(sum(sides), max(sides) + widest) + 2 * max(f.reach for f in filters)
        self.pairs = MeshPairs(fields, self._regions, regional_reach=sum(sides) + blur)
        self._to_other_vertex = max(sides) + blur

    def __call__(
        self, settings: Configuration, densities: Sequence[Density], on_lattice: bool
    ) -> Array:
        """The terms for the densities at the three vertices, as [sample, r12, r13, l or mu]."""
        regions, first = self._regions, settings.tracers[0]
        mean = 0.0 if on_lattice or first.subtracted else first.mean
        Y = [self._neighbors_of_shared(densities, side, mean) for side in SIDES]
        triple = numpy.zeros(1 + len(regions or ()))
        for each, factor in in_common(*densities):
            left = 1 - numpy.append(0, regions.self_pair_shares(each) if regions else [])
            triple += factor * each.totals.m3 * left
        anywhere = cache(lambda *filters: self._pairs_over_box(densities[1:], filters))

        def terms(triangle: Triangle, mu: Array) -> Array:
            own, *others = triangle.filters
            vertices = [
                self.vertex(own) if on_lattice else Vertex.exact(own),
                *map(self.vertex, others),
            ]
            total = shot_noise_terms(triangle, mu, vertices, Y, triple, self._fields.domain)
            if mean:
                r23 = triangle.sides(mu)[2]
                total += mean * anywhere(*others)(r23)
                if regions:
                    pairs = self.pairs.radial(*settings.sides[2], self.reach).excess
                    total[1:] -= mean * pairs.by_region(others, r23)
            return total

        return settings.stack(terms)

    def _pairs_over_box(self, densities: Sequence[Density], filters: Sequence[Any]) -> Profile:
        """<delta_2 delta_3> against r23, with self-pairs: what the 1 in 1 + delta_1 picks up."""
        domain, basis, (a, b) = (
            self._fields.domain,
            self._fields.basis,
            map(self._fields.fourier, densities),
        )
        sides = itertools.product(self._triangles.seconds, self._triangles.thirds)
        longest = max(s.r + t.r for s, t in sides if (s.filter, t.filter) == filters)
        fine = FineLattice(domain.cell, basis, max(longest, 2 * domain.cell.min()), 4)
        lags = a.correlation(b, fine.extent, [self.vertex(each).stencil for each in filters])
        return radial_profile(lags, fine, domain, basis)

    def _neighbors_of_shared(
        self, densities: Sequence[Density], side: tuple[int, int], mean: float
    ) -> RadialPairs | None:
        """The correlation of the objects that both vertices of a side share with the third density.

        Their weights are squared. This is the Y of `shot_noise_terms`; None if nothing is shared.
        """
        fields, (a, b) = self._fields, (densities[vertex] for vertex in side)
        other, shared = densities[3 - sum(side)], in_common(a, b)
        if not shared:
            return None
        S, (catalog, factor) = Density(tuple(shared), keep_mean=True, power=2), shared[0]
        if a.terms == b.terms == ((catalog, 1),) and (weight := catalog.totals.common_weight):
            whole = self.pairs.of_densities(a, other, self.reach).whole
            whole = dataclasses.replace(whole, power=factor * weight * whole.power)
        else:
            whole = self.pairs.whole(S, other, self.reach)
        if not (self._regions and any(each.can_overlap(*side) for each in self._triangles)):
            return RadialPairs(whole)
        pair = fields.centered(S), fields.centered(other)
        if 0 not in side:  # the region is that of the first vertex
            pair = pair[1] + mean, pair[0]
        own, reach = fields.self_pairs(S, other), self._to_other_vertex
        parts = regional_spectrum(self._regions, pair[0], pair[1], own, fields.basis, reach)
        return RadialPairs(whole, [parts])
