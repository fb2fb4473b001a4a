"""The shot noise of the mesh, whose smoothed bins overlap where the sharp ones only touch.

One object then stands in the bins i and j at once, in the same direction. Around a primary, the
sum over such objects is

    O_ij(l, l') <rho Y_lm Y_l'm'>,    O = V m2 times the integral of R_l(r; i) R_l'(r; j) d^3r

with the radial functions R of the mesh's stencils, the sum m2 of the squared weights, and a mean
over directions. rho is the catalog's density where the bins meet, which is taken to be the mean of
that in the two bins. The mean of three harmonics is zero for an odd pole, so those have no such
noise.
"""

from __future__ import annotations

import math

import numpy

from ..catalog._tracer import Tracer
from ..harmonics._convolved import ConvolvedHarmonics
from ..harmonics._isotropic import OTHERS, IsotropicPoles
from ..multipoles._expansion import Shells
from ..windows._base import Array
from ..windows._nodes import Nodes


class MeshShotNoise:
    """That noise in the products of two and three bins of E = D - R."""

    def __init__(
        self,
        shells: Shells,
        poles: IsotropicPoles,
        tracer: Tracer,
        mesh: ConvolvedHarmonics,
        nodes: Nodes,
    ) -> None:
        self._poles = poles
        radial = numpy.array([mesh.radial(ell) for ell in range(poles.lmax + 1)])
        overlap = numpy.tensordot(radial * nodes.volumes, radial, (2, 2)).transpose(1, 3, 0, 2)
        #: O as [the part of rho that is E or R, bin, bin, l, l'].
        self._overlaps = numpy.zeros((2, *overlap.shape))
        for catalog, factor in tracer.excess.terms:
            on_mesh, totals = shells.on_mesh[shells.catalogs.index(catalog)], catalog.totals
            either = (on_mesh[:, None] | on_mesh)[..., None, None]
            noise = factor**2 * totals.m2 * mesh.fields.domain.volume * overlap * either
            # With marks, D is not the density of the objects, and only R is known of that.
            unmarked = math.isclose(totals.m1, 1) and math.isclose(totals.m2, totals.w2)
            self._overlaps += [noise * (catalog is tracer.data and unmarked), noise]

    def of_two(self, ones: Array) -> Array:
        """The noise [pair, column, column], from the sums [E or R, bin, column] of one bin."""
        poles, (i, j) = self._poles, self._poles.pairs.T
        overlaps = self._overlaps[:, i, j][:, :, poles.degrees[:, None], poles.degrees]
        return (overlaps * [poles.squares((each[i] + each[j]) / 2) for each in ones]).sum(axis=0)

    def of_three(self, traces: Array) -> Array:
        """The noise [triple, pole], from the sums [E or R, l, bin, bin of E] over m."""
        poles, bins, ells = self._poles, self._poles.triples.T[..., None], self._poles.ells.T
        noise = numpy.zeros((len(poles.triples), len(poles)))
        for single, (a, b) in enumerate(OTHERS):
            ell, k = ells[single], bins[single]
            between = (traces[:, ell, bins[a], k] + traces[:, ell, bins[b], k]) / 2
            overlaps = self._overlaps[:, bins[a], bins[b], ells[a], ells[b]]
            noise += (overlaps * between).sum(axis=0) * poles.aligned / (2 * ell + 1)
        return noise
