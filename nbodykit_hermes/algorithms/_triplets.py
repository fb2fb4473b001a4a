"""The estimator (D - R)^3 / R^3 of Szapudi and Szalay, from the sums of either engine.

In a periodic box without randoms, R is the uniform density and R^3 is 1. A *sample* is the whole
catalog, or what is left without one of the jackknife's regions.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy
from numpy.polynomial.legendre import legvander

from .._checks import warn
from ..windows._base import Array
from ..windows._triangle import SIDES, Triangle, Triangles, legendre_rule
from ._ends import End
from ._pairs import NO_RANDOM_PAIRS, Xi
from ._regions import Regions
from ._sampling import Sampled

# Under this share of its peak over the angles, R^3 is mostly the ringing of its Legendre series.
NO_RANDOM_TRIPLETS = 0.01


class Angles:
    """The cosines of the angles asked for, followed by nodes from which the multipoles come.

    A function of the angle is held as its multipoles if it is `truncated`, and else at all of `mu`.
    """

    def __init__(self, theta: Array, lmax: int, degree: int, truncated: bool) -> None:
        self.lmax, self.truncated, self._count = lmax, truncated, len(theta)
        count = 2 * lmax + 8 if truncated else (lmax + max(lmax, degree)) // 2 + 2
        nodes, self._to_poles = legendre_rule(count, lmax)
        self.mu = numpy.append(numpy.cos(theta), nodes)
        self.size = lmax + 1 if truncated else len(self.mu)

    def of(self, function: Callable[[Array], Array], degree: int) -> Array:
        """A function of mu that has no structure beyond this Legendre degree, as it is held."""
        if not self.truncated:
            return function(self.mu)
        nodes, to_poles = legendre_rule(self.lmax + degree, self.lmax)
        return function(nodes) @ to_poles

    def values(self, held: Array) -> Array:
        """At all of `mu`."""
        return held @ legvander(self.mu, self.lmax).T if self.truncated else held

    def split(self, values: Array) -> tuple[Array, Array]:
        """From those, the values at the angles asked for and the multipoles."""
        return values[..., : self._count], values[..., self._count :] @ self._to_poles


class Sums(NamedTuple):
    """(D - R)^3 and R^3 over distinct triplets, as [r12, r13, angle]. Their deviations pair up."""

    excess: Sampled
    expected: Sampled | None = None


class Triplets(ABC):
    """An engine, and the steps from its sums to zeta."""

    #: "objects" or "volume": where the first vertex is put.
    centers: str

    def __init__(
        self,
        ends: Sequence[End],
        triangles: Triangles,
        angles: Angles,
        regions: Regions | None,
        effort: dict[str, Any],
        show_progress: bool,
    ) -> None:
        self.ends, self.triangles, self.angles, self.regions = ends, triangles, angles, regions
        self.effort, self.show_progress = effort, show_progress
        self.domain, self.basis = ends[0].data.domain, ends[0].data.basis
        self._xi: dict[tuple[End, End], Xi] = {}
        #: Each end's mean density in each sample, over that of the whole.
        self.densities = [
            numpy.append(1, regions.density_without(end) if regions else []) for end in ends
        ]
        #: The share of the box in each sample; with randoms, R^3 stands for it.
        self.volumes = numpy.append(1, 1 - regions.volumes if regions else [])
        if ends[0].randoms:
            self.volumes = numpy.ones_like(self.volumes)

    @abstractmethod
    def sums(self) -> Sums:
        """Measure the triplets. Collective."""

    @abstractmethod
    def _correlate(self, a: End, b: End, scale: Array) -> Xi:
        """Measure the pairs, with those of a region starting from `a`. Collective."""

    @abstractmethod
    def degree(self, triangle: Triangle) -> int:
        """The Legendre degree that follows xi(r23)."""

    def normalization(self) -> tuple[float, Array, float]:
        """(s, c, k) for which zeta = s (D - R)^3 / R^3 + c . (xi_12, xi_13, xi_23) + k."""
        return 1.0, numpy.zeros(3), 0.0

    def xi(self, a: int, b: int) -> Xi:
        """That of two vertices. A region's pairs start from the one nearer the first vertex."""
        if (a, b) == (1, 2) and self.triangles.thirds[-1].r < self.triangles.seconds[-1].r:
            a, b = b, a
        key = self.ends[a], self.ends[b]
        if key not in self._xi:
            scale = 1 / (self.densities[a] * self.densities[b] * self.volumes)
            self._xi[key] = self._correlate(*key, scale)
        return self._xi[key]

    def stack(self, function: Callable[[Triangle, Array], Array]) -> Array:
        """A function of the triangle and of mu, held as the sums are."""
        return self.triangles.stack(
            lambda each: self.angles.of(lambda mu: function(each, mu), self.degree(each)),
            symmetric=self.ends[1] is self.ends[2],
        )

    def _on_sides(self, triangle: Triangle, mu: Array) -> list[Array]:
        """xi_12, xi_13 and xi_23, each with the filters of its own ends, as [sample, mu]."""
        return [
            self.xi(a, b)((triangle.filters[a], triangle.filters[b]), r if a else r[:1])
            + numpy.zeros(len(mu))
            for (a, b), r in zip(SIDES, triangle.sides(mu), strict=True)
        ]

    @cached_property
    def zeta_H(self) -> Array:
        """As [sample, r12, r13, theta]."""

        def hierarchical(triangle: Triangle) -> Array:
            xi12, xi13, xi23 = self._on_sides(triangle, numpy.cos(triangle.theta))
            return xi12 * xi13 + xi12 * xi23 + xi13 * xi23

        return self.triangles.stack(hierarchical)

    def zeta(self) -> Sampled:
        """As [r12, r13, mu]. Collective."""
        (N, R), values = self.sums(), self.angles.values
        scale, factors, constant = self.normalization()
        expected = _where_filled(values(R.samples)) if R else self.volumes[:, None, None, None]
        ratio = values(N.samples) / expected
        deviations = values(N.deviations) - (ratio[0] * values(R.deviations) if R else 0)

        # A sample has a mean density of its own, about which its contrasts are to be taken.
        shifts = [(d - 1) * end.mean for d, end in zip(self.densities, self.ends, strict=True)]
        weights = factors[:, None] - numpy.array(shifts[::-1])

        def pair_terms(triangle: Triangle, mu: Array) -> Array:
            xi = numpy.nan_to_num(self._on_sides(triangle, mu))
            return numpy.einsum("ps,psm->sm", weights, xi) + constant

        zeta = scale * ratio + (values(self.stack(pair_terms)) if weights.any() or constant else 0)
        zeta /= math.prod(self.densities)[:, None, None, None]  # type: ignore[index]
        turned = None if N.by_rotation is None else scale * N.by_rotation / expected[0]
        return Sampled(zeta, scale * deviations / expected[0], turned)


def _where_filled(R: Array) -> Array:
    """R^3, and NaN where there is next to none."""
    least = NO_RANDOM_TRIPLETS * R[0].max(axis=-1, keepdims=True)
    empty = ~(numpy.maximum(least, NO_RANDOM_PAIRS * max(R[0].max(), 1)) < R)
    if count := empty[0].any(axis=-1).sum():
        warn(
            f"at some angles, {count} pair(s) of sides hold no triplets of randoms; zeta is NaN "
            "there, and so are their multipoles. Use more randoms, wider filters or shorter sides."
        )
    return numpy.where(empty, numpy.nan, R)
