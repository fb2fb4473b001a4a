"""The settings of an algorithm's mesh: checked, and recorded."""

from __future__ import annotations

from typing import Any

import numpy
from nbodykit.base.mesh import MeshSource

from .. import _checks
from ..mesh._daubechies import DaubechiesMesh, precision
from ..windows._base import describe

MESH_OPTIONS = ("wavelet", "dtype", "position", "weight", "value", "selection")


def require_options(options: dict[str, Any]) -> None:
    """Refuse keywords that the mesh does not take."""
    for name in options.keys() - MESH_OPTIONS:
        raise TypeError(
            f"unexpected keyword argument {name!r}; those passed on to the mesh are "
            f"{', '.join(MESH_OPTIONS)}"
        )


def require_plain(source: Any) -> None:
    """Refuse a DaubechiesMesh that has been changed behind its back."""
    base = getattr(source, "base", None)
    while isinstance(base, MeshSource) and base.base is not None:
        base = base.base
    if isinstance(base, DaubechiesMesh):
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
