"""The filtered tree-level three-point function, averaged over orientations of the triangle.

It is an integral over positions. With the second-order field at vertex a, and x and y the vectors
from u to the other two vertices, the part of that vertex in real space is

    zeta_a = int W_a(u - x_a) [c0 f0 g0 - c1 (f+ g- + f- g+) P_1(mu) + c2 f2 g2 P_2(mu)] d^3u

where mu is the cosine between x and y. f0 and f2 are the j_0 and j_2 transforms of P(k) times the
filter at the end of x; f+ and f- are those with k j_1 and j_1 / k; and g is the same for y. Gravity
alone has c = (34/21, 1, 8/21). In redshift space the series goes on to P_4, with coefficients from
`_couplings`, and `_nonlocal` adds the one term of the bispectrum that is not of this form.
"""

from __future__ import annotations

import math
from functools import cache

import numpy
from scipy.special import eval_legendre, roots_legendre

from ..windows._base import Array
from ..windows._filters import Filter, joint_blur, joint_reach
from ..windows._table import RadialFunction
from ..windows._triangle import SIDES, Triangle
from . import _nonlocal
from ._couplings import products
from ._hankel import Power
from ._kernel import MONOMIALS
from ._sampling import PowerFunction

NODES = 12, 48  # the fewest and the most Gauss nodes along each axis of the integral over a filter
#: The Hankel transforms of P(k) that zeta needs, each as (order of j, power of k). Real space needs
#: the first four.
TRANSFORMS = (0, 0), (1, 1), (1, -1), (2, 0), (3, 1), (3, -1), (4, 0)


class TreeLevel:
    """The templates of zeta, and zeta_H of the matter, for one pair of sides and its filters.

    Unless `redshift_space` is set, the templates that are multiplied by a power of f are zero.
    """

    def __init__(self, power: PowerFunction, triangle: Triangle, redshift_space: bool) -> None:
        self.triangle, filters = triangle, triangle.filters
        shortest = min(
            max(side.min(), 3 * joint_blur([filters[a], filters[b]]))
            for (a, b), side in zip(SIDES, triangle.sides(numpy.cos(triangle.theta)), strict=True)
        )
        longest = triangle.r12 + triangle.r13 + joint_reach(filters)
        self._power = Power.tabulate(power, shortest, longest)
        self._redshift_space = redshift_space
        self._orders = TRANSFORMS if redshift_space else TRANSFORMS[:4]
        self._coefficients = _coefficients(redshift_space)[: len(self._orders)]
        self._transforms, self._even = {}, {}
        for filter in set(filters):
            parts = [self._power.filtered([filter]).transform(*each) for each in self._orders]
            s, values = parts[0].s, numpy.stack([part.values for part in parts], axis=1)
            self._transforms[filter] = RadialFunction(s, values).spline()
            if redshift_space:
                even = [TRANSFORMS.index((ell, 0)) for ell in _nonlocal.ORDERS]
                self._even[filter] = RadialFunction(s, values[:, even]).spline()

    def hierarchical(self, mu: Array) -> Array:
        """zeta_H = xi_12 xi_13 + xi_12 xi_23 + xi_13 xi_23 of the matter, at each cos(theta)."""
        return self.triangle.hierarchical(
            mu, lambda ends: self._power.filtered(ends).transform().spline()
        )

    def templates(self, mu: Array) -> Array:
        """The factor of each monomial of the bias in zeta, as an array [monomial, cos(theta)]."""
        r12, r13, r23 = self.triangle.sides(mu)
        opposite, filters = (r23, r13, r12), self.triangle.filters
        total = numpy.zeros((len(mu), len(MONOMIALS)))
        for a in range(3):
            # The vertex with the sharper filter goes first: the integral's axis points at it.
            b, c = sorted({0, 1, 2} - {a}, key=lambda vertex: joint_blur([filters[vertex]]))
            sides = zip(opposite[c], opposite[b], opposite[a], strict=True)
            total += [self._vertex(filters[a], filters[b], filters[c], *each) for each in sides]
        return total.T

    def _vertex(
        self, a: Filter | None, b: Filter | None, c: Filter | None, ab: float, ac: float, bc: float
    ) -> Array:
        """The templates of zeta_a, for the filters a, b and c at vertices with these distances.

        Vertex a is at the origin, b is on the z axis, and c is in the plane y = 0.
        """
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
        f, g = weights[..., None] * self._transforms[b](x), self._transforms[c](y)
        legendre = {ell: eval_legendre(ell, mu) for ell in dict(self._orders)}
        integrals = [
            (f[..., i] * g[..., TRANSFORMS.index((ell, -n))] * legendre[ell]).sum()
            for i, (ell, n) in enumerate(self._orders)
        ]
        total = integrals @ self._coefficients
        if self._redshift_space:
            total += _nonlocal.templates(a, self._even[b], self._even[c], ab, c_x, c_z)
        return total


@cache
def _coefficients(redshift_space: bool) -> Array:
    """The factor of f_l^n g_l^-n P_l(mu) in each template, as an array [transform, monomial]."""
    rows = numpy.array([products((ell, ell, 0), n) for ell, n in TRANSFORMS])
    return rows * [redshift_space or not powers[-1] for powers in MONOMIALS]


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
