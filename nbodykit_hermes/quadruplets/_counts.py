"""The counts behind the four-point function, from the sums around each set of primaries.

With E = D - R, they are E E, R E E and E E E E, in which the first letter is the primary; and R R,
R R R and R R R R. Each term of D and R in them is divided by the weight of its own distinct
objects. A *sample* is the whole catalog, or what is left without one of the jackknife's regions.

In a box without randoms, the term of E E E E with a uniform first vertex is an integral over space
of three bins' harmonics, which a lattice of primaries gives. It is a sum over triplets, and a
triangle has no handedness. So it is exactly zero for the odd poles, which need no lattice.
"""

from __future__ import annotations

import copy
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cache, cached_property

import numpy

from ..catalog._catalog import Catalog
from ..catalog._local import LocalObjects
from ..catalog._tracer import normalization
from ..harmonics._convolved import TAIL, ConvolvedHarmonics
from ..harmonics._isotropic import IsotropicPoles
from ..multipoles._counts import sample_factors
from ..multipoles._expansion import Expansion, Shells
from ..multipoles._primaries import PrimarySet
from ..plan._inputs import Prepared
from ..plan._multipoles import BinnedPlan
from ..plan._quadruplets import lattice_size, typical_width
from ..windows._base import Array
from ..windows._nodes import Nodes
from ._primaries import HalvedDrawing, clumping
from ._shot_noise import MeshShotNoise
from ._sums import Layout, QuadrupletProduct, product_shapes


class IsotropicShells(Shells):
    """Shells whose products do not depend on the frame. With no `los` it is the primary's."""

    shot_noise = False

    @cached_property
    def turned(self) -> bool:
        return self.los is None


class BinnedQuadruplets:
    """Counts quadruplets, with each shell by the engine that the `shells` name. It is collective.

    Counts are vectors, which `layout` unpacks into the arrays [E or R, ...] of one, two and three
    bins. Those of R are left at zero in a box without randoms.
    """

    def __init__(
        self, prepared: Prepared, plan: BinnedPlan, shells: Shells, poles: IsotropicPoles, seed: int
    ) -> None:
        self._prepared, self._plan, self.shells, self.poles = prepared, plan, shells, poles
        self.tracer, domain, window = prepared.tracers[0], prepared.domain, shells.window
        catalogs: list[Catalog | None] = [*self.tracer.catalogs, *[None] * bool(plan.lattice)]
        self._regions = len(prepared.regions or [0])
        self._product = QuadrupletProduct(shells, poles, self.tracer, catalogs, self._regions)
        self.layout = Layout(*((2, *shape) for shape in product_shapes(poles)))
        self._factors = dict(sample_factors(self.tracer, prepared.regions))
        self._coefficients = cache(self._coefficients_of)

        reach, self._mesh, self._noise = float(window.reach.max()), None, None
        if meshed := bool(shells.on_mesh.any()):
            nodes = Nodes(2 * (reach + TAIL * domain.cell.max()) * 1.001)
            mesh_bins = shells.on_mesh.any(axis=0)
            self._mesh = ConvolvedHarmonics(prepared.fields, window, mesh_bins, poles.lmax, nodes)
            self._noise = MeshShotNoise(shells, poles, self.tracer, self._mesh, nodes)
        self._objects = {c: LocalObjects.gather(c, domain, reach) for c in self.tracer.catalogs}
        near = window.reach[~shells.on_mesh.all(axis=0)].max(initial=4 * domain.cell.max() * meshed)
        self.drawing = HalvedDrawing(domain, near, seed, prepared.regions, catalogs)

    def primaries(self) -> list[PrimarySet]:
        """The primaries of the measurement: those of each catalog, and any lattice."""
        sets = []
        for catalog, objects in self._objects.items():
            sets.append(self.drawing.objects(catalog, objects, keep := self._plan.keep[catalog]))
            if not sets[-1].sizes.any():
                raise ValueError(f"a share of {keep:.2g} of the objects is none; raise sampling")
        if self._plan.lattice:
            domain, window = self._prepared.domain, self.shells.window
            used = sets[0].keep * self.tracer.data.totals.N
            clumped = clumping(sets[0], domain, 2 * typical_width(window))
            count = lattice_size(used, window, domain.volume, self._plan.sampling, clumped)
            sets.append(self.drawing.lattice(count))
        return sets

    def all_exact(self) -> BinnedQuadruplets:
        """The counter that has the same primaries and layout, and sums all shells exactly."""
        exact = copy.copy(self)
        exact.shells = dataclasses.replace(self.shells, on_mesh=self.shells.on_mesh & False)
        exact._mesh = exact._noise = None
        return exact

    def sums(self, sets: Sequence[PrimarySet], show_progress: bool = False) -> list[Array]:
        """For each set, the sums [region and then block, vector] over distinct objects."""
        expansion = Expansion(self.shells, self._prepared.domain, self._objects, self._mesh)
        sums = [each[:, 0] for each in expansion.around(sets, self._product, show_progress)]
        if noise := self._noise:
            for row in itertools.chain(*sums):
                self._product.remove(noise, row)
        return sums

    def samples(self, sets: Sequence[PrimarySet], sums: Sequence[Array]) -> Iterator[Array]:
        """The counts of the whole catalog, and then those without each region."""
        yield self.whole(sets, sums)
        if regions := self._prepared.regions:
            totals, scales = [], []
            for each, rows in zip(sets, sums, strict=True):
                # The lattice has a few points too many or too few in a region.
                sizes = each.sizes[: len(regions), 0].clip(1e-300)
                scales.append(sizes**0 if each.catalog else regions.volumes / sizes)
                totals.append((self._total(each, rows), scales[-1] @ rows[: len(regions)]))
            for n, volume in enumerate(regions.volumes):
                rest = (
                    whole - scale[n] * rows[n] - volume * (whole - scaled)
                    for rows, scale, (whole, scaled) in zip(sums, scales, totals, strict=True)
                )
                yield numpy.sum([*map(self._counts, sets, rest, itertools.repeat(n + 1))], axis=0)

    def whole(self, sets: Sequence[PrimarySet], sums: Sequence[Array]) -> Array:
        """The counts of the whole catalog."""
        pairs = zip(sets, sums, strict=True)
        return numpy.sum([self._counts(each, self._total(each, x), 0) for each, x in pairs], axis=0)

    def deviations(self, primaries: PrimarySet, sums: Array) -> Iterator[Array]:
        """Changes in the counts whose squares add up to the variance of one set over seeds."""
        sizes, total = primaries.sizes[:, 0], sums[: self._regions].sum(axis=0)
        for size, row in zip(sizes[self._regions :], sums[self._regions :], strict=True):
            change = (row - total * (size / sizes[: self._regions].sum())) * self._open(primaries)
            yield self._counts(primaries, change * math.sqrt(1 - primaries.keep), 0)

    def _total(self, primaries: PrimarySet, sums: Array) -> Array:
        return sums[: self._regions].sum(axis=0) * self._open(primaries)

    def _open(self, primaries: PrimarySet) -> Array:
        """1 for each of the sums, but 0 for those that are known to vanish over a whole box."""
        mask, parity = numpy.ones(self._product.shape), self.poles.degrees % 2
        _, ones, twos, threes, _ = self._product.layout(mask)
        if self.tracer.randoms is None:
            ones[..., parity == 1] = 0  # each pair is there both ways round
        if primaries.catalog is None:
            ones[0] = twos[..., parity[:, None] != parity] = threes[..., self.poles.odd] = 0
        return mask

    def _counts(self, primaries: PrimarySet, sums: Array, sample: int) -> Array:
        """What the sums around one set add to the counts of a sample."""
        catalog, counts = primaries.catalog, numpy.zeros(self.layout.size)
        parts, (mixed, randoms) = self.layout(counts), self._product.terms(sums)
        if catalog in self._factors:
            for n in (0, 2):
                factors = self._factors[catalog] * self._coefficients(catalog, n + 1)
                parts[n][0] = numpy.tensordot(factors[:, sample], mixed[n], 1)
        if catalog is self.tracer.randoms:
            parts[1][0] = numpy.tensordot(self._coefficients(catalog, 2)[:, sample], mixed[1], 1)
            for n, term in enumerate(randoms):
                parts[n][1] = term / normalization([catalog] * (n + 2))
        return counts

    def _coefficients_of(self, primary: Catalog | None, bins: int) -> Array:
        """The factors [k, sample] in a count of the sums that have R in k bins and E in the rest.

        D is E + mean R, so the sum with R in j bins and D in the rest is that over k of
        (k choose j) mean^(k - j) times those.
        """
        (data, of_D), (other, of_R) = self._factors.items()
        factors = numpy.zeros((bins + 1, len(of_D)))
        for j in range(bins + 1):
            distinct = normalization([primary, *[data] * (bins - j), *[other] * j])
            for k in range(j, bins + 1):
                share = math.comb(k, j) * self.tracer.mean ** (k - j) / distinct
                factors[k] += share * of_D ** (bins - j) * of_R**j
        return factors
