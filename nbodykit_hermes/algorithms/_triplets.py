"""What turns the mean of delta_2 delta_3 around the centers into zeta, and zeta into Q."""

from __future__ import annotations

import dataclasses

from ..mesh._fourier import Spectrum
from ..mesh._projection import Projection, project
from ..mesh._radial import radial_profile
from ..windows._base import Array
from ..windows._filters import Filter
from ._centers import Centers
from ._coincidences import Vertex, coincidences, mesh_degree
from ._ends import distinct_share
from ._pairs import normalized, without_self_pairs
from ._triangle import MeshTriangle


class PairTerms:
    """The two-point functions that a three-point measurement needs, from the same mesh."""

    def __init__(
        self,
        projection: Projection,
        spectrum: Spectrum,
        stencils: dict[Filter, Array],
        triangle: MeshTriangle,
        centers: Centers,
    ) -> None:
        self._projection, self._triangle = projection, triangle
        domain, basis, totals = projection.domain, projection.basis, projection.totals
        #: The share of triplets that are distinct, by which zeta is divided.
        self.share = distinct_share(totals, 3)
        #: No term has structure in theta beyond this Legendre degree.
        self.degree = mesh_degree(min(triangle.r12, triangle.r13), domain.cell.min())

        on_objects = centers.kind == "objects"
        on_mesh = {f: Vertex.on_mesh(f, stencil, projection) for f, stencil in stencils.items()}
        first = Vertex.exact(triangle.first)
        if triangle.first and not on_objects:
            first = on_mesh[triangle.first]
        self._vertices = first, on_mesh[triangle.second], on_mesh[triangle.third]
        longest = triangle.r12 + triangle.r13
        widest = max(vertex.kernel.reach for vertex in self._vertices)
        reach = max(longest, max(triangle.r12, triangle.r13) + widest)
        reach += 2 * max(each.reach for each in triangle.filters if each)

        pairs = without_self_pairs(spectrum.correlation(), projection, reach)
        self._xi = normalized(pairs, totals)
        if totals.equal_mass is not None:
            self._Y = dataclasses.replace(pairs, power=pairs.power * totals.equal_mass)
        else:
            squares = project(projection.intake, domain, basis, power=2)
            lags = Spectrum(squares.field, domain).correlation(spectrum, last=True)
            self._Y = without_self_pairs(lags, squares, reach)

        # Objects weight the centers by 1 + delta_1, and the 1 picks up the mean of delta_2 delta_3.
        self._anywhere = None
        if on_objects:
            lags = spectrum.correlation(
                stencils=[stencils[triangle.second], stencils[triangle.third]]
            )
            self._anywhere = radial_profile(lags, domain, basis, longest)

    def background(self, mu: Array) -> Array:
        """All of the measured product that is not zeta, at each mu = cos(theta)."""
        total = coincidences(self._triangle, mu, self._vertices, self._Y, self._projection)
        if self._anywhere:
            total += self._projection.totals.m1 * self._anywhere(self._triangle.sides(mu)[2])
        return total

    def hierarchical(self, mu: Array) -> Array:
        """zeta_H = xi_12 xi_13 + xi_12 xi_23 + xi_13 xi_23, each xi with its own ends' filters."""
        return self._triangle.hierarchical(mu, self._xi.profile)
