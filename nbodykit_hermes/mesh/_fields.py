"""The fields of all the catalogs of one measurement, on one mesh."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..catalog._catalog import Catalog
from ..catalog._tracer import Density, in_common
from ..windows._base import Array
from ._basis import Basis
from ._domain import Domain, Field
from ._fourier import FourierField
from ._projection import Projection, project


@dataclass(frozen=True, eq=False)
class Fields:
    """Projects each catalog when it is first needed, and keeps the result. All is collective."""

    domain: Domain
    basis: Basis
    show_progress: bool = False
    #: By catalog and power. The projections of meshes that the user has made are put in here.
    projections: dict[tuple[Catalog, int], Projection] = field(default_factory=dict)
    _modes: dict[Density, FourierField] = field(default_factory=dict)

    def projection(self, catalog: Catalog, power: int = 1) -> Projection:
        """The projection of a catalog in which each object counts as (m / W)^`power`."""
        if (catalog, power) not in self.projections:
            if power > 1 and (weight := catalog.totals.common_weight) is not None:
                made = Projection(*(weight ** (power - 1) * x for x in self.projection(catalog)))
            else:
                show = self.show_progress and power == 1
                made = project(catalog, self.domain, self.basis, power, show)
            self.projections[catalog, power] = made
        return self.projections[catalog, power]

    def of(self, density: Density) -> Field:
        """The coefficients of a density, with their mean. They may be a catalog's own array."""
        terms = [(self.projection(each, density.power).field, f) for each, f in density.terms]
        first, *others = (each if factor == 1 else factor * each for each, factor in terms)
        return sum(others, start=first)

    def centered(self, density: Density) -> Field:
        """The coefficients of a density less its mean, unless the density has `keep_mean`."""
        mean = sum(factor * each.totals.m1 for each, factor in density.terms)
        return self.of(density) if density.keep_mean or not mean else self.of(density) - mean

    def fourier(self, density: Density) -> FourierField:
        """The modes of a density. They are kept until `forget_modes`."""
        if density not in self._modes:
            self._modes[density] = FourierField(self.of(density), self.domain, density.keep_mean)
        return self._modes[density]

    def forget_modes(self) -> None:
        """Free the memory of all the modes that `fourier` has kept."""
        self._modes.clear()

    def self_pairs(self, a: Density, b: Density) -> list[tuple[Catalog, Array]]:
        """For each catalog in both densities, what its self-pairs add to their correlation.

        These are arrays over the first lags, as in `Projection`. Only `a` may have a power.
        """
        shared = in_common(a, b)
        return [(each, f * self.projection(each, a.power).self_pairs) for each, f in shared]
