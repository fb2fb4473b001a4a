"""Sums over pairs from the mesh, at a cost that does not depend on the number of objects."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy

from ..catalog._regions import Regions
from ..catalog._tracer import Density, Tracer
from ..mesh._fields import Fields
from ..mesh._fine import FineLattice
from ..mesh._radial import RadialSpectrum, radial_spectrum
from ..windows._base import Array, describe
from ..windows._bins import Bins
from ..windows._filters import Filter
from ._counts import MeshSums, PairCounts, RadialCounts, RadialPairs
from ._histograms import bins_key
from ._integrals import BinIntegrals
from ._regional import regional_spectrum
from ._reuse import reused

# About the local line of sight, the multipoles 6 and 8 of R^2 cost twice the FFTs of the lower
# ones. They are measured if the second or the fourth reaches this share of the monopole.
ANISOTROPIC = 0.3


@dataclass(frozen=True, eq=False)
class MeshPairs:
    """The `PairEngine` that correlates fields by FFT. Its settings are those of `BinIntegrals`."""

    fields: Fields
    regions: Regions | None = None
    filters: tuple[Filter | None, ...] = ()
    los: Array | None = None
    below: float = 0.0
    corner: Array | None = None
    overwrite_input: bool = False
    near: float = 0.0
    #: A progress bar, which advances by one for each correlation, and for each set of regions.
    bar: Any = None
    #: How far `radial` sums are needed region by region, if that is less than their reach.
    regional_reach: float | None = None
    _radial: dict[tuple[Any, ...], RadialPairs] = field(default_factory=dict)

    def integrals(self, bins: Bins) -> BinIntegrals:
        """What turns a lattice correlation into the values of these bins."""
        settings = self.filters, self.los, self.below, self.corner, self.overwrite_input, self.near
        return BinIntegrals(self.fields.domain, self.fields.basis, bins, *settings)

    def binned(self, first: Tracer, second: Tracer, bins: Bins) -> PairCounts:
        excess, checks = self._correlate(first.excess, second.excess, self.integrals(bins))
        if not first.randoms:
            return PairCounts(excess, None, bins, checks)
        assert second.randoms is not None
        randoms = first.randoms.digest, second.randoms.digest, first.randoms is second.randoms
        expected, loss, ells = reused(
            self.fields.domain.comm,
            (randoms, bins_key(bins), self._key),
            lambda: self._random_pairs(first.expected, second.expected, bins),
        )
        wider = dataclasses.replace(bins, ells=ells)
        return PairCounts(excess, expected, wider, checks, loss)

    @property
    def _key(self) -> tuple[Any, ...]:
        """Plain values that are equal only for engines that give the same sums in bins."""
        domain, filters = self.fields.domain, [each and describe(each) for each in self.filters]
        mesh = domain.Nmesh, domain.BoxSize, domain.dtype.str, self.fields.basis.support
        return mesh, filters, self.los, self.below, self.regions and self.regions.key

    def radial(self, first: Tracer, second: Tracer, reach: float) -> RadialCounts:
        expected = (
            self.of_densities(first.expected, second.expected, reach) if first.randoms else None
        )
        return RadialCounts(self.of_densities(first.excess, second.excess, reach), expected, False)

    def of_densities(self, a: Density, b: Density, reach: float) -> RadialPairs:
        """The `radial` sums of any two densities, over distinct pairs. They are kept."""
        if (a, b, reach) not in self._radial:
            fields, parts = self.fields, []
            if self.regions:
                terms = fields.centered(a), fields.centered(b), fields.self_pairs(a, b)
                shorter = self.regional_reach or reach
                parts = [regional_spectrum(self.regions, *terms, fields.basis, shorter)]
            self._radial[a, b, reach] = RadialPairs(self.whole(a, b, reach), parts)
        return self._radial[a, b, reach]

    def whole(self, a: Density, b: Density, reach: float) -> RadialSpectrum:
        """The correlation of two densities over all distinct pairs, averaged over directions."""
        fields = self.fields
        fine = FineLattice(fields.domain.cell, fields.basis, reach, 4)
        own = self.self_pairs(a, b)
        lags = fields.fourier(a).correlation(fields.fourier(b), fine.extent, self_pairs=own)
        return radial_spectrum(lags, fine, fields.domain)

    def self_pairs(self, a: Density, b: Density) -> Array | None:
        """What self-pairs add to the lattice correlation of two densities; None if nothing."""
        terms = [lags for _, lags in self.fields.self_pairs(a, b)]
        return numpy.sum(terms, axis=0) if terms else None

    def _correlate(self, a: Density, b: Density, integrals: BinIntegrals) -> tuple[Array, MeshSums]:
        """The bins over the pairs of two densities, in all and by region; and the checks."""
        fields, regions, bar = self.fields, self.regions, self.bar
        one = fields.of(a)
        two = one if b == a else fields.of(b)
        total = integrals.total(one, two, self.self_pairs(a, b), a.keep_mean)
        if bar is not None:
            bar.update(min(1, bar.total - bar.n))
        if regions is None:
            return total.values[None].copy(), total
        one = two = fields.centered(a)
        two = one if b == a else fields.centered(b)
        parts = integrals.in_regions(one, two, regions, bar)
        for catalog, lags in fields.self_pairs(a, b):
            parts -= regions.self_pair_shares(catalog)[:, None, None] * integrals.of_self_pairs(
                lags
            )
        return numpy.concatenate([total.values[None], parts]), total

    def _random_pairs(
        self, a: Density, b: Density, bins: Bins
    ) -> tuple[Array, Array, tuple[int, ...]]:
        """R^2, the estimate of its loss, and the multipoles of it that edges call for."""

        def measure(bins: Bins) -> tuple[Array, Array]:
            R, checks = self._correlate(a, b, dataclasses.replace(self.integrals(bins), near=0.0))
            return R, checks.loss

        wider = dataclasses.replace(bins, ells=bins.ells + bins.higher_poles)
        if self.los is not None or not bins.ells:
            return *measure(wider), wider.ells
        R, loss = measure(bins)
        # Within two cells, the mesh's own errors would pass for anisotropy.
        resolved = R[0, bins.window.reach > max(2 * self.fields.domain.cell.max(), self.below)]
        counted = self.below >= bins.reach
        if not counted and (abs(resolved[:, 2:]) <= ANISOTROPIC * resolved[:, :1]).all():
            return R, loss, bins.ells
        more = measure(dataclasses.replace(bins, ells=bins.higher_poles))
        R, loss = (
            numpy.concatenate([x, y[..., 1:]], -1) for x, y in zip((R, loss), more, strict=True)
        )
        return R, loss, wider.ells
