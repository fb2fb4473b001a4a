"""The filtered tree-level three-point function, as an integral in real space.

With the second-order field at vertex a, and x and y the vectors from u to the other two vertices,

    zeta_a = int W_a(u - x_a) [c0 f0 g0 - c1 (f+ g- + f- g+) P_1(mu) + c2 f2 g2 P_2(mu)] d^3u

where mu is the cosine between x and y. f0 and f2 are the j_0 and j_2 transforms of P(k) times the
filter at the end of x; f+ and f- are those with k j_1 and j_1 / k; and g is the same for y. Gravity
alone has c = (34/21, 1, 8/21).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy
from scipy.special import roots_legendre

from ..windows._base import Array
from ..windows._filters import Filter, joint_blur, joint_reach
from ..windows._table import RadialFunction
from ..windows._triangle import SIDES, Triangle
from ._hankel import Power
from ._sampling import PowerFunction

Transforms = Callable[[Array], Array]  # f0, f+, f- and f2, along a new last axis
NODES = 12, 48  # the fewest and the most along each axis of the integral over a filter


class TreeLevel:
    """zeta and zeta_H of a tracer with delta = b1 d + b2 d^2 / 2 + bs2 s^2 / 2, then filtered."""

    def __init__(
        self, power: PowerFunction, triangle: Triangle, b1: float, b2: float, bs2: float
    ) -> None:
        self.triangle, filters = triangle, triangle.filters
        shortest = min(
            max(side.min(), 3 * joint_blur([filters[a], filters[b]]))
            for (a, b), side in zip(SIDES, triangle.sides(numpy.cos(triangle.theta)), strict=True)
        )
        longest = triangle.r12 + triangle.r13 + joint_reach(filters)
        self._power = Power.tabulate(power, shortest, longest).times(b1**2)
        # Each term has two spectra, and the whole is b1^2 times the second-order bias.
        self._terms = numpy.array([34 / 21 * b1 + b2, -b1, 8 / 21 * b1 + 2 / 3 * bs2]) / b1**2
        self._transforms = {each: self._transforms_of(each) for each in set(filters)}

    def _transforms_of(self, filter: Filter | None) -> Transforms:
        power = self._power.filtered([filter])
        parts = [power.transform(ell, n) for ell, n in ((0, 0), (1, 1), (1, -1), (2, 0))]
        return RadialFunction(parts[0].s, numpy.stack([f.values for f in parts], axis=1)).spline()

    def hierarchical(self, mu: Array) -> Array:
        """zeta_H at each mu = cos(theta)."""
        return self.triangle.hierarchical(
            mu, lambda ends: self._power.filtered(ends).transform().spline()
        )

    def zeta(self, mu: Array) -> Array:
        """zeta at each mu = cos(theta)."""
        r12, r13, r23 = self.triangle.sides(mu)
        opposite, filters = (r23, r13, r12), self.triangle.filters
        total = numpy.zeros(len(mu))
        for a in range(3):
            # The vertex with the sharper filter goes first: the integral's axis points at it.
            b, c = sorted({0, 1, 2} - {a}, key=lambda vertex: joint_blur([filters[vertex]]))
            sides = zip(opposite[c], opposite[b], opposite[a], strict=True)
            total += [self._vertex(filters[a], filters[b], filters[c], *each) for each in sides]
        return total

    def _vertex(
        self, a: Filter | None, b: Filter | None, c: Filter | None, ab: float, ac: float, bc: float
    ) -> float:
        """zeta_a, with vertex a at the origin, b on the z axis, and c in the plane y = 0."""
        ab = max(ab, 1e-6 * bc)
        c_z = numpy.clip((ab**2 + ac**2 - bc**2) / (2 * ab), -ac, ac)
        c_x = math.sqrt(ac**2 - c_z**2)
        x, z, across, u_x, weights = numpy.array([[ab], [0], [0], [0], [1.0]])
        if a is not None:
            # The integrand varies over the distance to the other vertices, or over their filters.
            smooth = min(max(ab - a._radius, joint_blur([b])), max(ac - a._radius, joint_blur([c])))
            count = int(numpy.clip(4 * a.reach / max(smooth, 1e-3 * a.r), *NODES))
            x, z, across, weights = _bipolar_rule(a, ab, count)
            u_x = across * numpy.cos((numpy.arange(count) + 0.5) * math.pi / count)
            weights = weights / count
        y = numpy.sqrt(abs(across**2 + c_x**2 - 2 * c_x * u_x + (c_z - z) ** 2))
        mu = ((x**2 + y**2 - bc**2) / numpy.maximum(2 * x * y, 1e-300)).clip(-1, 1)
        f0, f_up, f_down, f2 = numpy.moveaxis(self._transforms[b](x), -1, 0)
        g0, g_up, g_down, g2 = numpy.moveaxis(self._transforms[c](y), -1, 0)
        terms = f0 * g0, (f_up * g_down + f_down * g_up) * mu, f2 * g2 * (1.5 * mu**2 - 0.5)
        return float(self._terms @ [(weights * term).sum() for term in terms])


def _bipolar_rule(filter: Filter, distance: float, count: int) -> tuple[Array, Array, Array, Array]:
    """Rings about the z axis that integrate over a filter at the origin.

    They are spaced by their distances s from the origin and x from the point z = `distance`. The
    volume element s x ds dx then cancels a singularity at that point. Returns x, z, the radius and
    the weight of each ring.
    """
    nodes, weights = roots_legendre(count)
    ends = numpy.unique([0, min(distance, filter.reach), filter.reach])
    half = numpy.diff(ends)[:, None] / 2
    s, ds = (ends[:-1, None] + half * (1 + nodes)).reshape(-1, 1), (half * weights).reshape(-1, 1)
    near, far = numpy.minimum(s, distance), numpy.maximum(s, distance)
    x = far + near * nodes
    z = (s**2 + distance**2 - x**2) / (2 * distance)
    volume = s * ds * x * near * weights * filter.profile(s)
    rings = x, z, numpy.sqrt(abs(s**2 - z**2)), volume / volume.sum()
    x, z, across, volume = (each.reshape(-1, 1) for each in rings)
    return x, z, across, volume
