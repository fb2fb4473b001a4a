"""What a pair engine returns, and the protocol that both engines follow.

Sums run over the ordered pairs of distinct objects. Each catalog is divided by its total weight,
and each sum is divided by what the uniform density gives, so R^2 is 1 for randoms that fill a box.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy

from ..catalog._tracer import Tracer
from ..mesh._radial import Profile, RadialSpectrum
from ..windows._base import Array
from ..windows._bins import Bins
from ..windows._filters import Filter

Filters = Sequence[Filter | None]


class MeshSums(NamedTuple):
    """The values of the bins from a mesh, and three checks on them in the same shape."""

    values: Array
    #: An estimate of the exact values less these, from the modes that the mesh holds.
    loss: Array
    #: The part of the values from the closest pairs, which a sample of exact counts can test.
    near: Array
    #: The estimate of the loss at zero separation, in place of each value.
    cusp: Array


@dataclass(frozen=True, eq=False)
class PairCounts:
    """(D - R)^2 and R^2 in bins, as [part, bin, column].

    Part 0 is the whole. The others are the pairs whose first object is in each jackknife region.
    """

    excess: Array
    #: None without randoms. Its columns may go on with higher multipoles, as `expected_bins` say.
    expected: Array | None
    expected_bins: Bins
    #: The part of the whole (D - R)^2 that came from a mesh, with the checks on it.
    from_mesh: MeshSums | None = None
    #: The estimate of what the mesh has lost of the whole R^2.
    expected_loss: Array | float = 0.0

    def __add__(self, other: PairCounts) -> PairCounts:
        """The sum of these counts and `other`, which must be in the `expected_bins` of these."""
        excess = self.excess + other.excess[..., : self.excess.shape[-1]]
        expected = None
        if self.expected is not None and other.expected is not None:
            expected = self.expected + other.expected
        return dataclasses.replace(self, excess=excess, expected=expected)


@dataclass(frozen=True, eq=False)
class RadialPairs:
    """The correlation of two densities, averaged over directions, against the separation."""

    whole: RadialSpectrum
    #: Terms whose sum is the correlation with the first point in each region; a row is a region.
    parts: Sequence[RadialSpectrum] = ()
    _profiles: dict[tuple, Profile] = field(default_factory=dict)

    def _profile(self, spectrum: RadialSpectrum, filters: Filters) -> Profile:
        key = spectrum, *sorted(filter(None, filters), key=repr)
        if key not in self._profiles:
            self._profiles[key] = spectrum.profile(filters)
        return self._profiles[key]

    def whole_profile(self, *filters: Filter | None) -> Profile:
        """The correlation over all pairs, smoothed by these filters."""
        return self._profile(self.whole, filters)

    def by_region(self, filters: Filters, r: Array) -> Array:
        """The correlation with the first point in each region, smoothed, as [region, r]."""
        return numpy.sum([self._profile(each, filters)(r) for each in self.parts], axis=0)

    def __call__(self, filters: Filters, r: Array) -> Array:
        """The smoothed correlation as [sample, r]: over all pairs, then without each region."""
        whole = self.whole_profile(*filters)(r)[None]
        return numpy.vstack([whole, whole - self.by_region(filters, r)]) if self.parts else whole


class RadialCounts(NamedTuple):
    """(D - R)^2 and, if there are randoms, R^2, as functions of the separation."""

    excess: RadialPairs
    expected: RadialPairs | None
    #: Whether DD, DR and RR have each been divided by their own `normalization` already.
    by_term: bool


class PairEngine(Protocol):
    """Sums over the pairs of two tracers. Separations point from the first to the second."""

    def binned(self, first: Tracer, second: Tracer, bins: Bins) -> PairCounts:
        """The sums in bins, wedges and multipoles. Collective."""

    def radial(self, first: Tracer, second: Tracer, reach: float) -> RadialCounts:
        """The sums at all separations up to `reach`, ready for any filters. Collective."""
