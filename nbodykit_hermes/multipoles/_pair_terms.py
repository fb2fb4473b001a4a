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
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy
from numpy.polynomial.polynomial import polyvander

from ..catalog._catalog import Catalog
from ..catalog._decomposition import Decomposition
from ..catalog._local import LocalObjects
from ..catalog._tracer import Density
from ..harmonics._convolved import TAIL, ConvolvedHarmonics, smoothing
from ..mesh._basis import basis_of
from ..mesh._daubechies import require_fields
from ..mesh._domain import Domain
from ..mesh._fields import Fields
from ..mesh._geometry import cells_for
from ..mesh._pmesh import particle_mesh
from ..pairs._poles import counted_poles, lattice_poles, local_lattice_poles
from ..windows._base import Array
from ..windows._nodes import Nodes
from ._expansion import Shells
from ._pair_split import FAR_WAVELET, PairSplit

FADING = 0.4  # the share of the counted range beyond which the mesh begins to take over
ACCURACY = 0.06  # of the Poisson noise: the rms error in any pole for which a far mesh is chosen


@dataclass(frozen=True, eq=False)
class PairTerms:
    """Those terms for some shells, each as [bin, bin, pole]. All methods are collective."""

    shells: Shells
    nodes: Nodes
    mesh: ConvolvedHarmonics | None

    def around_uniform(
        self, a: Catalog, b: Catalog, objects: dict[Catalog, LocalObjects], split: PairSplit
    ) -> tuple[Array, Array]:
        """T of two catalogs in a box, from their distinct pairs; and the error of its exact shells.

        Between exact shells the close pairs are counted, and any others come from a mesh, as the
        `split` says. The two parts fade into each other, so that no pair is lost between them.
        """
        shells, nodes, poles, counted = self.shells, self.nodes, self.shells.poles, split.counted
        assert shells.los is not None
        first, second = (shells.on_mesh[shells.catalogs.index(each)] for each in (a, b))
        smoothed = (first[:, None] | second)[..., None]
        one, two, los = Density(((a, 1.0),)), Density(((b, 1.0),)), shells.los
        lattice = cache(lambda x: lattice_poles(x, one, two, nodes.span, los, poles.Lmax, nodes))
        terms: Array = numpy.zeros((len(first), len(second), len(poles)))
        error = terms
        if not smoothed.all():
            pairs = counted_poles(
                objects[a], objects[b], counted, los, poles.Lmax, nodes, shells.dtype
            )
            pairs[0] -= a.totals.m1 * b.totals.m1 * nodes.volumes
            if split.complete:
                spectra = self._spectra(pairs * (nodes.s < counted - nodes.step))
            else:
                ramp = ((nodes.s / counted - FADING) / (1 - FADING)).clip(0, 1)
                share = ramp**3 * (10 - 15 * ramp + 6 * ramp**2)  # smooth to the second derivative
                spectra = self._spectra(pairs * (1 - share))
                domain = objects[a].domain
                noise = self._mesh_noise(a, b, pairs, share, domain.volume)
                far = self.mesh.fields if self.mesh else self._far_fields(domain, split, noise)
                kept = smoothing(far.basis, far.domain.cell, nodes.k)
                spectra += self._spectra(lattice(far) * share) * kept
                error = noise(kept) * ~smoothed
            terms = self._integrals(spectra, False)
        if self.mesh and smoothed.any():
            on_mesh = self._integrals(self._spectra(lattice(self.mesh.fields)), True)
            terms = numpy.where(smoothed, on_mesh, terms)
        return terms, error

    def _mesh_noise(
        self, a: Catalog, b: Catalog, pairs: Array, share: Array, volume: float
    ) -> Callable[[Array], Array]:
        """From the response A(k) of a mesh to the scatter of its T about the counted one.

        The mesh loses the share 1 - A^2 of the variance of each mode's power. That variance is
        P(k)^2, shot noise included, or for a near-lattice much more. So it is also measured, from
        the counted `pairs` in the range where the mesh's `share` of them is rising.
        """
        poles, W, nodes, rising = self.shells.poles, self._bessel, self.nodes, share * (1 - share)
        power = abs(nodes.transform(pairs[0] * (1 - share), 0))
        expected = (1 + (a is b)) / volume * math.prod(volume * x.totals.m2 + power for x in (a, b))
        expected = expected / (2 * numpy.arange(len(pairs))[:, None] + 1)
        # The integral of (rising j_L(ks))^2 over space, with the mean square 1 / 2 (ks)^2 of j_L.
        spread = nodes.volumes[1:] @ (rising[1:] / nodes.s[1:]) ** 2 / 2
        trend = polyvander(nodes.s / nodes.s[rising.argmax()], 2).T * nodes.volumes * rising
        rough = pairs * rising  # less its trend, since a smooth xi is no noise
        rough -= numpy.linalg.lstsq(trend.T, rough.T, rcond=None)[0].T @ trend
        measured = (self._spectra(rough) * nodes.k) ** 2 / spread
        modes = numpy.maximum(expected, measured) * nodes.modes

        def noise(kept: Array) -> Array:
            lost = modes * (1 - kept**2).clip(0)
            sums = [W(l1, False) ** 2 * lost[L] @ W(l2, False).T ** 2 for l1, l2, L in poles.poles]
            return numpy.sqrt(numpy.stack(sums, axis=-1)) * poles.weights

        return noise

    def _far_fields(
        self, domain: Decomposition, split: PairSplit, noise: Callable[[Array], Array]
    ) -> Fields:
        """The coarsest mesh, of those that the `split` allows, whose `noise` is small enough."""
        basis, box, dtype = basis_of(FAR_WAVELET), domain.BoxSize, self.shells.dtype
        for cell in split.cells:
            Nmesh = cells_for(box, cell)
            ratio = noise(smoothing(basis, box / Nmesh, self.nodes.k)) / split.poisson
            if (ratio**2).mean(axis=(0, 1)).max() < ACCURACY**2:
                break
        require_fields(domain.comm, Nmesh, dtype, 3)
        return Fields(Domain(particle_mesh(domain.comm, Nmesh, box, dtype)), basis)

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
