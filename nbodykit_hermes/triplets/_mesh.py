"""The sums over triplets, from filtered fields on the mesh."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy

from ..catalog._tracer import Density
from ..harmonics._mesh import MeshHarmonics
from ..harmonics._primaries import (
    Batch,
    Group,
    LatticePrimaries,
    ObjectPrimaries,
    Piece,
    Primaries,
    lattice_spacing,
)
from ..harmonics._products import Products, triplet_poles
from ..harmonics._sampling import Sampled, sample, split_effort
from ..mesh._fields import Fields
from ..mesh._reader import FieldReader
from ..windows._base import Array
from ..windows._triangle import Triangles
from ._background import Background
from ._counts import Configuration, TripletCounts, independent
from ._rotations import rotated_products

# Each draw takes at most so many randoms as primaries, which the sampling error accounts for.
RANDOMS_PER_OBJECT = 10  # for D - R
RANDOMS_ALONE = 100_000  # for R^3, which is smooth
OUTSIDE = 1e-4  # a field below this share of the box's mean density is outside the survey
# A catalog is dense beyond so many objects, and beyond so many in the narrowest filter's volume.
DENSE, DENSE_PER_FILTER = 450_000, 0.2
MOST_OBJECTS = 3.2  # the most primaries, as a multiple of that number
FEWEST_POINTS = 0.45  # the least share of its usual quadrature points that a sphere keeps


def drawn_objects(N: int, triangles: Triangles, volume: float) -> tuple[float, float]:
    """How many of N objects one draw takes as primaries, and the factor on their spheres' points.

    The field of a dense catalog is smooth, so fewer points resolve it, and neighboring primaries
    read nearly the same spheres. So the work stops growing with N.
    """
    radius = min(each._radius for each in triangles.filters)
    dense = max(DENSE, DENSE_PER_FILTER * volume / (4 / 3 * math.pi * radius**3))
    return min(N, MOST_OBJECTS * dense), min(max(dense / N, FEWEST_POINTS), 1)


class MeshProduct(NamedTuple):
    """The sum over primaries of the product of three densities, and how it was measured."""

    #: With the `background` still in it.
    raw: Sampled
    background: Array
    primaries: Primaries
    #: The filtered fields, and the shells on which they were read.
    reader: FieldReader
    products: Products

    @property
    def distinct(self) -> Sampled:
        """The sum over the triplets of distinct objects."""
        return self.raw._replace(samples=self.raw.samples - self.background)


class MeshTriplets:
    """The engine of ``method="mesh"`` and ``"montecarlo"``. It is collective."""

    #: Once `counts` has run, (D - R)^3, against which exact sums can check the mesh.
    excess: MeshProduct

    def __init__(self, configuration: Configuration, fields: Fields) -> None:
        self.configuration, self.fields = configuration, fields
        self.background = Background(configuration, fields)
        first, self._thinning = (
            configuration.tracers[0],
            1 if configuration.angles.as_multipoles else 10,
        )
        count, self._points = drawn_objects(
            first.data.totals.N, configuration.triangles, fields.domain.volume
        )
        #: The primaries of D - R: the data, and any randoms with a negative weight.
        self.groups = [Group.streamed(first.data, fields.domain, keep=count / first.data.totals.N)]
        if randoms := first.subtracted:
            keep = RANDOMS_PER_OBJECT / self._thinning * count / randoms.totals.N
            self.groups.append(Group.streamed(randoms, fields.domain, -first.mean, keep))

    def counts(self) -> TripletCounts:
        """(D - R)^3 and R^3, summed over all primaries, and the pairs on each side."""
        settings, tracers, R = self.configuration, self.configuration.tracers, None
        # The pairs come first, so that their transforms serve the triplets too.
        pairs = settings.pairs(self.background.pairs, self.background.reach)
        if randoms := tracers[0].randoms:
            keep = RANDOMS_ALONE / self._thinning / randoms.totals.N
            primaries = self.on_objects([Group.streamed(randoms, self.fields.domain, keep=keep)])
            R = self._product([each.expected for each in tracers], primaries).distinct
        primaries = self._cheaper(self.on_objects(self.groups))
        self.excess = self._product([each.excess for each in tracers], primaries)
        N = self.excess.distinct
        # In "montecarlo" both have the same rotations, whose errors partly cancel.
        if R and settings.angles.as_multipoles:
            N, R = independent(N, R)
        return TripletCounts(N, R, pairs, primaries.kind, False)

    def on_objects(self, groups: list[Group], settings: Configuration | None = None) -> Primaries:
        """Primaries on these objects, moved at random within any first filter."""
        settings = settings or self.configuration
        return ObjectPrimaries(
            self.fields.domain, groups, settings.triangles.first, *_tiling(settings)
        )

    def _cheaper(self, on_objects: Primaries) -> Primaries:
        """The primaries `on_objects`, or a lattice of primaries if that needs fewer points."""
        domain, triangles = self.fields.domain, self.configuration.triangles
        if (first := triangles.first) is None:
            return on_objects
        # The lattice reads the first filter from the mesh, and the mesh's error is measured only at
        # the other two vertices. They cannot stand for a narrower filter that it hardly resolves.
        others = [side.filter._radius for side in (*triangles.seconds, *triangles.thirds)]
        if first._radius < min(2 * domain.cell.max(), *others):
            return on_objects
        spacing, volume = lattice_spacing(domain, first._radius), domain.volume
        if randoms := self.configuration.tracers[0].randoms:
            filled = numpy.count_nonzero(self.fields.projection(randoms).field)
            volume = domain.comm.allreduce(filled) * domain.cell.prod()
        if volume / spacing**3 < 2 * on_objects.count:
            return LatticePrimaries(domain, spacing, *_tiling(self.configuration))
        return on_objects

    def _product(self, densities: Sequence[Density], primaries: Primaries) -> MeshProduct:
        """The sum over the primaries of the product of three densities."""
        settings, fields = self.configuration, self.fields
        triangles, angles, effort = settings.triangles, settings.angles, settings.effort
        first, on_lattice = (densities[0], triangles.first), primaries.kind == "volume"
        seconds: list[Any] = [((densities[1], side.filter), side) for side in triangles.seconds]
        thirds: list[Any] = [((densities[2], side.filter), side) for side in triangles.thirds]
        products = Products(seconds, thirds)
        background = self.background(settings, densities, on_lattice)

        reach = max(primaries.reach, triangles.first.reach if triangles.first else 0)
        reader = FieldReader(
            fields.domain, fields.basis, max(r for _, (r, _) in seconds + thirds) + reach
        )
        names: list[Any] = [name for name, _ in products.shells]
        for density, filter in dict.fromkeys(names + [first] * on_lattice):
            stencil = self.background.vertex(filter).stencil
            reader.add((density, filter), fields.fourier(density).convolved([stencil]))
        fields.forget_modes()

        def place(piece: Piece, draw: int) -> Batch:
            """A lattice takes the filtered field at its points as their weights."""
            batch, tracer = primaries.place(piece, draw), settings.tracers[0]
            if not on_lattice:
                return batch
            field = reader.read(first, reader.points(batch.position))
            batch = batch._replace(weights=batch.weights * field)
            return batch.some(abs(field) > OUTSIDE * abs(tracer.mean)) if tracer.randoms else batch

        show = settings.show_progress
        if angles.as_multipoles:
            # The work is split between more draws and, for what is left over, more points.
            draws, points = split_effort(effort["sampling"])
            points *= 1 if on_lattice or densities[0].keep_mean else self._points
            engine = MeshHarmonics(products.shells, reader, angles.lmax, points, effort["seed"])
            shape = (*triangles.shape, angles.size)
            raw = sample(
                primaries, lambda b: triplet_poles(engine, products, b), shape, draws, show, place
            )
        else:
            sides = seconds, thirds
            raw = rotated_products(
                primaries, place, reader, *sides, angles.mu, effort["Nrot"], show
            )
        return MeshProduct(raw, background, primaries, reader, products)


def _tiling(settings: Configuration) -> tuple[Any, ...]:
    """The seed, the regions and the outputs of each tile, as `Primaries` takes them."""
    outputs = math.prod(settings.triangles.shape) * settings.angles.size
    return settings.effort["seed"], settings.regions, outputs * settings.angles.as_multipoles
