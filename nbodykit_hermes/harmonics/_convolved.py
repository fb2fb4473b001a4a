"""Harmonics in radial bins from the mesh, at a cost that does not depend on the neighbors.

    a_lm(x) = the integral of W(r) Y_lm(direction of r) (1 + delta)(x + r) d^3r

is a convolution, so it takes one FFT for each bin and harmonic, and is then read at the primaries.
In the basis of the scaling functions, its stencil is W Y_lm smoothed by their autocorrelation A
(equation 33 of Yue et al. 2024). Here A is averaged over directions. The stencil then keeps the
form R_l(r) Y_lm, with a radial function that one Hankel transform gives.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy
from scipy.special import spherical_jn

from .._parallel import threaded
from ..catalog._catalog import Catalog
from ..catalog._tracer import Density
from ..kernels._harmonics import times_harmonic
from ..mesh._basis import Basis
from ..mesh._fields import Fields
from ..mesh._reader import FieldReader
from ..windows._base import Array, Ints, Window
from ..windows._nodes import Nodes
from ._poles import column_of

TAIL = 4  # cells beyond a bin, at which its stencil is cut off
STEPS = 32  # in a cell, at which the radial functions are tabulated
PIECE = 1 << 16  # primaries that a thread reads at once


def smoothing(basis: Basis, cell: Array, k: Array) -> Array:
    """The transform of A, averaged over directions, and brought to zero where images begin."""
    ramp = ((k * cell.max() / math.pi - 1.3) / 0.7).clip(0, 1)
    return basis.mean_response(k, cell, 1) * numpy.cos(math.pi / 2 * ramp) ** 2 * (ramp < 1)


class ConvolvedHarmonics:
    """Expands catalogs in the bins of a window, one harmonic at a time. It is collective.

    `mesh_bins` marks the bins that are read from the mesh. Their stencils are zero within half a
    cell of the origin, so that a primary does not count itself.
    """

    def __init__(
        self, fields: Fields, window: Window, mesh_bins: Any, lmax: int, nodes: Nodes
    ) -> None:
        self.fields, self._mesh_bins, self._nodes = fields, mesh_bins, nodes
        self._reader = FieldReader(fields.domain, fields.basis, 0.0)
        self._orders = {
            column_of(ell, m, lmax): (ell, m)
            for ell in range(lmax + 1)
            for m in range(-ell, ell + 1)
        }
        self._weights, self._unit = nodes.of_window(window), window.fourier(0.0)
        self._reach = window.reach + TAIL * fields.domain.cell.max()
        self.radial = cache(self._radial)

    def _radial(self, ell: int) -> Array:
        """R_l of each bin at the radii of the nodes, as [bin, node]."""
        nodes, cell = self._nodes, self.fields.domain.cell.max()
        response = smoothing(self.fields.basis, self.fields.domain.cell, nodes.k)
        some = slice(numpy.count_nonzero(response))
        modes = (nodes.transform(self._weights, ell) * response * nodes.modes)[:, some]
        r = numpy.arange(0, self._reach.max() + cell, cell / STEPS)
        table = modes @ spherical_jn(ell, nodes.k[some, None] * r)
        radial = numpy.array([numpy.interp(nodes.s, r, row) for row in table])
        # The primary itself lies at the origin, where the stencil's ripple must not count it.
        radial[self._mesh_bins] *= nodes.s > cell / 2
        return radial * (nodes.s < self._reach[:, None])

    def points(self, position: Array) -> Ints:
        """Positions in this rank's cells, in the form that `read` takes."""
        return self._reader.points(position)

    def read(self, catalog: Catalog, bin: int, column: int, points: Ints, out: Array) -> None:
        """Fill `out` with one harmonic of a catalog in one bin, at some `points`."""
        (ell, m), domain = self._orders[column], self.fields.domain
        x, y, z = (numpy.arange(self._reach[bin] / side) * side for side in domain.cell)
        node = numpy.sqrt(x[:, None, None] ** 2 + y[:, None] ** 2 + z**2) / self._nodes.step
        radial = numpy.interp(node, numpy.arange(len(self._nodes.s)), self.radial(ell)[bin])
        stencil = numpy.empty_like(radial)
        for plane, at, result in zip(radial * domain.cell.prod(), x, stencil, strict=True):
            times_harmonic(plane, at, y, z, ell, m, result)
        odd = bool((m + (m < 0)) % 2), m < 0, bool((ell - m) % 2)
        modes = self.fields.fourier(Density(((catalog, 1.0),)))
        self._reader.add("harmonic", modes.convolved([stencil], odd))
        mean = catalog.totals.m1 * self._unit[bin] * (ell == 0)

        def fill(start: int) -> None:
            some = slice(start, start + PIECE)
            out[some] = self._reader.read("harmonic", points[some]) + mean

        list(threaded(fill, range(0, len(points), PIECE), domain.threads))
        self._reader.blocks.clear()
