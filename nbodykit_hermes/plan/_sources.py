"""The catalogs and meshes that a measurement is given."""

from __future__ import annotations

import itertools
from typing import Any

import numpy
from nbodykit.base.mesh import MeshSource
from pmesh.pm import Field as PmeshField

from .. import _checks
from ..catalog._catalog import COLUMNS, box_of, require_box
from ..catalog._columns import require_catalog
from ..catalog._fkp import unpacked, warn_if_unused
from ..mesh._basis import basis_of
from ..mesh._daubechies import (
    DaubechiesMesh,
    precision,
)
from ..mesh._pmesh import field_mesh
from ..windows._base import Array
from ..windows._filters import Filter

MESH_OPTIONS = ("wavelet", "dtype", *COLUMNS)
SHARED_COLUMNS = ("position", "weight", "selection")  # by data and their randoms


class Sources:
    """Checks the sources against each other and against the settings, and reads none of them.

    `data`, `randoms` and `shifted` hold, by the name of its argument, a source for each vertex.
    None stands for that of the first vertex. An FKPCatalog brings its randoms and makes a survey,
    so callers are to read `masked` and `periodic` from here, and not from their arguments.
    """

    def __init__(
        self,
        data: dict[str, Any],
        randoms: dict[str, Any],
        Nmesh: Any,
        BoxSize: Any,
        periodic: bool,
        options: dict[str, Any],
        shifted: dict[str, Any] | None = None,
    ) -> None:
        _require_options(options)
        periodic = _checks.flag("periodic", periodic)
        shifted = shifted or {f"shifted[{n}]": None for n in range(len(data))}
        self._first, self._randoms, self._shifted = next(iter(data)), list(randoms), list(shifted)
        given, vertices = data | randoms | shifted, list(zip(data, randoms, shifted, strict=True))
        columns = {role: options.get(role, each) for role, each in COLUMNS.items()}
        if (of_survey := unpacked(given, vertices, columns)) is not None:
            given, periodic = of_survey, False
        self.sources = {
            name: field_mesh(each) if isinstance(each, PmeshField) else each
            for name, each in given.items()
            if each is not None or name == self._first
        }
        #: The names of each vertex's data, randoms and shifted randoms. Either kind of randoms may
        #: be absent from `sources`.
        self._vertices = [
            tuple(
                name if name in self.sources else first
                for name, first in zip(vertex, vertices[0], strict=True)
            )
            for vertex in vertices
        ]
        self._unmarked = {*randoms, *shifted}  # the names of the sources that have no Value
        self.periodic, self._Nmesh = periodic, Nmesh
        self._options = dict(options)
        self._check_sources()
        self._check_randoms(list(data))
        self.comm = self.sources[self._first].comm
        self._BoxSize: Array | None = None
        if BoxSize is not None:
            self._BoxSize = _checks.triple("BoxSize", BoxSize)
        for name, source in self.sources.items():
            if isinstance(source, MeshSource):
                self._adopt(name, source)
        self.basis = basis_of(self._options.get("wavelet", "db2"))
        self._dtype = precision(self._options.get("dtype", "f4"))
        if periodic and BoxSize is None:
            self._BoxSize = self._common_box()
        settings = {"Nmesh": self._Nmesh, "BoxSize": self._BoxSize, "periodic": self.periodic}
        _checks.same_on_ranks(self.comm, {**settings, **self._options})
        if self.masked and of_survey is None and "weight" not in options:
            warn_if_unused(self._first, self.sources[self._first], columns)

    def _check_sources(self) -> None:
        sources, first = self.sources, self._first
        for name, source in sources.items():
            _require_plain(source)
            if not isinstance(source, MeshSource):
                require_catalog(source)
            elif not isinstance(source, DaubechiesMesh):
                if self.masked or self.shifted or not self.periodic:
                    raise ValueError(
                        f"{name} is an ordinary mesh, which serves only in a periodic box without "
                        "randoms; pass its catalog, or a DaubechiesMesh"
                    )
            elif name in self._unmarked and source._filters:
                raise ValueError(f"pass {name} unfiltered: it gets the filters of its data")
            if any(source is sources[data] for data, *its in self._vertices if name in its):
                raise ValueError(
                    f"{name} is the data itself; for a pair-weighted mark, divide the correlation "
                    "with the mark by that without"
                )
            if source.comm != sources[first].comm:
                raise ValueError(f"{name} and {first} have different communicators; give them one")

    def _check_randoms(self, data: list[str]) -> None:
        sources = self.sources
        for shared, *others in (self._randoms, self._shifted):
            for owner, name in zip(data[1:], others, strict=True):
                if name in sources and not {owner, shared} <= sources.keys():
                    raise ValueError(
                        f"{name} belongs to {owner}, and needs both {owner} and {shared}"
                    )
        for (a, *with_a), (b, *with_b) in itertools.combinations(self._vertices, 2):
            for of_a, of_b in zip(with_a, with_b, strict=True):
                if sources[a] is sources[b] and sources.get(of_a) is not sources.get(of_b):
                    raise ValueError(f"{b} is {a}, so it has the same randoms; leave {of_b} out")
        for randoms, shifted in zip(self._randoms[1:], self._shifted[1:], strict=True):
            own = randoms in sources and sources[randoms] is not sources[self._randoms[0]]
            if own and self.shifted and shifted not in sources:
                raise ValueError(f"a tracer with {randoms} of its own needs {shifted} too")
        if not self.periodic and not self.masked:
            raise ValueError(
                f"periodic=False needs {self._randoms[0]}, which say where the survey is"
            )

    def require_objects(self, cure: str) -> None:
        """Refuse ordinary and filtered meshes, whose shot noise cannot be removed."""
        for name, source in self.sources.items():
            if not isinstance(source, DaubechiesMesh):
                require_catalog(source)
            elif source._filters:
                raise ValueError(f"pass {name} unfiltered, and {cure}")

    def _partners(self, name: str) -> list[Any]:
        """The other sources at the vertices of this one: its randoms, or its data."""
        names = [each for vertex in self._vertices if name in vertex for each in vertex]
        return [self.sources[each] for each in names if each != name and each in self.sources]

    def _adopt(self, name: str, mesh: Any) -> None:
        """Take a ready mesh's settings, unless they contradict those that are known."""
        settings = {"Nmesh": self._Nmesh, "BoxSize": self._BoxSize}
        catalogs = {key for key, each in self.sources.items() if not isinstance(each, MeshSource)}
        if isinstance(mesh, DaubechiesMesh):
            # A column's name must agree where it is not there for a catalog of its own.
            shared = ["wavelet", "dtype"]
            if not catalogs or self._partners(name):
                shared += SHARED_COLUMNS
            if name not in self._unmarked and catalogs <= self._unmarked:
                shared.append("value")
            settings.update({key: self._options.get(key) for key in shared})
            self._options.update(wavelet=mesh.attrs["wavelet"], dtype=mesh.attrs["dtype"])
            if mesh._padded and self.periodic:
                raise ValueError(
                    f"{name} was padded as a survey; pass periodic=False and {self._randoms[0]}"
                )
        elif not catalogs and (columns := self._options.keys() & COLUMNS.keys()):
            raise ValueError(f"{columns.pop()}= names a column, but a mesh has none; leave it out")
        if (
            not self.periodic
            and numpy.size(self._Nmesh) == 1
            and self._Nmesh == mesh.pm.Nmesh.max()
        ):
            del settings["Nmesh"]
        _require_settings(mesh, settings)
        self._Nmesh, self._BoxSize = mesh.pm.Nmesh.copy(), mesh.pm.BoxSize.astype("f8")

    def _common_box(self) -> Array:
        """The BoxSize of any ready mesh, or else of the first source; the others must agree."""
        meshes = (name for name, each in self.sources.items() if isinstance(each, MeshSource))
        owner = next(meshes, self._first)
        if self._BoxSize is None and self.sources[owner].attrs.get("BoxSize") is None:
            survey = "periodic=False" + ("" if self.masked else f" and {self._randoms[0]}")
            raise ValueError(
                f"for a survey, pass {survey}. As it is, {owner} is taken for a periodic box, but "
                "has no attrs['BoxSize']; only if it is such a box, pass BoxSize="
            )
        box = box_of(self.sources[owner], self._BoxSize)
        require_box(self.sources, box, owner, "use one box, or pass BoxSize=")
        return box

    @property
    def BoxSize(self) -> Array:
        """The sides of the box. Those of a survey are known only once the mesh is settled."""
        assert self._BoxSize is not None
        return self._BoxSize

    @property
    def auto(self) -> bool:
        """Whether all vertices have the same data, as in an autocorrelation."""
        return all(self.sources[name] is self.sources[self._first] for name, *_ in self._vertices)

    @property
    def masked(self) -> bool:
        """Whether there are plain randoms."""
        return self._randoms[0] in self.sources

    @property
    def shifted(self) -> bool:
        """Whether there are shifted randoms."""
        return self._shifted[0] in self.sources

    @property
    def ready(self) -> bool:
        """Whether a mesh is among the sources."""
        return any(isinstance(each, MeshSource) for each in self.sources.values())

    @property
    def ordinary(self) -> bool:
        """Whether an ordinary mesh is among the sources."""
        meshes = (each for each in self.sources.values() if isinstance(each, MeshSource))
        return not all(isinstance(each, DaubechiesMesh) for each in meshes)

    @property
    def filters(self) -> tuple[Filter, ...]:
        """The filters of the meshes that were passed as ``mesh.filtered(...)``."""
        meshes = (self.sources[name] for name, *_ in self._vertices)
        return tuple(each for mesh in meshes for each in getattr(mesh, "_filters", ()))

    def _options_of(self, name: str) -> dict[str, Any]:
        """The mesh options for the catalog `name`.

        It takes the names of its columns from any mesh that it goes with. Randoms have no Value.
        """
        options = dict(self._options)
        for mesh in self._partners(name):
            if isinstance(mesh, DaubechiesMesh):
                options.update({key: mesh.attrs[key] for key in SHARED_COLUMNS})
        return {**options, "value": None} if name in self._unmarked else options


def by_vertex(randoms: Any, name: str = "randoms") -> dict[str, Any]:
    """The argument `name` for each vertex; None where the randoms are those of the first."""
    if not isinstance(randoms, list | tuple):
        return {name: randoms, f"{name}[1]": None, f"{name}[2]": None}
    if len(randoms) != 3 or any(each is None for each in randoms):
        raise ValueError(f"{name} must be one catalog, or a sequence of 3: one for each vertex")
    return {
        f"{name}[{n}]": None if n and each is randoms[0] else each for n, each in enumerate(randoms)
    }


def _require_options(options: dict[str, Any]) -> None:
    """Refuse keywords that the mesh does not take."""
    for name in options.keys() - MESH_OPTIONS:
        if name.rstrip("12") in ("randoms", "shifted"):
            raise TypeError(
                f"unexpected keyword argument {name!r}; FilteredCorrelation takes randoms1= and "
                "shifted1=, the classes for three and four points randoms= and shifted=, and "
                "CountsInCells only randoms="
            )
        raise TypeError(
            f"unexpected keyword argument {name!r}; those passed on to the mesh are "
            f"{', '.join(MESH_OPTIONS)}"
        )


def _require_plain(source: Any) -> None:
    """Refuse a DaubechiesMesh that has been changed behind its back."""
    base = getattr(source, "base", None)
    while isinstance(base, MeshSource) and base.base is not None:
        base = base.base
    if isinstance(base, DaubechiesMesh):
        raise TypeError(
            "the result of mesh.apply() or mesh.view() is no DaubechiesMesh, and its "
            "self-pairs are unknown; use mesh.filtered() or filter="
        )


def _require_settings(mesh: Any, settings: dict[str, Any]) -> None:
    """Refuse settings that differ from those with which `mesh` was projected."""
    for name, value in settings.items():
        if value is None:
            continue
        if name in ("Nmesh", "BoxSize"):
            value = _checks.triple(name, value)
        if not numpy.array_equal(precision(value) if name == "dtype" else value, mesh.attrs[name]):
            raise ValueError(
                f"{name}={settings[name]!r} contradicts the mesh, which has {mesh.attrs[name]!r}; "
                "leave it out, or pass the catalog in place of the mesh"
            )
