"""The estimator zeta = (D - R)^3 / R^3 of Szapudi and Szalay 1998 (ApJ 494, L41), and zeta_H.

In a periodic box without randoms, R is the uniform density and R^3 is 1. A *sample* is the whole
catalog, or what is left without one of the jackknife's regions.

zeta is equation 54 of Yue et al. 2024, and Q = zeta / zeta_H is their equation 57.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy

from .._checks import warn
from ..catalog._tracer import Tracer, mean_product, normalization, shot_noise
from ..harmonics._sampling import Sampled
from ..pairs._counts import Filters, RadialCounts
from ..triplets._counts import Configuration, TripletCounts
from ..windows._base import Array
from ..windows._filters import joint_blur, joint_fourier
from ..windows._triangle import SIDES, Triangle
from ._edges import NO_RANDOM_PAIRS
from ._two_point import RadialXi, densities, volumes

# Under this share of its peak over the angles, R^3 is mostly the ringing of its Legendre series.
NO_RANDOM_TRIPLETS = 0.01
# The largest share of a jackknife's variance that may leak in from the pairs without a warning. In
# Thomas processes, the errors are then 1.3 times the true scatter.
MOST_LEAKED = 1 / 3
CLEAR = 3  # standard deviations from zero, beyond which zeta_H is fit to divide by
WAVES = numpy.geomspace(1e-3, 30, 96)  # wavenumbers, times the rms of the filters

Xi = Callable[[Filters, Array], Array]  # as `RadialXi` is called


def on_sides(xi: Sequence[Xi], triangle: Triangle, mu: Array) -> list[Array]:
    """xi_12, xi_13 and xi_23, each with the filters of its two vertices, as [sample, mu]."""
    return [
        each((triangle.filters[a], triangle.filters[b]), r if a else r[:1]) + numpy.zeros(len(mu))
        for each, (a, b), r in zip(xi, SIDES, triangle.sides(mu), strict=True)
    ]


def hierarchical(configuration: Configuration, xi: Sequence[Xi]) -> Array:
    """zeta_H = xi_12 xi_13 + xi_12 xi_23 + xi_13 xi_23, as [sample, r12, r13, theta]."""

    def of_triangle(triangle: Triangle) -> Array:
        xi12, xi13, xi23 = on_sides(xi, triangle, numpy.cos(triangle.theta))
        return xi12 * xi13 + xi12 * xi23 + xi13 * xi23

    return configuration.triangles.stack(of_triangle)


class TwoPointTerms:
    """xi on the three sides of the triangles, and the denominator zeta_H of Q = zeta / zeta_H."""

    def __init__(
        self, configuration: Configuration, pairs: list[RadialCounts], volume: float
    ) -> None:
        self._configuration, self._volume = configuration, volume
        sides = zip(pairs, configuration.sides, strict=True)
        self.xi = [RadialXi.of(counts, *pair, configuration.regions) for counts, pair in sides]

    @cached_property
    def zeta_H(self) -> Array:
        """zeta_H = xi_12 xi_13 + xi_12 xi_23 + xi_13 xi_23, as [sample, r12, r13, theta]."""
        return hierarchical(self._configuration, self.xi)

    @cached_property
    def variance(self) -> Array:
        """The variance that shot noise gives to zeta_H, as [r12, r13, theta]."""

        def of_triangle(triangle: Triangle) -> Array:
            mu = numpy.cos(triangle.theta)
            xi = numpy.array(on_sides(self.xi, triangle, mu))[:, 0]
            sides = enumerate(triangle.sides(mu))
            noise = numpy.array([self._variance_of_xi(triangle, side, r) for side, r in sides])
            return (noise * ((xi.sum(axis=0) - xi) ** 2 + numpy.roll(noise, 1, axis=0))).sum(axis=0)

        return self._configuration.triangles.stack(of_triangle)

    @property
    def lost(self) -> Any:
        """Where zeta_H is within its shot noise of zero."""
        return self.zeta_H[0] ** 2 <= CLEAR**2 * self.variance

    def warn_if_lost(self) -> None:
        """Warn where Q means nothing."""
        if (lost := self.lost).any():
            (i, j, angle), triangles = numpy.argwhere(lost)[0], self._configuration.triangles
            warn(
                f"zeta_H is within {CLEAR} sigma of zero, by shot noise alone, for {lost.sum()} of "
                f"the {lost.size} triangles, such as r12={triangles.seconds[i].r:g}, r13="
                f"{triangles.thirds[j].r:g}, theta={triangles.theta[angle]:.3g}. Q means nothing "
                "there; use zeta, which is not affected, or shorter sides or wider filters."
            )

    def _variance_of_xi(self, triangle: Triangle, side: int, r: Array) -> Array:
        """The variance that shot noise gives to xi on one side of a triangle, at lengths `r`.

        It is V times the sums of (m / W)^2 of both tracers times the integral of the filtered
        shell's square: twice that for one catalog, and over R^2 in a survey.
        """
        (a, b), filters = (
            self._configuration.sides[side],
            [triangle.filters[n] for n in SIDES[side]],
        )
        k = WAVES / joint_blur(filters)
        shell = 1 / numpy.sqrt(1 + 4 * numpy.outer(r, k) ** 4)  # j_0^2, less its oscillation
        integral = shell @ (k**3 * joint_fourier(filters, k) ** 2) * math.log(k[1] / k[0])
        expected = self.xi[side].counts.expected
        share = expected.whole_profile(*filters)(r).clip(NO_RANDOM_PAIRS) if expected else 1
        squares = (2 if a.data is b.data else 1) * shot_noise(a, a) * shot_noise(b, b)
        return self._volume * squares * integral / (2 * math.pi**2) / share


class Zeta(NamedTuple):
    """zeta, and (D - R)^3 and R^3 of the whole catalog, all over [r12, r13, mu]."""

    values: Sampled
    excess: Array
    expected: Array


def szapudi_szalay(configuration: Configuration, counts: TripletCounts, xi: Sequence[Xi]) -> Zeta:
    """zeta in each sample, at all the cosines of the configuration's `Angles`."""
    tracers, regions, values = (
        configuration.tracers,
        configuration.regions,
        configuration.angles.values,
    )
    N, R, box = counts.excess, counts.expected, volumes(tracers[0], regions)
    expected = _where_filled(values(R.samples)) if R else box[:, None, None, None]
    ratio = values(N.samples) / expected
    deviations = values(N.deviations) - (ratio[0] * values(R.deviations) if R else 0)
    scale, factors, constant = (
        (1.0, numpy.zeros(3), 0.0) if counts.by_term else _normalization_correction(tracers)
    )

    # A sample has a mean density of its own, about which its contrasts are to be taken.
    shifts = [numpy.append(0, regions.shift_without(each) if regions else []) for each in tracers]
    weights = factors[:, None] - numpy.array(shifts[::-1])

    def pair_terms(triangle: Triangle, mu: Array) -> Array:
        sides = numpy.nan_to_num(on_sides(xi, triangle, mu))
        return numpy.einsum("ps,psm->sm", weights, sides) + constant

    zeta = scale * ratio
    if weights.any() or constant:
        zeta += values(configuration.stack(pair_terms))
    zeta /= numpy.prod([densities(each, regions) for each in tracers], axis=0)[:, None, None, None]
    running = N.running
    if running is not None:
        so_far = expected[0] + (R.running if R else 0)
        running = scale * ((N.samples[0] + running) / so_far - ratio[0])
    sampled = Sampled(zeta, scale * deviations / expected[0], running)
    return Zeta(sampled, values(N.samples[0]), expected[0])


def _normalization_correction(tracers: Sequence[Tracer]) -> tuple[float, Array, float]:
    """The (s, c, k) in zeta = s (D - R)^3 / R^3 + c . (xi_12, xi_13, xi_23) + k, on a mesh.

    Each term of (D - R)^3 is to be divided by the weight of its own distinct triplets, but a mesh
    gives only their sum. So that sum is scaled by the weight of DDD, and the other seven terms,
    which follow from xi and the mean densities, are corrected to their own weights.
    """
    factors, constant, share = numpy.zeros(3), 0.0, normalization(each.data for each in tracers)
    for uniform in list(itertools.product([False, True], repeat=3))[1:]:
        catalogs = [
            each.subtracted if u else each.data for each, u in zip(tracers, uniform, strict=True)
        ]
        factor = (-1) ** sum(uniform) * (1 - normalization(catalogs) / share)
        if sum(uniform) > 1:
            constant += factor * math.prod(each.mean for each in tracers)
        else:
            c = uniform.index(True)
            factors[2 - c] = factor * tracers[c].mean
            constant += factors[2 - c] * mean_product(*(tracers[n] for n in SIDES[2 - c]))
    return normalization(each.randoms for each in tracers) / share, factors, constant


def check_jackknife(
    configuration: Configuration, counts: TripletCounts, xi: Sequence[Xi], zeta: Zeta
) -> None:
    """Warn if the jackknife's samples scatter by much more than zeta does.

    Without randoms, a region's triplets go by their first vertex, but the pairs that are taken from
    them by one of the other two. Near its faces the two disagree, and the pairs' scatter leaks in.
    """
    regions, first = configuration.regions, configuration.tracers[0]
    if not regions or counts.primaries != "objects" or first.subtracted:
        return
    side = numpy.cbrt(regions.domain.volume / len(regions))

    def stray(triangle: Triangle, mu: Array) -> Array:
        r = triangle.r13 if configuration.from_third else triangle.r12
        outside = 1 - max(1 - r / (2 * side), 0) ** 3
        return math.sqrt(outside) * first.mean * on_sides(xi, triangle, mu)[2][1:]

    leaked = configuration.angles.values(configuration.stack(stray)).var(0)
    if count := ((leaked > MOST_LEAKED * zeta.values.samples[1:].var(0)).mean(axis=-1) > 0.5).sum():
        warn(
            f"jackknife regions of side {side:.3g} overstate the errors of zeta and Q, by 1.3 "
            f"to 3 times or more, for {count} pair(s) of sides; pass uniform randoms, or use "
            "an Ensemble"
        )


def _where_filled(R: Array) -> Array:
    """The triplets of randoms R^3, with NaN, and a warning, where there are next to none."""
    # R^3 is never negative, so its lowest value measures the ringing too.
    least = numpy.maximum(NO_RANDOM_TRIPLETS * R[0], -3 * R[0]).max(axis=-1, keepdims=True)
    empty = ~(numpy.maximum(least, NO_RANDOM_PAIRS * max(R[0].max(), 1)) < R)
    if count := empty[0].any(axis=-1).sum():
        warn(
            f"at some angles, {count} pair(s) of sides hold no triplets of randoms; zeta is NaN "
            "there, and so are their multipoles. Use more randoms, wider filters or shorter sides."
        )
    return numpy.where(empty, numpy.nan, R)
