"""(D - R)^3 and R^3 in radial bins, as multipoles, from the sums around each set of primaries.

Each of the eight terms of (D - R)^3 is divided by the weight of its own distinct triplets. In a box
without randoms R is the uniform density, and the terms with it at the first vertex are sums over
pairs. A *sample* is the whole catalog, or what is left without one of the jackknife's regions; a
triplet belongs to the region of its first vertex.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy

from ..catalog._catalog import Catalog
from ..catalog._local import LocalObjects
from ..catalog._regions import Regions
from ..catalog._tracer import Tracer, normalization
from ..harmonics._convolved import TAIL, ConvolvedHarmonics
from ..plan._inputs import Prepared
from ..plan._multipoles import BinnedPlan
from ..windows._base import Array
from ..windows._nodes import Nodes
from ._expansion import Expansion, Shells
from ._pair_split import split_pairs
from ._pair_terms import PairTerms
from ._primaries import Drawing, PrimarySet
from ._sums import TripletProduct

LATTICE_PER_OBJECT, FEWEST_ON_LATTICE = 3, 30_000  # points that share out pairs among regions

Terms = list[tuple[Catalog | None, Array]]  # catalogs, and their factors in each sample


class MultipoleCounts(NamedTuple):
    """Sums over triplets. Each array has the shape [row, D - R or R, bin, bin, pole].

    R^3 is left at zero in a box without randoms.
    """

    #: The rows are the samples.
    samples: Array
    #: Rows whose squares add up to the variance over seeds.
    deviations: Array
    #: For each of those, the share of its catalog that was drawn as primaries.
    keep: Array
    #: An estimate [bin, bin, pole] of the error in (D - R)^3 from pairs that were not counted.
    pair_error: Array


class BinnedTriplets:
    """Counts triplets, with each shell by the engine that the `shells` name. It is collective."""

    def __init__(self, prepared: Prepared, plan: BinnedPlan, shells: Shells, seed: int) -> None:
        self._prepared, self._plan, self.shells = prepared, plan, shells
        self.tracers, domain, window = prepared.tracers, prepared.domain, shells.window
        self._first = [each for each, _ in self.tracers[0].terms]
        if self.tracers[0].randoms and self.tracers[0].randoms not in self._first:
            self._first.append(self.tracers[0].randoms)
        reach, self._mesh = float(window.reach.max()), None
        meshed = bool(shells.on_mesh.any())
        nodes = Nodes(2 * (reach + TAIL * domain.cell.max() * meshed) * 1.001)
        if meshed:
            mesh_bins, lmax = shells.on_mesh.any(axis=0), shells.poles.lmax
            self._mesh = ConvolvedHarmonics(prepared.fields, window, mesh_bins, lmax, nodes)
        self._pairs = PairTerms(shells, nodes, self._mesh)
        #: In a box without randoms, how the terms with a uniform first vertex are summed.
        self.split = None
        if None in self._first:
            self.split = split_pairs(shells, self.tracers, domain, plan.neighbors, plan.sampling)
        margin = max(reach, self.split.counted if self.split else 0)
        catalogs = dict.fromkeys(each for each in (*self._first, *shells.catalogs) if each)
        self.objects = {each: LocalObjects.gather(each, domain, margin) for each in catalogs}
        near = window.reach[~shells.on_mesh.all(axis=0)].max(initial=4 * domain.cell.max() * meshed)
        self._drawing = Drawing(domain, near, seed, prepared.regions)

    def measure(
        self, sample: Sequence[PrimarySet] = (), show_progress: bool = False
    ) -> tuple[MultipoleCounts, list[Array]]:
        """The counts; and, from the same FFTs, the sums around a further `sample` of primaries."""
        sets = self._primaries()
        sums = self._sums([*sets, *sample], show_progress)
        return self._counts(sets, sums[: len(sets)]), sums[len(sets) :]

    def _primaries(self) -> list[PrimarySet]:
        """The primaries of the measurement: those of each catalog at the first vertex."""
        sets = []
        for catalog in filter(None, self._first):
            keep = self._plan.keep[catalog]
            sets.append(self._drawing.objects(catalog, self.objects[catalog], keep))
            if not sets[-1].sizes.any():
                raise ValueError(f"a share of {keep:.2g} of the objects is none; raise sampling")
        if None in self._first and self._prepared.regions:
            count = LATTICE_PER_OBJECT * sets[0].keep * self.tracers[0].data.totals.N
            sets.append(self._drawing.lattice(max(count, FEWEST_ON_LATTICE)))
        return sets

    def check_primaries(self, count: float) -> list[PrimarySet]:
        """A sample of about so many primaries for each term of the first vertex."""
        drawing = self._drawing._replace(reach=self.shells.window.reach.max(), regions=None)
        return [
            drawing.objects(each, self.objects[each], min(count / each.totals.N, 0.5), True)
            if each
            else drawing.lattice(count, grouped=True)
            for each in self._first
        ]

    def all_exact(self) -> BinnedTriplets:
        """The counter that has the same primaries, and sums all shells exactly."""
        shells = dataclasses.replace(self.shells, on_mesh=self.shells.on_mesh & False)
        return BinnedTriplets(self._prepared, self._plan, shells, self._drawing.seed)

    def exact_sums(self, sets: Sequence[PrimarySet]) -> list[Array]:
        """What the sums around some sets would be if all shells were exact."""
        shells = dataclasses.replace(self.shells, on_mesh=self.shells.on_mesh & False)
        engine = Expansion(shells, self._prepared.domain, self.objects, None)
        return engine.around(sets, TripletProduct(shells), False)

    def _sums(self, sets: Sequence[PrimarySet], show_progress: bool) -> list[Array]:
        """For each set, the sums over distinct triplets as [region, group, shell, shell, pole]."""
        engine = Expansion(self.shells, self._prepared.domain, self.objects, self._mesh)
        sums = engine.around(sets, TripletProduct(self.shells), show_progress)
        on_mesh = zip(self.shells.catalogs, self.shells.on_mesh, strict=True)
        for catalog in (each for each, bins in on_mesh if bins.any()):
            for primary in dict.fromkeys(each.catalog for each in sets):
                mine = [n for n, each in enumerate(sets) if each.catalog is primary]
                self._remove_shot_noise(catalog, [sets[n] for n in mine], [sums[n] for n in mine])
        return sums

    def _remove_shot_noise(
        self, catalog: Catalog, sets: list[PrimarySet], sums: list[Array]
    ) -> None:
        """Subtract, in place, the shot noise of one object in two shells, one or both on the mesh.

        Only its total is known, around all the primaries of the first set's catalog. Each
        region and group gets a share in proportion to its neighbors, or with marks to its size.
        """
        primary, own = sets[0].catalog, self.shells.of(catalog)
        noise = self._pairs.shot_noise(primary, catalog)
        means = [each.totals.m1 for each in (primary, catalog) if each]
        plain = numpy.allclose([*means, *self.shells.window.fourier(0.0)], 1)
        whole = sums[0][:, :, own, -1, 0].sum(axis=(0, 1))
        for each, part in zip(sets, sums, strict=True):
            share = (each.sizes / (each.sizes.sum() or 1))[..., None, None]
            if plain and (whole > 0).all():
                neighbors = part[:, :, own, -1, 0] / whole
                share = (neighbors[..., None] + neighbors[..., None, :]) / 2
            part[:, :, own[:, None], own] -= share[..., None] * noise

    def _counts(self, sets: Sequence[PrimarySet], sums: Sequence[Array]) -> MultipoleCounts:
        """(D - R)^3 and R^3 in each sample, from the sums around the `_primaries`."""
        by_region = {each.catalog: x.sum(axis=1) for each, x in zip(sets, sums, strict=True)}
        pair_error: Array = numpy.zeros(sums[0].shape[2:])
        if self.split:
            whole, pair_error = self._around_uniform()
            by_region[None] = whole[None]
            if regions := self._prepared.regions:
                # The lattice only shares out the exact sum, of which it misses a little.
                sizes, volumes = sets[-1].sizes.sum(axis=1), regions.volumes
                parts = sums[-1].sum(axis=1) * (volumes / sizes.clip(1e-300))[:, None, None, None]
                by_region[None] = parts + numpy.multiply.outer(volumes, whole - parts.sum(axis=0))
        samples: Any = 0.0
        for catalog, parts in by_region.items():
            rows = parts.sum(axis=0, keepdims=True)
            if self._prepared.regions:
                rows = numpy.concatenate([rows, rows - parts])
            samples = samples + self._combined(catalog, rows, slice(None))
        error = abs(self._combined(None, pair_error[None], slice(1))[0, 0])
        return self.of_sets(sets, sums)._replace(samples=samples, pair_error=error)

    def of_sets(self, sets: Sequence[PrimarySet], sums: Sequence[Array]) -> MultipoleCounts:
        """The counts that these sums alone give for the whole catalog."""
        whole: Any = 0.0
        deviations, keep = [], []
        for each, part in zip(sets, sums, strict=True):
            rows = numpy.concatenate([part.sum(axis=(0, 1))[None], each.deviations(part)])
            rows = self._combined(each.catalog, rows, slice(1))
            whole = whole + rows[:1]
            deviations.append(rows[1:])
            keep += [each.keep / (self._plan.keep[each.catalog] if each.catalog else 1)] * len(
                rows[1:]
            )
        return MultipoleCounts(
            whole, numpy.concatenate(deviations), numpy.array(keep), 0 * rows[0, 0]
        )

    def _around_uniform(self) -> tuple[Array, Array]:
        """The sums [shell, shell, pole] with the uniform density as primaries, and their error."""
        shells, (_, second, third) = self.shells, self.tracers
        unit = shells.window.fourier(0.0)
        means = numpy.append([each.totals.m1 * unit for each in shells.catalogs], 1)
        sums, error = numpy.zeros((2, len(means), len(means), len(shells.poles)))
        sums[..., 0] = numpy.outer(means, means)
        assert self.split is not None
        for a in (each for each, _ in second.terms if each):
            for b in (each for each, _ in third.terms if each):
                block = numpy.ix_(shells.of(a), shells.of(b))
                terms, error[block] = self._pairs.around_uniform(a, b, self.objects, self.split)
                sums[block] += terms
        return sums, error

    def _combined(self, primary: Catalog | None, sums: Array, samples: slice) -> Array:
        """What sums [row, shell, shell, pole] around one catalog add to (D - R)^3 and to R^3.

        The rows take the factors of these `samples`.
        """
        shells, unit = self.shells, self.shells.window.fourier(0.0)

        def term(b: Catalog | None, c: Catalog | None) -> Array:
            s, t = (shells.of(each) if each else numpy.full(len(unit), -1) for each in (b, c))
            scale = numpy.outer(*(unit ** (each is None) for each in (b, c)))
            return sums[:, s[:, None], t] * scale[..., None] / normalization([primary, b, c])

        first, second, third = (
            sample_factors(each, self._prepared.regions) for each in self.tracers
        )
        both = numpy.zeros((len(sums), 2, len(unit), len(unit), sums.shape[-1]))
        for f1 in (factor for each, factor in first if each is primary):
            for b, f2 in second:
                for c, f3 in third:
                    both[:, 0] += (f1 * f2 * f3)[samples, None, None, None] * term(b, c)
        if primary and primary is self.tracers[0].randoms:
            both[:, 1] = term(self.tracers[1].randoms, self.tracers[2].randoms)
        return both


def sample_factors(tracer: Tracer, regions: Regions | None) -> Terms:
    """The terms of D - R. A jackknife's sample has its own mean density and mean mark."""
    (data, one), (other, mean) = tracer.terms
    density, shift = numpy.ones(1), numpy.zeros(1)
    if regions:
        density = numpy.append(1, regions.density_without(tracer))
        shift = numpy.append(0, regions.shift_without(tracer))
    return [(data, one / density), (other, (mean - shift) / density)]
