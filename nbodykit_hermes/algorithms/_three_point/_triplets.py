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

from ..._checks import warn
from ...windows._base import Array
from ...windows._filters import joint_blur, joint_fourier
from ...windows._triangle import SIDES, Triangle, Triangles, legendre_rule
from .._ends import End
from .._pairs import NO_RANDOM_PAIRS, Xi
from .._regions import Regions
from .._sampling import Sampled

# Under this share of its peak over the angles, R^3 is mostly the ringing of its Legendre series.
NO_RANDOM_TRIPLETS = 0.01
COUPLED = 6  # a survey's edges mix each multipole with about so many above it
# Of a jackknife's variance; in Thomas processes, the errors are then 1.3 times the true scatter.
MOST_LEAKED = 1 / 3
CLEAR = 3  # standard deviations from zero, beyond which zeta_H is fit to divide by
WAVES = numpy.geomspace(1e-3, 30, 96)  # wavenumbers, times the rms of the filters


class Angles:
    """The cosines of the angles asked for, followed by nodes from which the multipoles come.

    A function of the angle is held as its multipoles if it is `truncated`, and else at all of `mu`.
    `degree` resolves the filters.
    """

    def __init__(self, theta: Array, lmax: int, degree: int, truncated: bool, masked: bool) -> None:
        self.ell = numpy.arange(lmax + 1)
        if truncated and masked:
            lmax = max(lmax, min(lmax + COUPLED, degree))
        #: That of the sums, which may be above the last `ell` of the results.
        self.lmax, self.truncated, self._count = lmax, truncated, len(theta)
        self.degree = degree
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
        at_angles, at_nodes = numpy.split(values, [self._count], axis=-1)
        poles = at_nodes @ self._to_poles[:, self.ell]
        if self.lmax > self.ell[-1]:
            series = poles @ legvander(self.mu[: self._count], self.ell[-1]).T
            at_angles = numpy.where(numpy.isnan(series), at_angles, series)
        return at_angles, poles


class Sums(NamedTuple):
    """(D - R)^3 and R^3 over distinct triplets, as [r12, r13, angle]. Their deviations pair up."""

    excess: Sampled
    expected: Sampled | None = None


class Triplets(ABC):
    """An engine, and the steps from its sums to zeta."""

    #: "objects" or "volume": where the first vertex is put.
    centers: str
    #: (D - R)^3 and R^3 of the whole catalog, as [r12, r13, mu], once `zeta` has measured them.
    excess: Array
    expected: Array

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
        self._from_third = triangles.thirds[-1].r < triangles.seconds[-1].r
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
        if (a, b) == (1, 2) and self._from_third:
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

    def on_sides(self, triangle: Triangle, mu: Array) -> list[Array]:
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
            xi12, xi13, xi23 = self.on_sides(triangle, numpy.cos(triangle.theta))
            return xi12 * xi13 + xi12 * xi23 + xi13 * xi23

        return self.triangles.stack(hierarchical)

    def zeta(self) -> Sampled:
        """As [r12, r13, mu]. Collective."""
        (N, R), values = self.sums(), self.angles.values
        scale, factors, constant = self.normalization()
        expected = _where_filled(values(R.samples)) if R else self.volumes[:, None, None, None]
        ratio = values(N.samples) / expected
        self.excess, self.expected = values(N.samples[0]), expected[0]
        deviations = values(N.deviations) - (ratio[0] * values(R.deviations) if R else 0)

        # A sample has a mean density of its own, about which its contrasts are to be taken.
        regions = self.regions
        shifts = [numpy.append(0, regions.shift_without(e) if regions else []) for e in self.ends]
        weights = factors[:, None] - numpy.array(shifts[::-1])

        def pair_terms(triangle: Triangle, mu: Array) -> Array:
            xi = numpy.nan_to_num(self.on_sides(triangle, mu))
            return numpy.einsum("ps,psm->sm", weights, xi) + constant

        zeta = scale * ratio + (values(self.stack(pair_terms)) if weights.any() or constant else 0)
        zeta /= math.prod(self.densities)[:, None, None, None]  # type: ignore[index]
        running = N.running
        if running is not None:
            so_far = expected[0] + (R.running if R else 0)
            running = scale * ((N.samples[0] + running) / so_far - ratio[0])
        return Sampled(zeta, scale * deviations / expected[0], running)

    def check_jackknife(self, zeta: Sampled) -> None:
        """Warn if the samples scatter by much more than zeta does.

        Without randoms, a region's triplets go by their first vertex, but the pairs that are taken
        from them by one of the other two. Near its faces the two disagree, and the pairs' own
        scatter leaks in.
        """
        if not self.regions or self.centers != "objects" or self.ends[0].randoms:
            return
        side = numpy.cbrt(self.domain.volume / len(self.regions))

        def stray(triangle: Triangle, mu: Array) -> Array:
            r = triangle.r13 if self._from_third else triangle.r12
            outside = 1 - max(1 - r / (2 * side), 0) ** 3
            return math.sqrt(outside) * self.ends[0].mean * self.on_sides(triangle, mu)[2][1:]

        leaked, whole = self.angles.values(self.stack(stray)).var(0), zeta.samples[1:].var(0)
        if count := ((leaked > MOST_LEAKED * whole).mean(axis=-1) > 0.5).sum():
            warn(
                f"jackknife regions of side {side:.3g} overstate the errors of zeta and Q, by 1.3 "
                f"to 3 times or more, for {count} pair(s) of sides; pass uniform randoms, or use "
                "an Ensemble"
            )

    @cached_property
    def zeta_H_variance(self) -> Array:
        """That from shot noise, as [r12, r13, theta]."""

        def variance(triangle: Triangle) -> Array:
            mu = numpy.cos(triangle.theta)
            xi = numpy.array(self.on_sides(triangle, mu))[:, 0]
            sides = zip(SIDES, triangle.sides(mu), strict=True)
            noise = numpy.array([self._shot_variance(triangle, *side, r) for side, r in sides])
            return (noise * ((xi.sum(axis=0) - xi) ** 2 + numpy.roll(noise, 1, axis=0))).sum(axis=0)

        return self.triangles.stack(variance)

    @property
    def zeta_H_is_lost(self) -> Any:
        """Where the denominator of Q is within its shot noise of zero."""
        return self.zeta_H[0] ** 2 <= CLEAR**2 * self.zeta_H_variance

    def check_zeta_H(self) -> None:
        """Warn where Q means nothing."""
        if (lost := self.zeta_H_is_lost).any():
            i, j, angle = numpy.argwhere(lost)[0]
            r12, r13 = self.triangles.seconds[i].r, self.triangles.thirds[j].r
            warn(
                f"zeta_H is within {CLEAR} sigma of zero, by shot noise alone, for {lost.sum()} of "
                f"the {lost.size} triangles, such as r12={r12:g}, r13={r13:g}, theta="
                f"{self.triangles.theta[angle]:.3g}. Q means nothing there; use zeta, which is not "
                "affected, or shorter sides or wider filters."
            )

    def _shot_variance(self, triangle: Triangle, a: int, b: int, r: Array) -> Array:
        """That of xi between two vertices: V times the sums of m^2, and the integral of W^2."""
        ends, filters = (self.ends[a], self.ends[b]), (triangle.filters[a], triangle.filters[b])
        squares = math.prod(
            end.data.totals.m2 + (end.mean**2 * end.randoms.totals.w2 if end.randoms else 0)
            for end in ends
        )
        k = WAVES / joint_blur(filters)
        shell = 1 / numpy.sqrt(1 + 4 * numpy.outer(r, k) ** 4)  # j_0^2, less its oscillation
        integral = shell @ (k**3 * joint_fourier(filters, k) ** 2) * math.log(k[1] / k[0])
        expected = self.xi(a, b).expected
        share = expected.whole_profile(*filters)(r).clip(NO_RANDOM_PAIRS) if expected else 1
        both_ways = 2 if ends[0].data is ends[1].data else 1
        return both_ways * self.domain.volume * squares * integral / (2 * math.pi**2) / share


def _where_filled(R: Array) -> Array:
    """R^3, and NaN where there is next to none."""
    # R^3 is never negative, so its lowest value measures the ringing too.
    least = numpy.maximum(NO_RANDOM_TRIPLETS * R[0], -3 * R[0]).max(axis=-1, keepdims=True)
    empty = ~(numpy.maximum(least, NO_RANDOM_PAIRS * max(R[0].max(), 1)) < R)
    if count := empty[0].any(axis=-1).sum():
        warn(
            f"at some angles, {count} pair(s) of sides hold no triplets of randoms; zeta is NaN "
            "there, and so are their multipoles. Use more randoms, wider filters or shorter sides."
        )
    return numpy.where(empty, numpy.nan, R)
