"""The integrals of the bins over the correlation of two fields: in all, and region by region."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import cache, cached_property, reduce
from typing import Any
from weakref import WeakKeyDictionary

import numpy

from .._parallel import collectively, each_plane, summed
from ..catalog._regions import Piece, Regions
from ..kernels._harmonics import times_harmonic
from ..mesh._axial import axial_mean
from ..mesh._basis import Basis
from ..mesh._domain import Domain, Field
from ..mesh._fine import FineLattice
from ..mesh._fourier import FourierField
from ..mesh._lags import Lags
from ..mesh._radial import RadialSpectrum, spectrum_of
from ..mesh._surroundings import Surroundings
from ..windows._base import Array, Ints
from ..windows._bins import Bins, PairFunction
from ..windows._filters import Filter, joint_reach
from ._counts import MeshSums
from ._loss import Loss
from ._regional import by_region

Harmonic = tuple[int, int]


@dataclasses.dataclass(frozen=True, eq=False)
class BinIntegrals:
    """xi_W, the integral of W(x) C(x) d^3x for each bin W, from the lattice correlation c(l).

    C(x) is the sum over l of c(l) A(x / h - l), with A the autocorrelation of the scaling function.
    This is the scalar product of Yue et al. 2024, equation 36. Pairs within `below` are left out.
    With no `los`, the line of sight is the direction of each pair's first object.
    """

    domain: Domain
    basis: Basis
    bins: Bins
    filters: tuple[Filter | None, ...] = ()
    los: Array | None = None
    below: float = 0.0
    #: For a survey, the lowest corner of the positions that the periodic mesh stands for.
    corner: Array | None = None
    #: Whether the fields may be lost to the first transform, which halves the memory.
    overwrite_input: bool = False
    #: The separation, or rp, within which the sums are checked against counts; 0 for no check.
    near: float = 0.0

    @cached_property
    def fine(self) -> FineLattice:
        reach = self.bins.reach + joint_reach(self.filters)
        return FineLattice(self.domain.cell, self.basis, reach, 4)

    @cached_property
    def _averages(self) -> WeakKeyDictionary[Lags, Any]:
        return WeakKeyDictionary()

    @property
    def _local(self) -> bool:
        return self.los is None and bool(self.bins.ells)

    @property
    def _mirror_symmetric(self) -> bool:
        """Whether every bin is its own mirror image along each axis of the box."""
        on_axis = self.los is not None and numpy.count_nonzero(self.los) == 1
        return self.bins.isotropic or (on_axis and not any(ell % 2 for ell in self.bins.ells))

    def lags(self, a: Field, b: Field, self_pairs: Array | None, keep_mean: bool) -> Lags:
        """The lattice correlation c(l), the mean of a(x) b(x + l), less the self-pairs."""
        first = FourierField(a, self.domain, keep_mean, self.overwrite_input)
        second = first if b is a else FourierField(b, self.domain, keep_mean, self.overwrite_input)
        return first.correlation(second, self.fine.extent, (), self_pairs, last=True, even=b is a)

    def total(self, a: Field, b: Field, self_pairs: Array | None, keep_mean: bool) -> MeshSums:
        """The values of the bins for the fields `a` and `b`, with their checks. Collective."""
        lags = self.lags(a, b, self_pairs, keep_mean)
        return self.checked(lags, self.local_lags(a, b, keep_mean, lags) if self._local else {})

    def local_lags(self, a: Field, b: Field, keep_mean: bool, plain: Lags) -> dict[int, Field]:
        """For each ell above 0, the `plain` lags times (2 ell + 1) P_ell(mu) of each pair.

        mu is the cosine to the direction of the pair's first point. Collective.
        """
        second, cells = FourierField(b, self.domain, keep_mean), tuple(map(slice, a.shape))

        def correlate(harmonic: Harmonic) -> Field:
            first = FourierField(self._weigh(a, cells, harmonic), self.domain, keep_mean=True)
            return first.correlation(second, self.fine.extent, last=True, even=b is a).cube()

        return self._multipoles(correlate, plain.signed)

    def checked(self, lags: Lags, weighted: dict[int, Field] | None = None) -> MeshSums:
        """The values of the bins, with their checks, from a lattice correlation. Collective.

        `weighted` holds, by ell, the lags of any multipoles about the local line of sight.
        """
        with collectively(self.domain.comm):
            values = self._values(lags, weighted or {}, checks=True)
        return MeshSums(*summed(self.domain.comm, values))

    def in_regions(self, a: Field, b: Field, regions: Regions, bar: Any) -> Array:
        """The values [region, bin, column] with the first point in each jackknife region.

        Self-pairs are left in. Collective.
        """
        signed = [numpy.arange(-each, each + 1) for each in self.fine.extent]

        def of_piece(piece: Piece, around: Surroundings) -> Array:
            if self._mirror_symmetric:
                return self._values(around.mirrored(a[piece]), {})[0]
            weighted = {}
            if self._local:
                weighted = self._multipoles(lambda h: around.cube(self._weigh(a, piece, h)), signed)
            return self._values(Lags.of_cube(around.cube(a[piece]), signed), weighted)[0]

        return by_region(regions, a, b, self.fine.extent, of_piece, self.bins.unit.shape, bar)

    def of_self_pairs(self, self_pairs: Array) -> Array:
        """What these self-pairs add to the bins."""
        lags = Lags.mirrored(self_pairs)
        return self._values(lags, {ell: lags.cube() * 0 for ell in self.bins.ells if ell})[0]

    def function(self, lags: Lags) -> Callable[[tuple[Any, ...]], PairFunction]:
        """This rank's part of the correlation, as a function of the filters that smooth it."""
        if self.bins.isotropic or self.los is None:
            return self._radial(self._once(spectrum_of, lags))
        return self._once(axial_mean, lags, self.los)

    def _once(self, average: Callable[..., Any], lags: Lags, *los: Array) -> Any:
        """An average of some lags over directions, which is kept for as long as they are."""
        if lags not in self._averages:
            self._averages[lags] = average(lags, self.fine, *los, self.domain.threads)
        return self._averages[lags]

    def _values(self, lags: Lags, weighted: dict[int, Field], checks: bool = False) -> Array:
        """The fields of `MeshSums` along a first axis; without `checks`, only the first."""
        if not self._local:
            return self._integrate(lags, self.bins, checks)
        # Each multipole's lags carry its Legendre weight already.
        radial = Bins(self.bins.window)
        mean = self._integrate(lags, radial, checks)
        poles = [
            self._integrate(Lags.of_cube(weighted[ell], lags.signed), radial, checks)
            if ell
            else mean
            for ell in self.bins.ells
        ]
        return numpy.concatenate([mean, *poles], axis=-1)

    def _integrate(self, lags: Lags, bins: Bins, checks: bool) -> Array:
        if bins.isotropic and not self.below:
            spectrum = self._once(spectrum_of, lags)
            function = self._radial(spectrum)

            def binned(filters: tuple[Any, ...]) -> Array:
                return spectrum.average(bins.window, filters)[:, None]
        else:
            function = cache(self.function(lags))

            def binned(filters: tuple[Any, ...]) -> Array:
                return bins.beyond(function(filters), self.below)

        values = binned(self.filters)
        if not checks:
            return values[None]
        lossy = (*self.filters, Loss(self.basis, self.domain.cell))
        near, cusp = numpy.zeros((2, *values.shape))
        if not any(self.filters):
            cusp += function(lossy).at(numpy.zeros(1), numpy.zeros(1))
        if self.near:
            near = bins.beyond(function(self.filters), self.below, self.near)
        return numpy.array([values, binned(lossy), near, cusp])

    def _radial(self, spectrum: RadialSpectrum) -> Callable[[tuple[Any, ...]], PairFunction]:
        step = self.fine.steps.max() / 2
        return lambda filters: PairFunction.isotropic(spectrum.profile(filters), step)

    def _multipoles(
        self, correlate: Callable[[Harmonic], Field], signed: list[Ints]
    ) -> dict[int, Field]:
        """The lags times (2 ell + 1) P_ell(mu), as the sum over m of Y_lm(point) Y_lm(lag).

        Self-pairs sit at lag zero on average, which has no direction and drops out.
        """
        lags = [each * side for each, side in zip(signed, self.domain.cell, strict=True)]
        return {
            ell: reduce(
                numpy.add,
                (self._times(correlate((ell, m)), lags, (ell, m)) for m in range(-ell, ell + 1)),
            )
            for ell in self.bins.ells
            if ell
        }

    def _weigh(self, field: Field, piece: Piece, harmonic: Harmonic) -> Field:
        """Some cells of a field, times a harmonic of their direction from the observer."""
        domain, corner = self.domain, self.corner
        assert corner is not None
        axes = [
            ((domain.start[a] + numpy.arange(field.shape[a])[cells]) * domain.cell[a] - corner[a])
            % domain.BoxSize[a]
            + corner[a]
            for a, cells in enumerate(piece)
        ]
        return self._times(field[piece], axes, harmonic)

    def _times(self, block: Field, axes: list[Array], harmonic: Harmonic) -> Field:
        out, (x, y, z) = numpy.empty(block.shape, block.dtype), axes

        def plane(i: int) -> None:
            times_harmonic(numpy.ascontiguousarray(block[i]), x[i], y, z, *harmonic, out[i])

        each_plane(plane, len(block), self.domain.threads)
        return out
