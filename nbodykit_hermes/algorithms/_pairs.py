"""Sums over distinct pairs as functions of their separation, and xi from them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy

from ..mesh._basis import Basis
from ..mesh._domain import Field
from ..mesh._fine import FineLattice
from ..mesh._lags import Lags
from ..mesh._radial import Profile, RadialSpectrum, spectrum_of
from ..windows._base import Array
from ..windows._filters import Filter
from ._regions import Regions

Filters = Sequence[Filter | None]

# R^2 is 1 for randoms that fill the box. Under this share of that, or of the fullest bin, it is
# mostly what the mesh has spread from other separations.
NO_RANDOM_PAIRS = 1e-4


@dataclass(frozen=True, eq=False)
class PairSums:
    """The angular average of the correlation of two densities."""

    whole: RadialSpectrum
    #: Terms that add up to the same with the first point in each region, one region in each row.
    parts: Sequence[RadialSpectrum] = ()
    _profiles: dict[tuple, Profile] = field(default_factory=dict)

    def _profile(self, spectrum: RadialSpectrum, filters: Filters) -> Profile:
        key = spectrum, *sorted(filter(None, filters), key=repr)
        if key not in self._profiles:
            self._profiles[key] = spectrum.profile(filters)
        return self._profiles[key]

    def whole_profile(self, *filters: Filter | None) -> Profile:
        return self._profile(self.whole, filters)

    def by_region(self, filters: Filters, r: Array) -> Array:
        """The parts, smoothed, as [region, r]."""
        return numpy.sum([self._profile(each, filters)(r) for each in self.parts], axis=0)

    def __call__(self, filters: Filters, r: Array) -> Array:
        """The whole, smoothed, and then that without each region, as [sample, r]."""
        whole = self.whole_profile(*filters)(r)[None]
        return numpy.vstack([whole, whole - self.by_region(filters, r)]) if self.parts else whole


@dataclass(frozen=True, eq=False)
class Xi:
    """xi = scale (D - R)^2 / R^2 + constant, for each sample. Without randoms, R^2 is 1."""

    excess: PairSums
    expected: PairSums | None
    scale: Array
    constant: float

    def __call__(self, filters: Filters, r: Array) -> Array:
        ratio = self.excess(filters, r)
        if self.expected:
            R = self.expected(filters, r)
            ratio = ratio / numpy.where(NO_RANDOM_PAIRS * max(R.max(), 1) < R, R, numpy.nan)
        return self.scale[:, None] * ratio + self.constant


def regional_spectrum(
    a: Field,
    b: Field,
    self_pairs: Sequence[tuple[Array, Array]],
    regions: Regions,
    basis: Basis,
    reach: float,
) -> RadialSpectrum:
    """The correlation of two fields with the first point in each region.

    Each of the `self_pairs` comes with the regions' shares of it. Only the scatter between regions
    is used, so the integral is coarser than that of a measurement.
    """
    domain = regions.domain
    fine = FineLattice(domain.cell, basis, reach, 2)
    extent = numpy.array([math.ceil(reach / side) + 1 for side in domain.cell])
    signed = [numpy.arange(-each, each + 1) for each in extent]
    power = regions.correlated(
        a,
        b,
        extent,
        lambda piece, correlate: (
            spectrum_of(Lags.of_cube(correlate(a[piece]), signed), fine, 1).power
        ),
        fine.k.shape,
    )
    for lags, shares in self_pairs:
        power -= numpy.outer(shares, spectrum_of(Lags.mirrored(lags), fine, 1).power)
    return RadialSpectrum(fine.k, power)
