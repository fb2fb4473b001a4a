"""The angle between the two sides of a triangle: values at some angles, and multipoles."""

from __future__ import annotations

from collections.abc import Callable

import numpy
from numpy.polynomial.legendre import legvander

from ..windows._base import Array
from ..windows._triangle import legendre_rule

COUPLED = 6  # a survey's edges mix each multipole with about so many above it


class Angles:
    """The cosines of the angles asked for, followed by nodes from which the multipoles come.

    With `as_multipoles`, a function of the angle is held as its Legendre coefficients, as the mesh
    and the exact sums give them. Monte Carlo sums hold its values at all of `mu`. `degree` is the
    Legendre degree that resolves the filters.
    """

    def __init__(
        self, theta: Array, lmax: int, degree: int, as_multipoles: bool, masked: bool
    ) -> None:
        self.ell = numpy.arange(lmax + 1)
        if as_multipoles and masked:
            lmax = max(lmax, min(lmax + COUPLED, degree))
        #: The highest multipole of the sums, which may be above the last `ell` of the results.
        self.lmax, self.as_multipoles, self._count = lmax, as_multipoles, len(theta)
        self.degree = degree
        count = 2 * lmax + 8 if as_multipoles else (lmax + max(lmax, degree)) // 2 + 2
        nodes, self._to_poles = legendre_rule(count, lmax)
        self.mu = numpy.append(numpy.cos(theta), nodes)
        self.size = lmax + 1 if as_multipoles else len(self.mu)

    def of(self, function: Callable[[Array], Array], degree: int) -> Array:
        """A function of mu in the form that is held: its multipoles, or its values at all of `mu`.

        The function must have no structure beyond the Legendre `degree`.
        """
        if not self.as_multipoles:
            return function(self.mu)
        nodes, to_poles = legendre_rule(self.lmax + degree, self.lmax)
        return function(nodes) @ to_poles

    def values(self, held: Array) -> Array:
        """The values at all of `mu` of a function that is `held` as `of` returns it."""
        return held @ legvander(self.mu, self.lmax).T if self.as_multipoles else held

    def split(self, values: Array) -> tuple[Array, Array]:
        """Split values at all of `mu` into those at the angles asked for, and the multipoles."""
        at_angles, at_nodes = numpy.split(values, [self._count], axis=-1)
        poles = at_nodes @ self._to_poles[:, self.ell]
        if self.lmax > self.ell[-1]:
            series = poles @ legvander(self.mu[: self._count], self.ell[-1]).T
            at_angles = numpy.where(numpy.isnan(series), at_angles, series)
        return at_angles, poles
