"""pmesh's meshes, made without losing communicators, and its fields on any grid of ranks."""

from __future__ import annotations

from functools import cache
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy
import pfft
from mpi4py import MPI
from nbodykit.source.mesh import FieldMesh
from pmesh.pm import ParticleMesh, RealField

from .._parallel import collectively, exchange, split
from ..windows._base import Ints
from ._domain import Domain, Field


def particle_mesh(comm: Any, Nmesh: Any, BoxSize: Any, dtype: Any = "f8") -> Any:
    """A ``ParticleMesh`` on pmesh's default grid of ranks. Collective.

    pmesh makes a ``pfft.ProcMesh`` for each new mesh, and pfft never frees one of its
    communicators, of which MPICH has about 2000. So this runs a copy of pmesh's constructor that
    is handed the same ``ProcMesh`` each time; pmesh itself is not changed. While the result is
    alive, any mesh of that size and type, such as one that nbodykit makes, shares its plans.
    """
    original = ParticleMesh.__init__
    library = SimpleNamespace(**{**vars(pfft), "ProcMesh": _process_grid})
    names = {**original.__globals__, "pfft": library}
    construct = FunctionType(
        original.__code__, names, None, original.__defaults__, original.__closure__
    )
    pm = object.__new__(ParticleMesh)
    construct(pm, Nmesh=Nmesh, BoxSize=BoxSize, comm=comm, dtype=dtype)
    return pm


def _process_grid(shape: Any, comm: Any) -> Any:
    """The ``pfft.ProcMesh`` of this shape, which `comm` keeps until it is freed."""
    if (grids := comm.Get_attr(_grids_key())) is None:
        comm.Set_attr(_grids_key(), grids := {})
    if tuple(shape) not in grids:
        grids[tuple(shape)] = pfft.ProcMesh(shape, comm=comm)
    return grids[tuple(shape)]


@cache
def _grids_key() -> int:
    return MPI.Comm.Create_keyval()


def field_mesh(field: Any) -> Any:
    """The ``FieldMesh`` of a pmesh field, which may be real or either kind of complex one."""
    pm = field.pm
    if pm.ndim != 3 or pm.dtype.kind != "f":
        raise ValueError("an ordinary mesh must be real and three-dimensional")
    real = field if isinstance(field, RealField) else field.copy().c2r(out=Ellipsis)
    _shared = particle_mesh(pm.comm, pm.Nmesh, pm.BoxSize, pm.dtype)
    return FieldMesh(real)


def on_default_grid(real: Any, domain: Domain) -> Field:
    """A copy of a ``RealField``'s values, split among the ranks as `domain` is. Collective."""
    with collectively(domain.comm):
        values = real.value.astype(domain.dtype, copy=False)
        field = numpy.empty(domain.shape, domain.dtype)
    move_cells(domain.comm, values, real.start, field, domain.start)
    return field


def move_cells(comm: Any, cells: Field, start: Ints, target: Field, target_start: Ints) -> None:
    """Fill each rank's block `target` from the blocks `cells`, which split the mesh another way."""

    def overlaps(block: Field, corner: Ints, others: Any) -> list[Field]:
        views = []
        for first, shape in others:
            low = numpy.subtract(first, corner)
            views.append(block[tuple(map(slice, low.clip(0), (low + shape).clip(0)))])
        return views

    blocks = comm.allgather(((start, cells.shape), (target_start, target.shape)))
    senders, receivers = zip(*blocks, strict=True)
    sent, received = overlaps(cells, start, receivers), overlaps(target, target_start, senders)
    if not sent[comm.rank].size:  # empty views may differ in shape
        received[comm.rank] = sent[comm.rank].copy()
    with split(comm, 0, comm.rank) as everyone:
        exchange(everyone, sent, received)
