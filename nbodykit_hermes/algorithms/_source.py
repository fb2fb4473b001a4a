"""An algorithm's input: a catalog and the settings of its mesh, or a mesh that is ready."""

from __future__ import annotations

from typing import Any

import numpy

from .. import _checks
from ..mesh._daubechies import DaubechiesMesh, mesh_size, precision
from ..mesh._domain import Ints
from ..mesh._intake import box_of, require_catalog
from ..windows._base import describe

MESH_OPTIONS = ("wavelet", "dtype", "position", "weight", "value", "selection")


class Source:
    """Knows the box before anything is projected, so that bad settings are refused at once."""

    def __init__(self, source: Any, Nmesh: Any, BoxSize: Any, options: dict[str, Any]) -> None:
        require_options(options)
        require_plain(source)
        self._source, self._Nmesh, self._options = source, Nmesh, options
        if isinstance(source, DaubechiesMesh):
            require_settings(source, {"Nmesh": Nmesh, "BoxSize": BoxSize, **options})
            self.filters = source._filters
        else:
            require_catalog(source)
            self.filters = ()
        self.comm, self.BoxSize = source.comm, box_of(source, BoxSize)

    def Nmesh(self, cell: float | None = None) -> Ints:
        """The size of the mesh. If none is set, the first call picks one with cells of `cell`."""
        self._Nmesh = mesh_size(self._source, self._Nmesh, self.BoxSize, cell)
        return self._Nmesh

    def mesh(self, show_progress: bool) -> DaubechiesMesh:
        """The mesh, projected now unless it was given."""
        if isinstance(self._source, DaubechiesMesh):
            return self._source
        return DaubechiesMesh(
            self._source, self.Nmesh(), self.BoxSize, show_progress=show_progress, **self._options
        )


def require_options(options: dict[str, Any]) -> None:
    """Refuse keywords that the mesh does not take."""
    for name in options.keys() - MESH_OPTIONS:
        raise TypeError(
            f"unexpected keyword argument {name!r}; those passed on to the mesh are "
            f"{', '.join(MESH_OPTIONS)}"
        )


def require_plain(source: Any) -> None:
    """Refuse a DaubechiesMesh that has been changed behind its back."""
    if isinstance(getattr(source, "base", None), DaubechiesMesh):
        raise TypeError(
            "the result of mesh.apply() or mesh.view() is no DaubechiesMesh, and its "
            "self-pairs are unknown; use mesh.filtered() or filter="
        )


def require_settings(mesh: Any, settings: dict[str, Any]) -> None:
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


def mesh_attrs(mesh: DaubechiesMesh) -> dict[str, Any]:
    """What a result records of its mesh."""
    attrs = {name: mesh.attrs[name] for name in (*MESH_OPTIONS, "N", "W", "W2", "shotnoise")}
    attrs.update(Nmesh=mesh.pm.Nmesh.copy(), BoxSize=mesh.pm.BoxSize.copy())
    return {**attrs, "mesh_filters": [describe(each) for each in mesh._filters]}
