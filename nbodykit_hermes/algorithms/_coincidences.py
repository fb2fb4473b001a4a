"""The part of the mean of delta_1 delta_2 delta_3 in which one object sits at several vertices.

With m = Weight * Value, let Y(r) be the correlation of the field of m / W with that of (m / W)^2,
over distinct pairs: xi / N for equal masses. Let b = sum (m / W)^3, V be the volume, and K_a the
kernel of vertex a. The terms are

    V sum over sides ab of the integral of K_a(u - x_a) K_b(u - x_b) Y_c(u - x_c) d^3u
    + b V^2 times the integral of K_1 K_2 K_3  -  2 sum over sides of Y_ab(r_ab)  -  4 b

where the subscripts of Y name the vertices whose filters smooth it. The last two terms, of relative
size 1 / N, arise because the mean density is that of the same objects.

In a sparse catalog these terms can be far larger than zeta. So K is the kernel that the mesh really
applies, not the nominal filter.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy
from numpy.polynomial.legendre import legval, legvander
from scipy.signal import fftconvolve
from scipy.special import roots_legendre

from ..mesh._projection import Projection
from ..mesh._radial import Profile, RadialSpectrum, stencil_spectrum
from ..windows._base import Array
from ..windows._filters import Filter, Gaussian
from ..windows._triangle import SIDES, Triangle


@dataclass(frozen=True, eq=False)
class Radial:
    """A function of the distance from a vertex, zero beyond `reach`. None is a delta function."""

    function: Callable[[Array], Array] | None
    reach: float = math.inf


ONE = Radial(numpy.ones_like)


@dataclass(frozen=True, eq=False)
class Vertex:
    """How much an object counts at a vertex, by its distance and averaged over its place in a cell.

    A vertex that is read from the mesh has a `stencil`, and `edge`, which is large where the count
    depends most on that place.
    """

    kernel: Radial
    stencil: Array | None = None
    edge: Radial = ONE

    @classmethod
    def exact(cls, filter: Filter | None) -> Vertex:
        return cls(Radial(filter.profile, filter.reach) if filter else Radial(None, 0.0))

    @classmethod
    def on_mesh(cls, filter: Filter, stencil: Array, projection: Projection) -> Vertex:
        cell = projection.domain.cell
        reach = ((numpy.array(stencil.shape) + projection.basis.support) * cell).max()
        spectrum = stencil_spectrum(stencil, cell, projection.basis, projection.domain.threads)
        flat = RadialSpectrum(spectrum.k, numpy.ones_like(spectrum.k))
        blurred = flat.profile([filter, Gaussian(0.6 * cell.max())])
        slope = abs(numpy.gradient(blurred.values))
        slope /= math.sqrt(4 * math.pi * blurred.s[1] * ((blurred.s * slope) ** 2).sum())
        edge = Radial(Profile(blurred.s, slope), reach)  # its square integrates to 1
        return cls(Radial(spectrum.profile(), reach), stencil, edge)


class _Overlaps:
    """Integrals over space of three radial functions, one about each vertex, at each angle.

    With u the distance from the first vertex, and U_l(u) half the integral of a function times P_l
    over the sphere of radius u, the Legendre coefficients are (2l + 1) int 4 pi u^2 g U_l U'_l du.
    """

    def __init__(self, triangle: Triangle, mu: Array, reach: float, cell: float) -> None:
        self.radii, self.mu, self.cell = (triangle.r12, triangle.r13), mu, cell
        self.degree = mesh_degree(min(self.radii) + reach, cell)
        self.nodes, weights = roots_legendre(self.degree + 1)
        self.project = legvander(self.nodes, self.degree) * weights[:, None] / 2

    def __call__(self, functions: Sequence[Radial]) -> Array:
        first, *others = functions
        if first.function is None:
            u, weights = numpy.zeros(1), numpy.ones(1)
        else:
            end = min(first.reach, *(r + f.reach for r, f in zip(self.radii, others, strict=True)))
            x, weights = roots_legendre(24 + math.ceil(6 * end / self.cell))
            u = end * (x + 1) / 2
            weights = 2 * math.pi * end * weights * u**2 * first.function(u)
        product = 2 * numpy.arange(self.degree + 1.0) + 1
        for r, other in zip(self.radii, others, strict=True):
            assert other.function is not None
            distance = numpy.sqrt((u[:, None] - r) ** 2 + 2 * r * u[:, None] * (1 - self.nodes))
            product = product * (other.function(distance) @ self.project)
        return legval(self.mu, weights @ product)


def mesh_degree(radius: float, cell: float) -> int:
    """The degree beyond which a field on the mesh has no structure on a sphere of this radius."""
    return 16 + math.ceil(3 * math.pi * radius / cell)


def coincidences(
    triangle: Triangle,
    mu: Array,
    vertices: Sequence[Vertex],
    Y: RadialSpectrum,
    projection: Projection,
) -> Array:
    """The sum of the terms above at each mu = cos(theta)."""
    domain, V, b = projection.domain, projection.domain.volume, projection.totals.m3
    kernels = [vertex.kernel for vertex in vertices]
    overlap = _Overlaps(triangle, mu, max(each.reach for each in kernels), domain.cell.min())
    total = b * V**2 * overlap(kernels) - 4 * b

    for (i, j), side in zip(SIDES, triangle.sides(mu), strict=True):
        other = 3 - i - j

        def around(pair: Sequence[Radial], third: Radial, other: int = other) -> Array:
            return overlap([third if n == other else pair[n] for n in range(3)])

        total -= 2 * Y.profile([triangle.filters[i], triangle.filters[j]])(side)
        if side.min() > kernels[i].reach + kernels[j].reach:
            continue
        neighbors = Radial(Y.profile([triangle.filters[other]]))
        total += V * around(kernels, neighbors)

        # Both counts vary with the object's place in its cell, so the mean of their product exceeds
        # the product of their means. Its total is known; it is placed where both have an edge.
        first, second = vertices[i].stencil, vertices[j].stencil
        if first is not None and second is not None:
            both = _convolve(first, second)
            exact = stencil_spectrum(both, domain.cell, projection.basis, domain.threads).profile()
            excess = exact(side) - around(kernels, ONE)
            edges = [vertex.edge for vertex in vertices]
            at_edges = around(edges, neighbors) + b * V * around(edges, kernels[other])
            total += V * excess * at_edges / (around(edges, ONE).clip(0) + 1e-4)
    return total


def _convolve(a: Array, b: Array) -> Array:
    """The stencil that applies two stencils in turn."""
    whole = fftconvolve(*(numpy.pad(s, [(n - 1, 0) for n in s.shape], "reflect") for s in (a, b)))
    return whole[tuple(slice(n // 2, None) for n in whole.shape)]
