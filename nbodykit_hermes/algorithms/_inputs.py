"""The catalogs and meshes of a two-point measurement, brought onto one mesh."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy
from nbodykit.base.mesh import MeshSource
from nbodykit.source.mesh import FieldMesh
from pmesh.pm import Field as PmeshField

from .. import _checks
from .._parallel import summed
from ..mesh._basis import basis_of
from ..mesh._daubechies import LARGEST_AUTOMATIC, DaubechiesMesh, mesh_size, precision
from ..mesh._domain import Domain, Field, Ints
from ..mesh._enclosure import SLACK, enclosure, guard_cells
from ..mesh._intake import COLUMNS, Intake, box_of, require_catalog
from ..mesh._projection import Projection
from ..windows._base import Array, describe
from ..windows._filters import Filter
from ._source import mesh_attrs, require_options, require_plain, require_settings

RANDOMS = ("randoms1", "randoms2")
SHARED_COLUMNS = ("position", "weight", "selection")  # by data and their randoms


@dataclass(frozen=True, eq=False)
class End:
    """One end of the pairs: a field with its mean, and the objects and randoms behind it."""

    field: Field
    mean: float
    objects: Projection | None  # None for an ordinary mesh
    randoms: Projection | None

    @cached_property
    def contrast(self) -> Field:
        """D - R. Without randoms, just D: the transform takes its mean away."""
        if self.randoms is None:
            return self.field
        return self.field - self.mean * self.randoms.field


class Inputs:
    """Checks the sources at once, and projects them once the mesh has been settled."""

    def __init__(
        self,
        sources: dict[str, Any],
        Nmesh: Any,
        BoxSize: Any,
        periodic: bool,
        options: dict[str, Any],
    ) -> None:
        require_options(options)
        self.sources = {
            name: FieldMesh(each) if isinstance(each, PmeshField) else each
            for name, each in sources.items()
            if each is not None or name == "first"
        }
        self.periodic, self._Nmesh, self._options = periodic, Nmesh, dict(options)
        self._check_roles()
        self.comm = self.sources["first"].comm
        self._BoxSize: Array | None = None
        if BoxSize is not None:
            self._BoxSize = _checks.triple("BoxSize", BoxSize)
        for name, source in self.sources.items():
            if isinstance(source, MeshSource):
                self._adopt(name, source)
        self.basis = basis_of(self._options.get("wavelet", "db2"))
        if periodic and self._BoxSize is None:
            self._BoxSize = self._common_box()

    def _check_roles(self) -> None:
        sources = self.sources
        for name, source in sources.items():
            require_plain(source)
            if not isinstance(source, MeshSource):
                require_catalog(source)
            elif not isinstance(source, DaubechiesMesh):
                if "randoms1" in sources or not self.periodic:
                    raise ValueError(
                        f"{name} is an ordinary mesh, which serves only in a periodic box without "
                        "randoms; pass its catalog, or a DaubechiesMesh"
                    )
            elif name in RANDOMS and source._filters:
                raise ValueError(f"pass {name} unfiltered: it gets the filters of its data")
            if name in RANDOMS and any(source is each for each in self._partners(name)):
                raise ValueError(
                    f"{name} is the data itself; for a pair-weighted mark, divide the correlation "
                    "with the mark by that without"
                )
            if source.comm != sources["first"].comm:
                raise ValueError(f"{name} and first have different communicators; give them one")
        if "randoms2" in sources and not {"second", "randoms1"} <= sources.keys():
            raise ValueError("randoms2 belongs to second, and needs both second and randoms1")
        if self.auto and "randoms2" in sources and sources["randoms2"] is not sources["randoms1"]:
            raise ValueError("second is first, so it has the same randoms; leave randoms2 out")
        if not self.periodic and "randoms1" not in sources:
            raise ValueError("periodic=False needs randoms1, which say where the survey is")

    def _partners(self, name: str) -> list[Any]:
        """The randoms of some data, or the data of some randoms."""
        second = "randoms2" if "randoms2" in self.sources else "randoms1"
        couples = ("first", "randoms1"), ("second", second)
        names = [other for couple in couples if name in couple for other in couple if other != name]
        return [self.sources[each] for each in names if each in self.sources]

    def _adopt(self, name: str, mesh: Any) -> None:
        """Take a ready mesh's settings, unless they contradict those that are known."""
        settings = {"Nmesh": self._Nmesh, "BoxSize": self._BoxSize}
        catalogs = {key for key, each in self.sources.items() if not isinstance(each, MeshSource)}
        if isinstance(mesh, DaubechiesMesh):
            # A column's name must agree where it is not there for a catalog of its own.
            shared = ["wavelet", "dtype"]
            if not catalogs or self._partners(name):
                shared += SHARED_COLUMNS
            if name not in RANDOMS and catalogs <= set(RANDOMS):
                shared.append("value")
            settings.update({key: self._options.get(key) for key in shared})
            self._options.update(wavelet=mesh.attrs["wavelet"], dtype=mesh.attrs["dtype"])
            if mesh._padded and self.periodic:
                raise ValueError(f"{name} was padded as a survey; pass periodic=False and randoms1")
        elif not catalogs and (columns := self._options.keys() & COLUMNS.keys()):
            raise ValueError(f"{columns.pop()}= names a column, but a mesh has none; leave it out")
        if (
            not self.periodic
            and numpy.size(self._Nmesh) == 1
            and self._Nmesh == mesh.pm.Nmesh.max()
        ):
            del settings["Nmesh"]
        require_settings(mesh, settings)
        self._Nmesh, self._BoxSize = mesh.pm.Nmesh.copy(), mesh.pm.BoxSize.astype("f8")

    def _common_box(self) -> Array:
        box = box_of(self.sources["first"], None)
        for name, source in self.sources.items():
            if "BoxSize" in source.attrs and not numpy.allclose(box_of(source, None), box, 1e-6, 0):
                raise ValueError(
                    f"{name} has BoxSize {source.attrs['BoxSize']}, but first has {box}; "
                    "use one box, or pass BoxSize="
                )
        return box

    @property
    def BoxSize(self) -> Array:
        """Known from the start for a periodic box, and otherwise once the mesh is settled."""
        assert self._BoxSize is not None
        return self._BoxSize

    @property
    def auto(self) -> bool:
        return self.sources.get("second", self.sources["first"]) is self.sources["first"]

    @property
    def ordinary(self) -> bool:
        """Whether an ordinary mesh is among the sources."""
        meshes = (each for each in self.sources.values() if isinstance(each, MeshSource))
        return not all(isinstance(each, DaubechiesMesh) for each in meshes)

    @property
    def filters(self) -> tuple[Filter, ...]:
        """Those that the two ends bring with them."""
        ends = self.sources["first"], self.sources.get("second", self.sources["first"])
        return tuple(each for end in ends for each in getattr(end, "_filters", ()))

    def _options_of(self, name: str) -> dict[str, Any]:
        """A catalog has the columns of the mesh that it goes with. Randoms have no values."""
        options = dict(self._options)
        for mesh in self._partners(name):
            if isinstance(mesh, DaubechiesMesh):
                options.update({key: mesh.attrs[key] for key in SHARED_COLUMNS})
        return {**options, "value": None} if name in RANDOMS else options

    @cached_property
    def _bounds(self) -> dict[str, Array]:
        bounds = {}
        for name, source in self.sources.items():
            if isinstance(source, DaubechiesMesh):
                intake = source._projection.intake
            else:
                options = self._options_of(name)
                intake = Intake(source, {key: options.get(key, c) for key, c in COLUMNS.items()})
            bounds[name] = intake.bounds
        return bounds

    def bounds(self, names: Any = None) -> Array:
        """The lowest and the highest corner of the positions of these sources, or of all."""
        corners = [each for name, each in self._bounds.items() if names is None or name in names]
        return numpy.array([numpy.min(corners, axis=(0, 1)), numpy.max(corners, axis=(0, 1))])

    def settle(self, cell: float | None = None, reach: float = 0.0) -> Ints:
        """The size of the mesh. If none is set, the first call picks one with cells of `cell`."""
        first = self.sources["first"]
        if self._BoxSize is None:
            # The randoms decide, where they can, so that the mocks of one survey share a box.
            extent, whole = (numpy.ptp(self.bounds(names), axis=0) for names in (RANDOMS, None))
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

    def project(self, show_progress: bool) -> tuple[End, End, Domain, dict[str, Any]]:
        """The two ends, which are one object for an auto-correlation; their domain; and attrs."""
        meshes: dict[tuple[int, bool], Any] = {}
        for name, source in self.sources.items():
            if (id(source), name in RANDOMS) not in meshes:
                options = {**self._options_of(name), "show_progress": show_progress}
                ready = isinstance(source, MeshSource)
                meshes[id(source), name in RANDOMS] = (
                    source
                    if ready
                    else DaubechiesMesh(source, self._Nmesh, self.BoxSize, **options)
                )
        mesh = {name: meshes[id(source), name in RANDOMS] for name, source in self.sources.items()}
        mesh.setdefault("randoms2", mesh.get("randoms1"))
        first, domain = self._end(mesh["first"], mesh.get("randoms1"))
        second, other = (
            (first, domain) if self.auto else self._end(mesh["second"], mesh["randoms2"])
        )
        if not numpy.array_equal(domain.blocks, other.blocks):
            raise ValueError("first and second are split differently among the ranks; remake one")

        attrs: dict[str, Any] = {"Nmesh": domain.Nmesh, "BoxSize": domain.BoxSize}
        attrs.update(wavelet=self._options.get("wavelet", "db2"), dtype=precision(domain.dtype))
        if first.objects:
            attrs.update(mesh_attrs(mesh["first"]))
        attrs["mesh_filters"] = [describe(each) for each in self.filters]
        attrs.update(cross=not self.auto, randoms=bool(first.randoms), ordinary_mesh=self.ordinary)
        attrs.update(N1=_count(first.objects), N2=_count(second.objects))
        return first, second, domain, attrs

    def _end(self, mesh: Any, randoms: DaubechiesMesh | None) -> tuple[End, Domain]:
        if isinstance(mesh, DaubechiesMesh):
            data = mesh._projection
            if randoms is not None and not math.isclose(randoms._projection.totals.m1, 1):
                raise ValueError("randoms must have no Value; project them with value=None")
            uniform = None if randoms is None else randoms._projection
            return End(data.field, data.totals.m1, data, uniform), data.domain
        dtype = precision(self._options.get("dtype", "f4"))
        real = mesh.compute(mode="real")
        if real.value.dtype.kind != "f" or real.value.ndim != 3:
            raise ValueError("an ordinary mesh must be real and three-dimensional")
        pm = type(real.pm)(real.pm.Nmesh, real.pm.BoxSize, real.pm.comm, real.pm.np, dtype)
        total = summed(self.comm, numpy.array([real.value.sum(dtype="f8")]))[0]
        if not numpy.isfinite(total):
            raise ValueError("the mesh holds NaN or infinite values; repair them")
        return End(real.value.astype(dtype), total / real.csize, None, None), Domain(pm)


def _count(objects: Projection | None) -> int:
    return objects.totals.N if objects else 0
