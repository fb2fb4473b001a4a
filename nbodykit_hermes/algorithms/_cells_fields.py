"""The filtered fields from which cells are read."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy

from ..kernels._hash import uniforms
from ..mesh._domain import Field, Ints
from ..mesh._fourier import Spectrum
from ..mesh._intake import Chunk, Intake
from ..mesh._projection import Projection, project
from ..windows._base import Array
from ..windows._filters import Filter
from ._cells_kernel import ORDERS, CellKernel
from ._cells_moments import products
from ._ends import End
from ._spheres import Spheres

PLAIN = 0  # names the density that the plain stencil gives, beside the sums of powers 1 to 4
OUTSIDE = 1e-3  # of a survey's mean density in its box: a field under this is rounding


class Cells(NamedTuple):
    """What some cells hold. The products are arrays [n, cell], for n = 0 to 4."""

    density: Array  # 1 + delta
    distinct: Array  # (D - R)^n, over distinct objects and distinct randoms
    raw: Array  # the same, with the objects' shot noise as literal counts have it
    expected: Array  # R^n, over distinct randoms


class CellFields:
    """The sums of powers in a cell anywhere within `reach` of this rank's part of the box."""

    def __init__(
        self,
        end: End,
        filter: Filter,
        kind: str,
        reach: float,
        completeness: float | None,
        seed: int,
    ) -> None:
        self.kernel = CellKernel(filter, end.data.domain, end.data.basis, kind)
        self.spheres = Spheres(end.data.domain, self.kernel.reader, reach)
        self._survey, self._mean = end.randoms is not None, end.mean
        self._Ncells = float(math.prod(end.data.domain.Nmesh.tolist()))
        self._stencils = [self.kernel.plain, *self.kernel.powers.values()]
        self._add("data", end.data)
        if end.randoms:
            assert completeness is not None
            # A cut on the randoms that are subtracted would keep their upward fluctuations.
            choosing, subtracted = (_half(end.randoms, which, seed) for which in (False, True))
            self._add("randoms", subtracted)
            self._add_cut(choosing, filter._radius, completeness)

    def _add(self, name: str, objects: Projection) -> None:
        """Keep the fields of a catalog, in units of its mean density."""
        domain, totals = objects.domain, objects.totals
        spectrum = Spectrum(objects.field, domain, keep_mean=True)
        for k, stencil in enumerate(self._stencils):
            power, factor = max(k, 1), 1 / totals.m1
            if totals.equal_mass:
                factor *= (totals.equal_mass / totals.m1) ** (power - 1)
            elif power > 1:  # in units of the mean, lest large values overflow
                intake: Any = _Rows(objects.intake, 1 / totals.m1)
                field, factor = project(intake, domain, objects.basis, power).field, 1
                spectrum = Spectrum(field, domain, keep_mean=True)
            scaled = factor * self._Ncells ** (power - 1) * stencil
            self.spheres.add((name, k), spectrum.convolved([scaled]))

    def _add_cut(self, randoms: Projection, radius: float, completeness: float) -> None:
        """Keep a field that is positive where a cell has this share of the randoms of a whole one.

        A whole cell has the density that the randoms around it live in: the local mean of n^2 over
        that of n, which empty space does not lower.
        """
        domain = randoms.domain

        def gaussian(width: float) -> Array:
            steps = domain.cell / width
            sides = [numpy.exp(-((step * numpy.arange(5 / step + 1)) ** 2) / 2) for step in steps]
            return reduce(numpy.multiply.outer, (side / (2 * side.sum() - 1) for side in sides))

        spectrum = Spectrum(randoms.field, domain, keep_mean=True)
        fine, wide = gaussian(radius / 3), gaussian(radius)
        whole: Field = Spectrum(spectrum.convolved([fine]) ** 2, domain, True).convolved([wide])
        around = spectrum.convolved([fine, wide])
        whole = numpy.where(around > OUTSIDE, whole / around.clip(OUTSIDE), 1).clip(OUTSIDE)
        self.spheres.add("cut", spectrum.convolved([self.kernel.plain]) - completeness * whole)

    def complete(self, position: Array) -> Any:
        """An index to those of these cells that are to be used."""
        if not self._survey:
            return slice(None)
        return self.spheres.read("cut", self.spheres.points(position)) > 0

    def read(self, position: Array, mass: Array | None = None) -> Cells:
        """The cells at these positions, less an object of this m / W at the center of each."""
        points, kernel = self.spheres.points(position), self.kernel
        D = self._sums("data", points)
        if mass is not None:
            own, share = kernel.own(self._stencils, position, self.spheres), mass / self._mean
            own[PLAIN] *= self._Ncells * share
            own[1:] *= numpy.cumprod([self._Ncells * share] * len(ORDERS), axis=0)
            D -= own
        distinct, raw = kernel.distinct * D[2:], kernel.literal * D[2:]
        if not self._survey:
            excess, expected = D[1] - 1, numpy.broadcast_to(1.0, D.shape)
            return Cells(D[PLAIN], products(excess, distinct), products(excess, raw), expected)
        R = self._sums("randoms", points)
        excess, expected = D[1] - R[1], products(R[1], kernel.distinct * R[2:])
        randoms = kernel.distinct * [[1], [-1], [1]] * R[2:]
        distinct, raw = products(excess, distinct + randoms), products(excess, raw + randoms)
        return Cells(D[PLAIN] / R[PLAIN].clip(1e-30), distinct, raw, expected)

    def _sums(self, name: str, points: Ints) -> Array:
        return numpy.array([self.spheres.read((name, k), points) for k in (PLAIN, *ORDERS)])


@dataclasses.dataclass(frozen=True)
class _Rows:
    """An intake with its masses scaled; or one half of it, drawn by position."""

    intake: Intake
    factor: float = 1.0
    half: bool | None = None
    seed: int = 0

    @property
    def rounds(self) -> int:
        return self.intake.rounds

    def chunks(self) -> Iterator[Chunk]:
        for position, weight, mass in self.intake.chunks():
            kept: Any = slice(None)
            if self.half is not None:
                salt = int(numpy.random.SeedSequence(self.seed).generate_state(1)[0])
                kept = (uniforms(position.view("i8"), salt)[:, 0] < 0.5) == self.half
            yield Chunk(position[kept], weight[kept], self.factor * mass[kept])


def _half(randoms: Projection, which: bool, seed: int) -> Projection:
    intake: Any = _Rows(randoms.intake, half=which, seed=seed)
    return project(intake, randoms.domain, randoms.basis)
