"""The catalogs and meshes of a measurement, brought onto one mesh."""

from __future__ import annotations

import itertools
import math
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import numpy
from nbodykit.base.mesh import MeshSource

from .. import _checks
from .._parallel import summed
from ..catalog._byte_order import repaired_mesh
from ..catalog._catalog import COLUMNS, Catalog, UnknownObjects, catalog_attrs
from ..catalog._census import hull
from ..catalog._decomposition import Decomposition
from ..catalog._plausibility import check_box, check_catalog, check_cover, check_periodic
from ..catalog._regions import Regions
from ..catalog._tracer import Tracer
from ..mesh._daubechies import DaubechiesMesh, require_fields
from ..mesh._domain import Domain
from ..mesh._fields import Fields
from ..mesh._geometry import choose_mesh, guard_cells
from ..mesh._pmesh import on_default_grid, particle_mesh
from ..mesh._projection import Projection
from ..windows._base import Array, Ints, describe
from ._plan import Plan
from ._sources import Sources

# By the number of fields that are multiplied together: the largest rms of Value, and the inverse of
# the smallest, for which sums over the modes of a large mesh stay within single precision.
VALUE_RANGE = {1: math.inf, 2: 1e10, 3: 1e7, 4: 1e5}


class Prepared(NamedTuple):
    """The tracers, the decomposition, the mesh and the regions that the engines work on."""

    #: One for each vertex. Vertices with the same catalogs have the very same tracer.
    tracers: list[Tracer]
    domain: Decomposition
    #: None for exact sums, unless a jackknife or the user's own mesh brings a mesh with it.
    mesh: Fields | None
    regions: Regions | None
    #: What the result records of its catalogs and its mesh.
    attrs: dict[str, Any]

    @property
    def fields(self) -> Fields:
        """The `mesh`, for the engines that always have one."""
        assert self.mesh is not None
        return self.mesh


class Inputs(Sources):
    """The sources of a measurement, from which it settles the mesh and makes the tracers.

    All methods are collective.
    """

    _reach = 0.0  # the longest separation that the mesh was settled for

    @cached_property
    def _catalogs(self) -> dict[str, Catalog]:
        """The objects of each source but ordinary meshes. One that serves twice is read once.

        Randoms that are copies of each other become one catalog.
        """
        catalogs, made = {}, {}
        for name, source in self.sources.items():
            if isinstance(source, DaubechiesMesh):
                catalogs[name] = source._catalog
            elif not isinstance(source, MeshSource):
                key, options = (id(source), name in self._unmarked), self._options_of(name)
                if key not in made:
                    with self._naming(name):
                        columns = {role: options.get(role, each) for role, each in COLUMNS.items()}
                        made[key] = Catalog(source, columns)
                        if key[1]:  # only then are the pairs of a random with its copy left out
                            others = (each for (_, unmarked), each in made.items() if unmarked)
                            made[key] = next(x for x in others if x.has_rows_of(made[key]))
                catalogs[name] = made[key]
        return catalogs

    def _naming(self, name: str) -> AbstractContextManager[None]:
        return _checks.naming(name) if len(self.sources) > 1 else nullcontext()

    def bounds(self, names: Any = None) -> Array:
        """The lowest and the highest corner of the positions of these sources, or of all."""
        corners = []
        for name, catalog in self._catalogs.items():
            if names is None or name in names:
                with self._naming(name):
                    corners.append(catalog.bounds)
        return hull(corners)

    def settle(self, cell: float | None = None, reach: float = 0.0) -> Ints:
        """Fix the mesh and the box for pairs up to `reach`, and return Nmesh.

        If no Nmesh is set, the first call chooses cells no longer than `cell`.
        """
        self._reach, extent = max(self._reach, reach), None
        if self._BoxSize is None:
            # The randoms decide, where they can, so that the mocks of one survey share a box.
            extent, whole = (numpy.ptp(self.bounds(x), axis=0) for x in (self._randoms, None))
            extent = whole if (whole > 1.04 * extent).any() else extent
        self._Nmesh, self._BoxSize = choose_mesh(
            self.sources[self._first], self.basis, self._Nmesh, self._BoxSize, cell, extent, reach
        )
        if not self.periodic:
            guard = guard_cells(self.basis) * self.BoxSize / self._Nmesh
            needed = numpy.ptp(self.bounds(), axis=0) + reach + guard
            if (needed > self.BoxSize * (1 + 1e-9)).any():
                raise ValueError(
                    f"pairs would wrap around a box of {self.BoxSize.round(1)}: the survey and the "
                    f"bins need {needed.round(1)}; leave BoxSize out, or give the mesh of the "
                    f"randoms a padding of {reach:g} or more"
                )
        return self._Nmesh

    def prefer(self, Nmesh: Any) -> None:
        """Take this Nmesh, in place of one in the source's attrs, unless the user has set one."""
        self._Nmesh = Nmesh if self._Nmesh is None else self._Nmesh

    def prefer_precision(self, dtype: str) -> None:
        """Take this dtype for the mesh, unless the user has set one."""
        self._dtype = self._dtype if "dtype" in self._options else dtype

    @property
    def extent(self) -> Array:
        """The sides of the periodic box, or of the box around a survey's positions."""
        return self.BoxSize if self.periodic else numpy.ptp(self.bounds(), axis=0)

    @property
    def given_mesh(self) -> Any:
        """The user's Nmesh, or that of a ready mesh; None if there is neither."""
        return self._Nmesh

    @property
    def mesh_in_attrs(self) -> bool:
        """Whether `settle` would take Nmesh from the attrs of the first source."""
        return self.periodic and self.sources[self._first].attrs.get("Nmesh") is not None

    @property
    def precision(self) -> str:
        """``"f4"`` or ``"f8"``."""
        return self._dtype

    def corner(self, domain: Decomposition) -> Array | None:
        """For a survey, the lowest corner of the positions that the periodic box stands for."""
        if self.periodic:
            return None
        # Exact sums have coarse cells, whose margin may be more than the box has to spare.
        centered = self.bounds().mean(axis=0, dtype="f8") - domain.BoxSize / 2
        return numpy.maximum((self.cells(domain)[0] - 0.5) * domain.cell, centered)

    def catalogs_by_vertex(self) -> list[list[Catalog]]:
        """For each vertex, its data and any randoms and shifted randoms, which may be unread."""
        return [[self._catalogs[x] for x in names if x in self.sources] for names in self._vertices]

    def cells(self, domain: Decomposition) -> Ints:
        """The lowest and the highest corner of the cells that the objects can touch."""
        if self.periodic:
            return numpy.array([[0, 0, 0], domain.Nmesh])
        low, high = numpy.floor(self.bounds() / domain.cell).astype("i8")
        margin = ((domain.Nmesh - (high - low)) // 2).clip(0, self.basis.support)
        return numpy.array([low - margin, numpy.maximum(high + margin, low + 1)])

    def prepare(self, plan: Plan, jackknife: int | None, show_progress: bool) -> Prepared:
        """Read and check the catalogs, project them if the plan has a mesh, and cut the regions."""
        _checks.same_on_ranks(self.comm, {"Nmesh": plan.Nmesh, "BoxSize": plan.BoxSize})
        fields = self._read(plan, bool(jackknife), show_progress)
        if (size := self._beyond_single(plan.order)) and self._dtype == "f4":
            if "dtype" in self._options:
                raise ValueError(
                    f"values of about {size:.0e} leave the range of dtype='f4' when {plan.order} "
                    "are multiplied; use dtype='f8', or bring the Value column to about 1"
                )
            fields, self._dtype = None, "f8"
            fields = self._read(plan, bool(jackknife), show_progress)
        self._check_positions(plan.default_los)
        tracers, regions = self._tracers(fields), None
        domain = (
            fields.domain if fields else Decomposition.even(self.comm, plan.BoxSize, plan.Nmesh)
        )
        if jackknife and fields:
            weight = fields.of(tracers[0].expected) if self.masked else None
            regions = Regions.split(domain, self.cells(domain), weight, jackknife)
        return Prepared(tracers, domain, fields, regions, self._attrs(plan, tracers))

    def _read(self, plan: Plan, jackknife: bool, show_progress: bool) -> Fields | None:
        """Go through each catalog once, if there is room for the measurement, and paint it."""
        meshes = [each for each in self.sources.values() if isinstance(each, DaubechiesMesh)]
        ready = {(each._catalog, 1): each._projection for each in meshes}
        unread = {each: name for name, each in reversed(self._catalogs.items())}
        unread = {each: unread[each] for each in self._catalogs.values() if (each, 1) not in ready}
        paints = plan.method != "direct"
        count = plan.memory.fields + len(unread) * paints + self.ordinary
        require_fields(self.comm, plan.Nmesh, self._dtype, count, *plan.memory[1:])
        fields = None
        if meshes:
            fields = Fields(meshes[0]._domain, self.basis, show_progress, ready)
        elif paints or jackknife:
            domain = Domain(particle_mesh(self.comm, plan.Nmesh, plan.BoxSize, self._dtype))
            fields = Fields(domain, self.basis, show_progress)
        for catalog, name in unread.items():
            with self._naming(name):
                if fields and paints:
                    fields.projection(catalog)
                check_catalog(catalog)
        return fields

    def _beyond_single(self, order: int) -> float | None:
        """The rms of any Value whose products would overflow or underflow in single precision."""
        for catalog in self._catalogs.values():
            size = math.sqrt(catalog.totals.m2 / catalog.totals.w2)
            if size and max(size, 1 / size) > VALUE_RANGE[order]:
                return size
        return None

    def _check_positions(self, default_los: bool) -> None:
        """Warn of catalogs that do not match the box, or their randoms."""
        catalogs, box = self._catalogs, self.BoxSize if self.periodic else None
        for catalog, name in {each: name for name, each in reversed(catalogs.items())}.items():
            if self.periodic and not isinstance(self.sources[name], MeshSource):
                check_box(name, catalog, self.BoxSize, filled=not self.masked)
        for data, randoms, shifted in dict.fromkeys(self._vertices) if self.masked else ():
            chain = [data, *[shifted] * self.shifted, randoms]
            for one, other in itertools.pairwise(chain):
                check_cover((one, other), catalogs[one], catalogs[other], box)
        for name in catalogs.keys() & self._unmarked:
            if not math.isclose(catalogs[name].totals.m1, 1):
                raise ValueError("randoms must have no Value; project them with value=None")
        if self.masked and self.periodic:
            name = self._randoms[0]
            check_periodic(name, catalogs[name], self.BoxSize, self._reach, default_los)

    def _tracers(self, fields: Fields | None) -> list[Tracer]:
        made: dict[Any, Tracer] = {}
        tracers = []
        for name, *randoms in self._vertices:
            catalogs = tuple(map(self._catalogs.get, (name, *randoms)))
            key = catalogs if catalogs[0] else id(self.sources[name])
            if key not in made:
                data = catalogs[0] or self._ordinary(self.sources[name], fields)
                made[key] = Tracer(data, *catalogs[1:])
            tracers.append(made[key])
        return tracers

    def _ordinary(self, mesh: Any, fields: Fields | None) -> Catalog:
        """Put the values of an ordinary mesh among the `fields`, as those of unknown objects."""
        real = repaired_mesh(mesh).compute(mode="real")
        if real.value.dtype.kind != "f" or real.value.ndim != 3:
            raise ValueError("an ordinary mesh must be real and three-dimensional")
        total = summed(self.comm, numpy.array([real.value.sum(dtype="f8")]))[0]
        if not numpy.isfinite(total):
            raise ValueError("the mesh holds NaN or infinite values; repair them")
        assert fields is not None
        objects, none = UnknownObjects(self.comm, total / real.csize), (self.basis.support,) * 3
        field = on_default_grid(real, fields.domain)
        fields.projections[objects, 1] = Projection(field, numpy.zeros(none))
        return objects

    def _attrs(self, plan: Plan, tracers: list[Tracer]) -> dict[str, Any]:
        attrs: dict[str, Any] = {"Nmesh": plan.Nmesh.copy(), "BoxSize": plan.BoxSize.copy()}
        attrs.update(wavelet=self._options.get("wavelet", "db2"), dtype=self._dtype)
        if self._first in self._catalogs:
            attrs.update(catalog_attrs(tracers[0].data, plan.BoxSize))
        attrs["mesh_filters"] = [describe(each) for each in self.filters]
        attrs.update(cross=not self.auto, randoms=self.masked, ordinary_mesh=self.ordinary)
        attrs.update(shifted=self.shifted)
        return attrs | {f"N{n}": each.data.totals.N for n, each in enumerate(tracers, 1)}
