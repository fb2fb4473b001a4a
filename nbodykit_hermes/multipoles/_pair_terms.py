"""The terms of the binned three-point function that are sums over pairs.

With the uniform density at the first vertex, the product of two shells is an integral over the
spectrum between their catalogs:

    T = i^(l2 - l1) N H^2 times the integral of <P(k) P_L(mu)> W_l1(k) W_l2(k) d^3k / (2 pi)^3

Here W_l is the integral of a bin times j_l(kr), and N H^2 is as in `Poles`. In a box this is the
xi(r23) term of zeta. It is far larger than zeta at long sides, and so is its noise, which must
cancel that of the triplets. So it uses the very bins that the triplets had, exact or smoothed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy

from ..catalog._catalog import Catalog
from ..catalog._decomposition import Decomposition
from ..catalog._local import LocalObjects
from ..catalog._tracer import Density, Tracer
from ..harmonics._convolved import TAIL, ConvolvedHarmonics, smoothing
from ..mesh._basis import basis_of
from ..mesh._daubechies import require_fields
from ..mesh._domain import Domain
from ..mesh._fields import Fields
from ..mesh._geometry import cells_for
from ..mesh._pmesh import particle_mesh
from ..pairs._poles import counted_poles, lattice_poles, local_lattice_poles
from ..plan._multipoles import CELLS_PER_BIN, bin_widths
from ..windows._base import Array
from ..windows._nodes import Nodes
from ._expansion import Shells

FADING = 0.4  # the share of the counted range beyond which the mesh begins to take over
# Pairs are all counted if there are no more than the first number. Otherwise the second number of
# them are, or this share of the neighbors in the triplets; and all within some cells.
ALL_PAIRS, SOME_PAIRS, SHARE_OF_NEIGHBORS, COUNTED_CELLS = 1.5e8, 3e7, 0.1, 5
LARGEST_FAR = 384  # the most cells a side of a mesh that serves the far pairs alone


class PairSplit(NamedTuple):
    """The separation within which pairs are counted, and the fields that give any others."""

    counted: float
    far: Fields | None


def split_pairs(
    shells: Shells,
    tracers: Sequence[Tracer],
    domain: Decomposition,
    fields: Fields | None,
    neighbors: float,
) -> PairSplit:
    """Choose how far to count the pairs of two tracers in a box. Collective.

    `fields` is the mesh of the shells, if there is one, and the triplets meet so many `neighbors`.
    """
    exact = ~shells.on_mesh.all(axis=0)
    needed = 2.001 * shells.window.reach[exact].max(initial=0)
    counts = (max(each.totals.N for each, _ in tracer.excess.terms) for tracer in tracers)
    per_cube = (
        math.prod(counts) * 4 / 3 * math.pi / domain.volume / (1 + (tracers[0] is tracers[1]))
    )
    budget = max(SOME_PAIRS, SHARE_OF_NEIGHBORS * neighbors)
    counted, box = float(numpy.cbrt(budget / per_cube)), domain.BoxSize
    if counted >= needed or (fields is None and per_cube * needed**3 <= ALL_PAIRS):
        return PairSplit(needed, None)
    if fields is None:
        width = float(numpy.median(bin_widths(shells.window)))
        cell = min(counted / COUNTED_CELLS, width / CELLS_PER_BIN)
        Nmesh = cells_for(box, max(cell, box.max() / LARGEST_FAR))
        require_fields(domain.comm, Nmesh, shells.dtype, 3)
        mesh = Domain(particle_mesh(domain.comm, Nmesh, box, shells.dtype))
        fields = Fields(mesh, basis_of("db2"))
    counted = max(counted, COUNTED_CELLS * fields.domain.cell.max())
    return PairSplit(counted, fields) if counted < needed else PairSplit(needed, None)


@dataclass(frozen=True, eq=False)
class PairTerms:
    """Those terms for some shells, each as [bin, bin, pole]. All methods are collective."""

    shells: Shells
    nodes: Nodes
    mesh: ConvolvedHarmonics | None

    def around_uniform(
        self,
        a: Catalog,
        b: Catalog,
        objects: dict[Catalog, LocalObjects],
        counted: float,
        far: Fields | None,
    ) -> tuple[Array, Array]:
        """T of two catalogs in a box, from their distinct pairs; and the error of its exact shells.

        Between exact shells the pairs within `counted` are counted, and any others come from the
        fields `far`. The two parts fade into each other, so that no pair is lost between them.
        """
        shells, nodes, poles = self.shells, self.nodes, self.shells.poles
        assert shells.los is not None
        first, second = (shells.on_mesh[shells.catalogs.index(each)] for each in (a, b))
        one, two = Density(((a, 1.0),)), Density(((b, 1.0),))
        settings = shells.los, poles.Lmax, nodes
        fields = self.mesh.fields if self.mesh else far
        lattice = lattice_poles(fields, one, two, nodes.span, *settings) if fields else None
        terms: Array = numpy.zeros((len(first), len(second), len(poles)))
        error = terms
        if not (first.all() or second.all()):
            pairs = counted_poles(objects[a], objects[b], counted, *settings)
            pairs[0] -= a.totals.m1 * b.totals.m1 * nodes.volumes
            if far is None or lattice is None:
                terms = self._integrals(
                    self._spectra(pairs * (nodes.s < counted - nodes.step)), False
                )
            else:
                ramp = ((nodes.s / counted - FADING) / (1 - FADING)).clip(0, 1)
                share = ramp**3 * (10 - 15 * ramp + 6 * ramp**2)  # smooth to the second derivative
                beyond, kept = self._spectra(lattice * share), smoothing(far, nodes.k)
                terms = self._integrals(self._spectra(pairs * (1 - share)) + beyond * kept, False)
                error = abs(self._integrals(beyond * kept * (1 - kept**2), False))
        if lattice is not None and (smoothed := first[:, None] | second).any():
            terms = numpy.where(
                smoothed[..., None], self._integrals(self._spectra(lattice), True), terms
            )
        return terms, error

    def shot_noise(self, primary: Catalog | None, catalog: Catalog) -> Array:
        """What one neighbor in two shells adds around all primaries, unless both shells are exact.

        The scaling functions are orthonormal. So on average over the places within their cells, it
        is the sum over lags of the product of the two stencils and of the pairs at that lag.
        """
        shells, nodes, poles, mesh = self.shells, self.nodes, self.shells.poles, self.mesh
        assert mesh is not None
        fields, on_mesh = mesh.fields, shells.on_mesh[shells.catalogs.index(catalog)]
        reach = shells.window.reach.max() + TAIL * fields.domain.cell.max()
        pairs: Array = numpy.zeros((poles.Lmax + 1, len(nodes.s)))
        squares = Density(((catalog, 1.0),), True, 2)
        if primary is None:
            pairs[0] = catalog.totals.m2 * nodes.volumes
        elif shells.los is None:
            assert shells.corner is not None
            ends = Density(((primary, 1.0),), True), squares
            pairs = local_lattice_poles(
                fields, *ends, reach, shells.corner, numpy.unique(poles.L), nodes
            )
        else:
            ends = Density(((primary, 1.0),), True), squares
            pairs = lattice_poles(fields, *ends, reach, shells.los, poles.Lmax, nodes)
        noise = [mesh.radial(l1) * pairs[L] @ mesh.radial(l2).T for l1, l2, L in poles.poles]
        either = (on_mesh[:, None] | on_mesh)[..., None]
        return fields.domain.volume * numpy.stack(noise, axis=-1) * poles.weights * either

    @cached_property
    def _bessel(self) -> Callable[[int, bool], Array]:
        """W_l(k) as [bin, k], by l and by whether the bins are the mesh's smoothed ones."""
        nodes, mesh, sharp = self.nodes, self.mesh, self.nodes.of_window(self.shells.window)
        return cache(
            lambda ell, smoothed: nodes.transform(
                mesh.radial(ell) * nodes.volumes if mesh and smoothed else sharp, ell
            )
        )

    def _spectra(self, pairs: Array) -> Array:
        """The sum over pairs of P_L(mu) j_L(ks), as [L, k], for the L that are needed."""
        spectra = numpy.zeros_like(pairs)
        for L in numpy.unique(self.shells.poles.L).tolist():
            spectra[L] = self.nodes.transform(pairs[L], L)
        return spectra

    def _integrals(self, spectra: Array, smoothed: bool) -> Array:
        """T from those sums. The mean of P(k) P_L(mu) is (-i)^L times each of them."""
        poles, W = self.shells.poles, self._bessel
        terms = [
            (-1) ** ((l2 - l1 - L) // 2)
            * W(l1, smoothed)
            * (spectra[L] * self.nodes.modes)
            @ W(l2, smoothed).T
            for l1, l2, L in poles.poles
        ]
        return numpy.stack(terms, axis=-1) * poles.weights
