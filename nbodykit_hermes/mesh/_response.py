"""The mean of what a mesh measures, for a field whose correlation function is xi.

The lattice correlation is c(l) = the integral of xi(x) A(x / h - l) d^3x / h^3, and goes through
the same integral as a measured one. That is done as it stands for the core of xi. Farther out xi is
smooth over a cell and has no aliases, so the two steps just multiply its spectrum by A(k)^2.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy
from scipy.integrate import lebedev_rule
from scipy.special import ndtr

from ..theory._hankel import Power
from ..windows._base import Array
from ..windows._table import RadialFunction
from ._basis import Basis
from ._fine import FineLattice
from ._radial import stencil_spectrum

# The radius and the rms width, in cells, of the smooth edges of two nested parts of xi; and the
# refinement of the lattice on which each is integrated. The inner one holds the cusp.
CUSP, CORE = (1.75, 0.3, 32), (10.0, 1.2, 4)


def measured_power(power: Power, cell: Array, basis: Basis) -> Power:
    """The spectrum whose windowed transforms are the mean measurements in cells of these sides."""
    xi = power.below(CUSP[2] * math.pi / cell.min()).transform()
    remainder, parts = xi.values, []
    for (radius, width, refinement), side in ((CUSP, cell.min()), (CORE, cell.max())):
        part = remainder * ndtr((radius - xi.s / side) / width)
        remainder = remainder - part
        points = max(refinement, 8 if basis.support == 1 else 0)  # db1's A has a kink
        fine = FineLattice(cell, basis, (radius + 5 * width) * side, points)
        radii = numpy.arange(0, fine.radius, fine.bin / 4)
        values = RadialFunction(xi.s, part).spline()(radii)
        parts.append(fine.project(radii, values) * (fine.steps / cell).prod())

    cusp, lags = parts
    lags[tuple(slice(size) for size in cusp.shape)] += cusp
    core = stencil_spectrum(lags * cell.prod(), cell, basis).profile()
    end = ((numpy.array(lags.shape) + basis.support) * cell).max()
    inner = power.of(core(xi.s) * (xi.s < end))
    return Power(
        power.scale, inner.values + smoothed_power(power.of(remainder), cell, basis).values
    )


def smoothed_power(power: Power, cell: Array, basis: Basis) -> Power:
    """The same without aliases, which matter within three cells."""
    return power.times(numpy.interp(power.k, *_mean_response(tuple(cell), basis), right=0))


@lru_cache(8)
def _mean_response(cell: tuple[float, ...], basis: Basis) -> tuple[Array, Array]:
    """Wavenumbers k, and the mean of A(k)^2 over directions."""
    x = numpy.arange(-32 * basis.support, 32 * basis.support + 1) / 32
    phases = numpy.linspace(0, 2 * math.pi, 1025)
    along_axis = (numpy.cos(phases[:, None] * x) @ basis.autocorrelation(x) / 32) ** 2
    directions, weights = lebedev_rule(23)
    k = phases / min(cell)
    factors = numpy.interp(abs(k[:, None, None] * directions.T * cell), phases, along_axis, right=0)
    return k, factors.prod(axis=2) @ weights / weights.sum()
