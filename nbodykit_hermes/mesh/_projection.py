"""Projection of a catalog onto the scaling functions, and evaluation of the field at points."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy

from .._parallel import each_plane, progress_bar, summed, threaded
from ..kernels import _project
from ..windows._base import Array
from ._basis import Basis
from ._domain import Domain, Field
from ._intake import Chunk, Intake
from ._painter import Painter


@dataclass(frozen=True)
class Totals:
    """Sums over the selected objects, of weights w and masses m = Weight * Value."""

    N: int
    W: float  # sum of w
    w2: float  # sum of (w / W)^2
    w3: float  # sum of (w / W)^3
    m1: float  # sum of m / W, the mean of the field
    m2: float  # sum of (m / W)^2
    m3: float  # sum of (m / W)^3
    equal_mass: float | None  # m / W, if all objects share it


@dataclass(frozen=True, eq=False)
class Projection:
    """The coefficients Ncells sum_i (m_i / W)^p phi(x_i / h - l) of a catalog; p is usually 1."""

    intake: Intake
    domain: Domain
    basis: Basis
    totals: Totals
    field: Field
    #: What objects paired with themselves add to the lattice correlation of this field with that
    #: of p = 1, at the lags from 0 to support - 1 along each axis.
    self_pairs: Array


def project(
    intake: Intake, domain: Domain, basis: Basis, power: int = 1, show_progress: bool = False
) -> Projection:
    """Paint the catalog chunk by chunk."""
    comm, painter, tally = domain.comm, Painter(domain, basis, power), _Tally()
    cells = math.prod(domain.Nmesh.tolist())
    # Painting in the final unit, where that is known, saves a pass over the field.
    unit = intake.plain_size / cells if power == 1 else 0.0
    with progress_bar(comm, show_progress, "projecting", intake.rounds) as bar:
        for chunk in intake.chunks(single=True):
            tally.add(chunk)
            # Masses of 1e13, squared and summed, would overflow single precision.
            unit = unit or comm.allreduce(max(0, tally.heaviest, -tally.lightest), op=max)
            if intake.rounds == 1 and power == 1:
                unit = comm.allreduce(tally.weight) / cells
            painter.add(chunk.position, chunk.mass, 1 / (unit or 1))
            bar.update()

    field, totals = painter.field, tally.totals(domain)
    scale = float(unit / totals.W)
    factor = cells * scale**power

    def rescale(i: int) -> None:
        field[i] *= factor

    if not math.isclose(factor, 1, rel_tol=1e-14):
        each_plane(rescale, len(field), domain.threads)
    self_pairs = summed(comm, painter.self_pairs) * factor * scale
    return Projection(intake, domain, basis, totals, field, self_pairs)


def raised(projection: Projection, power: int) -> Projection:
    """The same catalog with each m / W raised to `power`. Unequal ones are read again."""
    if projection.totals.equal_mass is None:
        return project(projection.intake, projection.domain, projection.basis, power)
    factor = projection.totals.equal_mass ** (power - 1)
    field, self_pairs = factor * projection.field, factor * projection.self_pairs
    return dataclasses.replace(projection, field=field, self_pairs=self_pairs)


class _Tally:
    """The running sums behind `Totals`."""

    def __init__(self) -> None:
        self.sums = numpy.zeros(8)
        self.lightest, self.heaviest = math.inf, -math.inf

    @property
    def weight(self) -> float:
        return self.sums[2]

    def add(self, chunk: Chunk) -> None:
        w, m, copies = chunk.weight, chunk.mass, 1
        if len(w) and w.strides == m.strides == (0,):  # one number, broadcast
            w, m, copies = w[:1], m[:1], len(w)
        of_w = _powers(w)
        self.sums += copies * numpy.array(
            [len(w), abs(w).sum(), *of_w, *(of_w if m is w else _powers(m))]
        )
        self.lightest = m.min(initial=self.lightest)
        self.heaviest = m.max(initial=self.heaviest)

    def totals(self, domain: Domain) -> Totals:
        N, size, W, w2, w3, m1, m2, m3 = summed(domain.comm, self.sums).tolist()
        if N == 0:
            raise ValueError("the catalog is empty, or its Selection column keeps no object")
        if abs(W) <= 1e-10 * size:
            raise ValueError(
                "the weights sum to zero, so there is no mean density; "
                "put a quantity of zero mean in the Value column, not in Weight"
            )
        lightest = domain.comm.allreduce(self.lightest, op=min)
        heaviest = domain.comm.allreduce(self.heaviest, op=max)
        equal_mass = float(lightest / W) if lightest == heaviest else None
        return Totals(int(N), W, w2 / W**2, w3 / W**3, m1 / W, m2 / W**2, m3 / W**3, equal_mass)


def _powers(x: Array) -> list[float]:
    square = x * x
    return [x.sum(), square.sum(), (square * x).sum()]


def evaluate(field: Field, position: Array, domain: Domain, basis: Basis) -> Array:
    """sum_l field_l phi(x / h - l) at this rank's positions, wherever they lie."""
    records = domain.records(position, 0.0, basis.shift)
    layout = domain.layout(records, basis.support) if domain.comm.size > 1 else None
    arrived = layout.exchange(records, pack=False) if layout else records
    values, cells = numpy.empty(len(arrived)), domain.cells(basis.support)
    parts = zip(*(numpy.array_split(a, domain.threads) for a in (arrived, values)), strict=True)

    def read(part: tuple[Array, Array]) -> None:
        _project.evaluate(field, part[0], cells, basis.table, part[1])

    list(threaded(read, parts, domain.threads))
    return layout.gather(values, mode="sum") if layout else values
