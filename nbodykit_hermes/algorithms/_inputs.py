"""The catalogs and meshes of a measurement, brought onto one mesh."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy
from nbodykit.base.mesh import MeshSource

from .. import _checks
from .._parallel import summed
from ..mesh._byte_order import repaired_mesh
from ..mesh._census import hull
from ..mesh._daubechies import (
    LARGEST_AUTOMATIC,
    DaubechiesMesh,
    mesh_of,
    mesh_size,
    precision,
    require_fields,
)
from ..mesh._domain import Domain, Ints
from ..mesh._enclosure import SLACK, enclosure, guard_cells
from ..mesh._intake import COLUMNS, Intake
from ..mesh._plausibility import check_box, check_cover, check_periodic
from ..mesh._pmesh import on_default_grid
from ..mesh._projection import Projection
from ..windows._base import Array, describe
from ._ends import End
from ._options import mesh_attrs
from ._sources import Sources

# By how many values are multiplied: the largest rms of Value, and the inverse of the smallest, for
# which sums over the modes of a large mesh stay within single precision.
VALUE_RANGE = {1: math.inf, 2: 1e10, 3: 1e7}


class Inputs(Sources):
    """Reads the sources, settles the mesh, and projects them onto it."""

    _reach = 0.0  # the longest separation that is measured

    @cached_property
    def _intakes(self) -> dict[str, Intake]:
        """Those of all but ordinary meshes. A catalog that serves twice alike has one."""
        intakes, made = {}, {}
        for name, source in self.sources.items():
            if isinstance(source, DaubechiesMesh):
                intakes[name] = source._projection.intake
            elif not isinstance(source, MeshSource):
                key, options = (id(source), name in self._randoms), self._options_of(name)
                if key not in made:
                    with self._naming(name):
                        made[key] = Intake(
                            source, {k: options.get(k, c) for k, c in COLUMNS.items()}
                        )
                intakes[name] = made[key]
        return intakes

    def _naming(self, name: str) -> AbstractContextManager[None]:
        return _checks.naming(name) if len(self.sources) > 1 else nullcontext()

    def bounds(self, names: Any = None) -> Array:
        """The lowest and the highest corner of the positions of these sources, or of all."""
        corners = []
        for name, intake in self._intakes.items():
            if names is None or name in names:
                with self._naming(name):
                    corners.append(intake.bounds)
        return hull(corners)

    def settle(self, cell: float | None = None, reach: float = 0.0) -> Ints:
        """The size of the mesh. If none is set, the first call picks one with cells of `cell`."""
        first, self._reach = self.sources[self._first], max(self._reach, reach)
        if self._BoxSize is None:
            # The randoms decide, where they can, so that the mocks of one survey share a box.
            extent, whole = (
                numpy.ptp(self.bounds(names), axis=0) for names in (self._randoms, None)
            )
            if (whole > 1.04 * extent).any():
                extent = whole
            if self._Nmesh is None:
                cell = cell or numpy.cbrt(extent.prod() / first.csize) / 3
                count = (SLACK * extent.max() + reach) / max(cell, 1e-9 * reach)
                guard = guard_cells(self.basis)
                self._Nmesh = min(
                    2 * math.ceil(max(count, 32, guard + 1) / 2) + guard, LARGEST_AUTOMATIC
                )
                if self.comm.rank == 0:
                    DaubechiesMesh.logger.info("no Nmesh was given; using Nmesh=%d", self._Nmesh)
            self._Nmesh, self._BoxSize = enclosure(extent, reach, self._Nmesh, self.basis)
        self._Nmesh = mesh_size(first, self._Nmesh, self.BoxSize, cell)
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

    def cells(self, domain: Domain) -> Ints:
        """The lowest and the highest corner of the cells that the objects can touch."""
        if self.periodic:
            return numpy.array([[0, 0, 0], domain.Nmesh])
        margin = self.basis.support * numpy.array([[-1], [1]])
        return numpy.floor(self.bounds() / domain.cell).astype("i8") + margin

    def project(
        self,
        show_progress: bool,
        need: tuple[float, float, str],
        order: int = 1,
        default_los: bool = True,
    ) -> tuple[list[End], Domain, dict[str, Any]]:
        """The ends, which are one object where they have one source; their domain; and attrs.

        `need` is the memory of the measurement, which multiplies `order` values together.
        `default_los` is whether a measurement of pairs may depend on the default line of sight.
        """
        _checks.same_on_ranks(self.comm, {"Nmesh": self._Nmesh, "BoxSize": self.BoxSize})
        mesh = self._meshes(show_progress, need)
        if (size := _beyond_single(mesh.values(), order)) and self._dtype == "f4":
            if "dtype" in self._options:
                raise ValueError(
                    f"values of about {size:.0e} leave the range of dtype='f4' when {order} are "
                    "multiplied; use dtype='f8', or bring the Value column to about 1"
                )
            mesh.clear()
            self._dtype = "f8"
            mesh = self._meshes(show_progress, need)
        self._check_positions(default_los and order == 2)
        made: dict[int, tuple[End, Domain]] = {}
        for name, randoms in self._couples:
            if id(mesh[name]) not in made:
                made[id(mesh[name])] = self._end(mesh[name], mesh.get(randoms))
        ends = [made[id(mesh[name])][0] for name, _ in self._couples]
        domain, *others = (domain for _, domain in made.values())
        assert all(numpy.array_equal(domain.blocks, other.blocks) for other in others)

        attrs: dict[str, Any] = {"Nmesh": domain.Nmesh, "BoxSize": domain.BoxSize}
        attrs.update(wavelet=self._options.get("wavelet", "db2"), dtype=precision(domain.dtype))
        if ends[0].objects:
            attrs.update(mesh_attrs(mesh[self._first]))
        attrs["mesh_filters"] = [describe(each) for each in self.filters]
        attrs.update(cross=not self.auto, randoms=bool(ends[0].randoms))
        attrs.update(ordinary_mesh=self.ordinary)
        attrs.update({f"N{n}": _count(end.objects) for n, end in enumerate(ends, 1)})
        return ends, domain, attrs

    def _meshes(self, show_progress: bool, need: tuple[float, float, str]) -> dict[str, Any]:
        """The mesh of each source, if there is room for them and for the measurement."""
        catalogs = {k: each for k, each in self.sources.items() if not isinstance(each, MeshSource)}
        fields = need[0] + len({self._intakes[name] for name in catalogs}) + self.ordinary
        require_fields(self.comm, self._Nmesh, self._dtype, fields, *need[1:])
        settings = {"Nmesh": self._Nmesh, "BoxSize": self.BoxSize, "dtype": self._dtype}
        settings["wavelet"] = self._options.get("wavelet", "db2")
        made: dict[Intake, DaubechiesMesh] = {}
        for name, source in catalogs.items():
            if (intake := self._intakes[name]) not in made:
                with self._naming(name):
                    made[intake] = mesh_of(source, intake, settings, show_progress)
        return {**self.sources, **{name: made[self._intakes[name]] for name in catalogs}}

    def _check_positions(self, default_los: bool) -> None:
        """Warn of catalogs that do not match the box, or their randoms."""
        intakes, box = self._intakes, self.BoxSize if self.periodic else None
        for intake, name in {each: name for name, each in reversed(intakes.items())}.items():
            if self.periodic and not isinstance(self.sources[name], MeshSource):
                check_box(name, intake, self.BoxSize, filled=not self.masked)
        for data, randoms in dict.fromkeys(self._couples) if self.masked else ():
            check_cover((data, randoms), intakes[data], intakes[randoms], box)
        if self.masked and self.periodic:
            name = self._randoms[0]
            check_periodic(name, intakes[name], self.BoxSize, self._reach, default_los)

    def _end(self, mesh: Any, randoms: DaubechiesMesh | None) -> tuple[End, Domain]:
        if isinstance(mesh, DaubechiesMesh):
            data = mesh._projection
            if randoms is not None and not math.isclose(randoms._projection.totals.m1, 1):
                raise ValueError("randoms must have no Value; project them with value=None")
            uniform = None if randoms is None else randoms._projection
            return End(data.field, data.totals.m1, data, uniform), data.domain
        real = repaired_mesh(mesh).compute(mode="real")
        if real.value.dtype.kind != "f" or real.value.ndim != 3:
            raise ValueError("an ordinary mesh must be real and three-dimensional")
        total = summed(self.comm, numpy.array([real.value.sum(dtype="f8")]))[0]
        if not numpy.isfinite(total):
            raise ValueError("the mesh holds NaN or infinite values; repair them")
        field, domain = on_default_grid(real, self._dtype)
        return End(field, total / real.csize, None, None), domain


def _beyond_single(meshes: Iterable[Any], order: int) -> float | None:
    """The rms of any Value whose products would overflow or underflow in single precision."""
    for mesh in meshes:
        if isinstance(mesh, DaubechiesMesh):
            totals = mesh._projection.totals
            size = math.sqrt(totals.m2 / totals.w2)
            if size and max(size, 1 / size) > VALUE_RANGE[order]:
                return size
    return None


def _count(objects: Projection | None) -> int:
    return objects.totals.N if objects else 0
