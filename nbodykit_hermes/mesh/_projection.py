"""Projection of a catalog onto the scaling functions, and evaluation of the field at points."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy

from .._parallel import each_plane, progress_bar, summed, threaded
from ..catalog._catalog import Catalog
from ..kernels import _project
from ..windows._base import Array
from ._basis import Basis
from ._domain import Domain, Field
from ._painter import Painter


class Projection(NamedTuple):
    """The coefficients Ncells sum_i (m_i / W)^p phi(x_i / h - l) of a catalog; p is usually 1.

    These are the scaling coefficients of Yue et al. 2024, equation 28, in units of the mean
    density.
    """

    field: Field
    #: What objects paired with themselves add to the lattice correlation of this field with that
    #: of p = 1, at the lags from 0 to support - 1 along each axis.
    self_pairs: Array


def project(
    catalog: Catalog, domain: Domain, basis: Basis, power: int = 1, show_progress: bool = False
) -> Projection:
    """Paint a catalog chunk by chunk, with each m / W raised to `power`. Collective."""
    comm, painter = domain.comm, Painter(domain, basis, power)
    cells = math.prod(domain.Nmesh.tolist())
    # Painting in the final unit, where that is known, saves a pass over the field.
    unit = (catalog.totals.W if catalog.rounds == 1 else catalog.plain_size) / cells * (power == 1)
    with progress_bar(comm, show_progress, "projecting", catalog.rounds) as bar:
        for chunk in catalog.chunks(single=True):
            # Halo masses of 1e13 as weights, squared and summed, would overflow single precision.
            unit = unit or comm.allreduce(abs(chunk.marked).max(initial=0), op=max)
            painter.add(chunk.position, chunk.marked, 1 / (unit or 1))
            bar.update()

    field, scale = painter.field, float(unit / catalog.totals.W)
    factor = cells * scale**power

    def rescale(i: int) -> None:
        field[i] *= factor

    if not math.isclose(factor, 1, rel_tol=1e-14):
        each_plane(rescale, len(field), domain.threads)
    return Projection(field, summed(comm, painter.self_pairs) * factor * scale)


def evaluate(field: Field, position: Array, domain: Domain, basis: Basis) -> Array:
    """The field sum_l field_l phi(x / h - l) at this rank's positions x, wherever they lie.

    This is equation 27 of Yue et al. 2024, with h the side of a cell. Collective.
    """
    records = domain.records(position, 0.0, basis.shift)
    layout = domain.layout(records, basis.support) if domain.comm.size > 1 else None
    arrived = layout.exchange(records, pack=False) if layout else records
    values, cells = numpy.empty(len(arrived)), domain.cells(basis.support)
    parts = zip(*(numpy.array_split(a, domain.threads) for a in (arrived, values)), strict=True)

    def read(part: tuple[Array, Array]) -> None:
        _project.evaluate(field, part[0], cells, basis.table, part[1])

    list(threaded(read, parts, domain.threads))
    return layout.gather(values, mode="sum") if layout else values
