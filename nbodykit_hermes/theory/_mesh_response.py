"""The mean of what a mesh measures, for a field whose correlation function is xi.

Let h be the cell size and A the autocorrelation of the scaling function. The mean correlation of
the mesh's coefficients at the lag l is c(l) = the integral of xi(x) A(x / h - l) d^3x / h^3, and a
measurement interpolates c(l) with A. Both steps are carried out for xi within about ten cells.
Farther out xi is smooth over a cell and has no aliases, so they just multiply P(k) by A(k)^2.
"""

from __future__ import annotations

import math

import numpy
from scipy.special import ndtr

from ..mesh._basis import Basis
from ..mesh._fine import FineLattice
from ..mesh._radial import stencil_spectrum
from ..windows._base import Array
from ..windows._table import RadialFunction
from ._hankel import Power

# xi is split into its central cusp, the core around that, and the rest. Each tuple holds the radius
# at which a part ends and the rms width of that edge, both in cells, and then the number of points
# per cell of the lattice on which the part is integrated.
CUSP, CORE = (1.75, 0.3, 32), (10.0, 1.2, 4)


def measured_power(power: Power, cell: Array, basis: Basis) -> Power:
    """The spectrum of the mean xi that a mesh measures, for a field with the spectrum `power`.

    `cell` holds the three sides of a mesh cell. Aliases are included.
    """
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
    """`power` times the mesh's response A(k)^2, averaged over directions.

    Unlike `measured_power`, this leaves out the aliases, which matter within three cells.
    """
    return power.times(basis.mean_response(power.k, cell))
