"""The sums over triplets, from each primary's neighbors and with no mesh.

Data and randoms are expanded apart, so that each of the eight terms of (D - R)^3 is divided by the
weight of its own distinct triplets.
"""

from __future__ import annotations

import math
from functools import cache, partial
from typing import Any

import numpy

from ..catalog._catalog import Catalog
from ..catalog._decomposition import Decomposition
from ..catalog._local import LocalObjects
from ..catalog._tracer import normalization
from ..harmonics._exact import ExactHarmonics
from ..harmonics._primaries import PER_TILE, Batch, Group, ObjectPrimaries
from ..harmonics._products import Products, triplet_poles
from ..harmonics._sampling import Sampled, sample, split_effort
from ..harmonics._shells import filtered_shells
from ..mesh._fields import Fields
from ..pairs._exact import ExactPairs
from ..windows._base import Array
from ._counts import Configuration, TripletCounts, independent


def catalogs_of(configuration: Configuration) -> list[Catalog]:
    """All the data and randoms at the vertices, each once."""
    return list(dict.fromkeys(x for tracer in configuration.tracers for x in tracer.catalogs))


def reach_of(configuration: Configuration) -> float:
    """The longest distance between two objects of one triplet, with room for rounding."""
    return 1.001 * configuration.triangles.span


class ExactTriplets:
    """The engine of ``method="direct"``. It is collective.

    Unless they are given, it gathers the `objects` of each catalog around this rank's part of the
    box. `fields` is a coarse mesh, for a jackknife. With `randoms_alone`, R takes the place of
    D - R at each vertex.
    """

    def __init__(
        self,
        configuration: Configuration,
        domain: Decomposition,
        fields: Fields | None = None,
        objects: dict[Catalog, LocalObjects] | None = None,
        randoms_alone: bool = False,
    ) -> None:
        self._configuration, self._domain = configuration, domain
        triangles, tracers, lmax = (
            configuration.triangles,
            configuration.tracers,
            configuration.angles.lmax,
        )
        catalogs, reach = catalogs_of(configuration), reach_of(configuration)
        dtype = configuration.exact_dtype
        objects = objects or {each: LocalObjects.gather(each, domain, reach) for each in catalogs}
        self.pairs = ExactPairs(
            domain, configuration.regions, objects=objects, fields=fields, dtype=dtype
        )
        self._terms: list[list[tuple[Any, float]]] = [
            [(each.randoms, 1.0)] if randoms_alone else each.terms for each in tracers
        ]

        # A shell is a catalog and a side. All those of the uniform density are alike.
        seconds, thirds = (
            [(each, side if each else None) for each, _ in terms for side in sides]
            for terms, sides in zip(
                self._terms[1:], (triangles.seconds, triangles.thirds), strict=True
            )
        )
        order = [*catalogs, None]
        self._products = Products(seconds, thirds, key=lambda shell: order.index(shell[0]))
        radial = partial(filtered_shells, lmax=lmax, scale=domain.volume)
        self._harmonics = cache(
            partial(ExactHarmonics, self._products.shells, radial, objects, lmax, dtype)
        )
        self._harmonics(True)  # here, where all ranks make their cell lists together

    def primaries(
        self, keeps: list[float], outputs: int = 1, per_tile: int = PER_TILE
    ) -> ObjectPrimaries:
        """The data and any randoms of the first vertex, each with its chance to be drawn."""
        settings, objects = self._configuration, self.pairs.objects
        terms = zip(self._terms[0], keeps, strict=False)
        groups = [Group.local(each, objects[each], keep) for (each, _), keep in terms if each]
        first, seed = settings.triangles.first, settings.effort["seed"]
        return ObjectPrimaries(
            self._domain, groups, first, seed, settings.regions, outputs, per_tile
        )

    def _sums(self) -> tuple[Sampled, Sampled]:
        """The two sums of `measure`, over all primaries."""
        settings, effort = self._configuration, self._configuration.effort["sampling"]
        draws, keep = split_effort(effort)
        if keep > 1:
            draws, keep = draws + 1, effort / (draws + 1)
        shape = 2, *settings.triangles.shape, settings.angles.size
        repeats = draws if settings.triangles.first else None
        # With nothing to repeat, larger tiles spare the interpreter's share of the work.
        primaries = self.primaries([keep, keep], math.prod(shape), PER_TILE * (1 if repeats else 4))
        both = sample(primaries, self.measure, shape, repeats, settings.show_progress)
        N, R = (Sampled(both.samples[:, n], both.deviations[:, n]) for n in (0, 1))
        return N, R

    def counts(self) -> TripletCounts:
        """(D - R)^3 and R^3, summed over all primaries, and the pairs on each side."""
        settings, (N, R), kind = self._configuration, self._sums(), ObjectPrimaries.kind
        pairs, first = settings.pairs(self.pairs, reach_of(settings)), settings.tracers[0]
        if first.randoms and first.shifted:  # R^3 is then no term of (D - R)^3
            alone = ExactTriplets(settings, self._domain, None, self.pairs.objects, True)
            N, R = independent(N, alone._sums()[0])
        if first.subtracted:
            return TripletCounts(N, R if first.randoms else None, pairs, kind, True)

        # With the uniform density at the first vertex, the terms are sums over pairs.
        uniform = settings.stack(lambda t, mu: pairs[2].excess(t.filters[1:], t.sides(mu)[2]))
        N = N._replace(samples=N.samples - first.mean * uniform)
        return TripletCounts(N, None, pairs, kind, True)

    def measure(self, batch: Batch, distinct: bool = True) -> Array:
        """(D - R)^3 and R^3 around a batch, as [jackknife label, 2, r12, r13, l].

        Unless `distinct`, one object may stand at several vertices, as it does on the mesh.
        """
        first, second, third = self._terms
        poles = triplet_poles(self._harmonics(distinct), self._products, batch)
        (n12, n13), factor = self._configuration.triangles.shape, dict(first)[batch.catalog]
        sums = numpy.zeros((len(poles), 2, n12, n13, poles.shape[-1]))
        for i, (b, f2) in enumerate(second):
            for j, (c, f3) in enumerate(third):
                term = poles[:, i * n12 :, j * n13 :][:, :n12, :n13]
                term = term / normalization([batch.catalog, b, c])
                sums[:, 0] += factor * f2 * f3 * term
        if batch.catalog is self._configuration.tracers[0].randoms:
            sums[:, 1] = term  # the last term is RRR
        return sums
