"""The part of the mean of delta_1 delta_2 delta_3 in which one object sits at several vertices.

For vertices a and b, let S be the field of the products of the marked weights that each object has
at both, and Y(r) its correlation, over distinct pairs, with the density at the other vertex c. For
one catalog of equal weights that is xi / N. Let t be the sum of the products at all three, V the
volume, and K_a the kernel of vertex a. The terms are

    V sum over sides ab of the integral of K_a(u - x_a) K_b(u - x_b) Y_c(u - x_c) d^3u
    + t V^2 times the integral of K_1 K_2 K_3

where Y_c is smoothed by the filter of vertex c.

In a sparse catalog these terms can be far larger than zeta. So K is the kernel that the mesh really
applies, not the nominal filter.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy
from numpy.polynomial.legendre import legvander
from scipy.signal import fftconvolve
from scipy.special import roots_legendre

from ..mesh._basis import Basis
from ..mesh._domain import Domain
from ..mesh._radial import Profile, RadialSpectrum, stencil_of, stencil_spectrum
from ..pairs._counts import RadialPairs
from ..windows._base import Array
from ..windows._filters import Filter, Gaussian
from ..windows._triangle import SIDES, Triangle, legendre_rule


@dataclass(frozen=True, eq=False)
class Radial:
    """A function of the distance from a vertex, zero beyond `reach`. None is a delta function."""

    function: Callable[[Array], Array] | None
    reach: float = math.inf


ONE = Radial(numpy.ones_like)
_gauss = lru_cache(64)(roots_legendre)


@dataclass(frozen=True, eq=False)
class Vertex:
    """How much an object counts at a vertex, by its distance and averaged over its place in a cell.

    A vertex that is read from the mesh has a `stencil`, and `edge`, which is large where the count
    depends most on that place.
    """

    kernel: Radial
    stencil: Array | None = None
    edge: Radial = ONE
    _transform: Any = None  # from a stencil to its RadialSpectrum
    _with: dict[Vertex, Profile] = field(default_factory=dict)

    @classmethod
    def exact(cls, filter: Filter | None) -> Vertex:
        return cls(Radial(filter.profile, filter.reach) if filter else Radial(None, 0.0))

    @classmethod
    def on_mesh(cls, filter: Filter, domain: Domain, basis: Basis) -> Vertex:
        cell, stencil = domain.cell, stencil_of(filter, domain, basis)
        reach = ((numpy.array(stencil.shape) + basis.support) * cell).max()
        transform = partial(stencil_spectrum, cell=cell, basis=basis, threads=domain.threads)
        spectrum = transform(stencil)
        flat = RadialSpectrum(spectrum.k, numpy.ones_like(spectrum.k))
        blurred = flat.profile([filter, Gaussian(0.6 * cell.max())])
        slope = abs(numpy.gradient(blurred.values))
        slope /= math.sqrt(4 * math.pi * blurred.s[1] * ((blurred.s * slope) ** 2).sum())
        edge = Radial(Profile(blurred.s, slope), reach)  # its square integrates to 1
        return cls(Radial(spectrum.profile(), reach), stencil, edge, transform)

    def shot_noise_with(self, other: Vertex) -> Profile:
        """The integral of the product of an object's counts at both, against their distance."""
        if other not in self._with:
            self._with[other] = self._transform(_convolve(self.stencil, other.stencil)).profile()
        return self._with[other]


class _Overlaps:
    """Integrals over space of three radial functions, one about each vertex, at each angle.

    With u the distance from the first vertex, and U_l(u) half the integral of a function times P_l
    over the sphere of radius u, the Legendre coefficients are (2l + 1) int 4 pi u^2 g U_l U'_l du.
    """

    def __init__(self, triangle: Triangle, mu: Array, reach: float, cell: float) -> None:
        self.radii, self.cell = (triangle.r12, triangle.r13), cell
        self.degree = mesh_degree(min(self.radii) + reach, cell)
        self.nodes, to_poles = legendre_rule(self.degree + 1, self.degree)
        self.project = to_poles / (2 * numpy.arange(self.degree + 1) + 1)
        self.at_angles = legvander(mu, self.degree)

    def __call__(self, functions: Sequence[Radial]) -> Array:
        first, *others = functions
        if first.function is None:
            u, weights = numpy.zeros(1), numpy.ones(1)
        else:
            end = min(first.reach, *(r + f.reach for r, f in zip(self.radii, others, strict=True)))
            x, weights = _gauss(24 + math.ceil(6 * end / self.cell))
            u = end * (x + 1) / 2
            weights = 2 * math.pi * end * weights * u**2 * first.function(u)
        product = 2 * numpy.arange(self.degree + 1.0) + 1
        for r, other in zip(self.radii, others, strict=True):
            assert other.function is not None
            distance = numpy.sqrt((u[:, None] - r) ** 2 + 2 * r * u[:, None] * (1 - self.nodes))
            product = product * (other.function(distance) @ self.project)
        return self.at_angles @ (weights @ product)


def mesh_degree(radius: float, cell: float) -> int:
    """The degree beyond which a field on the mesh has no structure on a sphere of this radius."""
    return 16 + math.ceil(3 * math.pi * radius / cell)


def shot_noise_terms(
    triangle: Triangle,
    mu: Array,
    vertices: Sequence[Vertex],
    Y: Sequence[RadialPairs | None],
    triple: Array,
    domain: Domain,
) -> Array:
    """The shot-noise terms of a triangle, by this module's formula, as [sample, mu].

    `Y` holds Y(r) for each side, or None if its vertices share no object. `triple` is t in each
    sample.
    """
    V, kernels = domain.volume, [vertex.kernel for vertex in vertices]
    filters, sides = triangle.filters, triangle.sides(mu)
    overlap = _Overlaps(triangle, mu, max(each.reach for each in kernels), domain.cell.min())
    total = numpy.outer(triple, V**2 * overlap(kernels))

    for (i, j), side, pairs in zip(SIDES, sides, Y, strict=True):
        other = 3 - i - j
        if pairs is None or side.min() > kernels[i].reach + kernels[j].reach:
            continue

        def around(pair: Sequence[Radial], third: Radial, other: int = other) -> Array:
            return overlap([third if n == other else pair[n] for n in range(3)])

        neighbors, shared = Radial(pairs.whole_profile(filters[other])), around(kernels, ONE)
        total += V * around(kernels, neighbors)
        # A region's part needs less precision: the object is put at one vertex or at the other.
        for at in (i, j) if pairs.parts else ():
            to_other = sides[at + other - 1]
            total[1:] -= V * shared * pairs.by_region((filters[at], filters[other]), to_other) / 2

        # Both counts vary with the object's place in its cell, so the mean of their product exceeds
        # the product of their means. Its total is known; it is placed where both have an edge.
        if vertices[i].stencil is not None and vertices[j].stencil is not None:
            excess = vertices[i].shot_noise_with(vertices[j])(side) - shared
            edges = [vertex.edge for vertex in vertices]
            at_edges = around(edges, neighbors) + triple[0] * V * around(edges, kernels[other])
            total += V * excess * at_edges / (around(edges, ONE).clip(0) + 1e-4)
    return total


def _convolve(a: Any, b: Any) -> Array:
    """The stencil that applies two stencils in turn."""
    whole = fftconvolve(*(numpy.pad(s, [(n - 1, 0) for n in s.shape], "reflect") for s in (a, b)))
    return whole[tuple(slice(n // 2, None) for n in whole.shape)]
