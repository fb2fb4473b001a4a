"""Functions of one separation, as tables."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy
from scipy.interpolate import CubicSpline

from ._base import Array


def separations(step: float, end: float) -> Array:
    """A grid with this step that reaches `end`, and turns geometric toward zero."""
    linear = step * numpy.arange(9, max(math.ceil(end / step), 9) + 2)
    return numpy.append(step * numpy.geomspace(1e-4, 8, 100), linear)


@dataclass(frozen=True, eq=False)
class RadialFunction:
    """Values at the positive separations `s`, along their first axis."""

    s: Array
    values: Array

    def spline(self) -> Callable[[Array], Array]:
        """The function at any separation; it is constant inside the first."""
        spline = CubicSpline(numpy.log(self.s), self.values)
        return lambda s: spline(numpy.log(numpy.maximum(s, self.s[0])))

    def in_shells(self, edges: Array, dimension: int = 3) -> Array:
        """The mean between successive `edges`, as an array [..., shell, column of the values].

        The shells are those of a space of this dimension: balls, disks or intervals.
        """
        values = self.values.reshape(len(self.s), -1)
        terms = numpy.column_stack([values, numpy.ones_like(self.s)]) * self.s[:, None] ** dimension
        integral = CubicSpline(numpy.log(self.s), terms).antiderivative()
        sums = numpy.diff(integral(numpy.log(numpy.maximum(edges, self.s[0]))), axis=-2)
        thin = (numpy.diff(edges) <= 1e-5 * edges[..., 1:] + 100 * self.s[0])[..., None]
        points = RadialFunction(self.s, values).spline()((edges[..., 1:] + edges[..., :-1]) / 2)
        return numpy.where(thin, points, sums[..., :-1] / numpy.where(thin, 1, sums[..., -1:]))
