"""The filtered fields from which cells are read."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy

from ..catalog._catalog import Catalog, Subset
from ..catalog._tracer import Tracer
from ..estimators._moments import newton_factors, products
from ..mesh._fields import Fields
from ..mesh._fourier import FourierField
from ..mesh._projection import project
from ..mesh._reader import FieldReader
from ..windows._base import Array, Ints
from ..windows._filters import Filter
from ._exact import power_sums
from ._kernel import ORDERS, CellKernel

PLAIN = 0  # names the density that the plain stencil gives, before the sums of powers 1 to 4
OUTSIDE = 1e-3  # a squared density below this, over the box's mean, is outside the survey


class Cells(NamedTuple):
    """The densities in some cells. All but `density` are arrays [n, cell], for n = 0 to 4."""

    density: Array  # 1 + delta
    distinct: Array  # (D - R)^n, over distinct objects and distinct randoms
    raw: Array  # (D - R)^n with the objects' shot noise, as literal counts have it
    expected: Array  # R^n, over distinct randoms


class CellFields:
    """The filtered fields that give a cell's power sums p_k = sum of u^k, for k = 1 to 4.

    u is the part that one object has in the cell's 1 + delta. Cells can be read anywhere within
    `reach` of this rank's part of the box.
    """

    def __init__(
        self,
        tracer: Tracer,
        fields: Fields,
        filter: Filter,
        kind: str,
        reach: float,
        completeness: float | None,
        seed: int,
    ) -> None:
        self.kernel = CellKernel(filter, fields.domain, fields.basis, kind)
        self.reader = FieldReader(fields.domain, self.kernel.reader, reach)
        self._survey, self._mean = tracer.randoms is not None, tracer.mean
        self.filter, self._domain, self._fields = filter, fields.domain, fields
        #: The number of the objects and of the randoms that cells count.
        self.objects = 0
        self._catalogs: list[tuple[Catalog, float]] = []  # with their total marked weights
        self._Ncells = float(math.prod(fields.domain.Nmesh.tolist()))
        kernel, totals = self.kernel, tracer.data.totals
        # For each field, the power of the marked weights and the stencil.
        self._terms = shared = [(1, kernel.plain), *kernel.powers.items()]
        self._literal = None
        if totals.common_weight:  # then the sums for literal counts follow from the others
            marked = self._Ncells * totals.common_weight / totals.m1
            self._literal = kernel.literal * marked ** numpy.subtract.outer(ORDERS[1:], ORDERS)
        else:
            literal = numpy.tensordot(kernel.literal, [*kernel.powers.values()], 1)
            self._terms = [*shared, *zip(ORDERS[1:], literal, strict=True)]
        self._add("data", tracer.data, self._terms)
        if tracer.randoms:
            assert completeness is not None
            # A cut on the randoms that are subtracted would keep their upward fluctuations.
            choosing, subtracted = (
                Subset(tracer.randoms, half=n, seed=seed) for n in (False, True)
            )
            self._add("randoms", subtracted, shared)
            self._add_cut(choosing, filter._radius, completeness)

    def _projected(self, objects: Catalog) -> Array:
        """The projected field of a catalog. It is cached, unless it is of half the randoms."""
        if isinstance(objects, Subset):
            return project(objects, self._domain, self._fields.basis).field
        return self._fields.projection(objects).field

    def _add(self, name: str, objects: Catalog, terms: list[tuple[int, Array]]) -> None:
        """Keep the fields of a catalog, in units of its mean density."""
        domain, basis, field = self._domain, self._fields.basis, self._projected(objects)
        totals = objects.totals
        self.objects += totals.N
        self._catalogs.append((objects, totals.m1 * totals.W))
        modes = FourierField(field, domain, keep_mean=True)
        for power in ORDERS:
            factor = 1 / totals.m1
            if totals.common_weight:
                factor *= (totals.common_weight / totals.m1) ** (power - 1)
            elif power > 1:  # in units of the mean, lest large values overflow
                scaled = project(Subset(objects, factor), domain, basis, power)
                modes = FourierField(scaled.field, domain, keep_mean=True, overwrite_input=True)
                factor = 1
            factor *= self._Ncells ** (power - 1)
            for n, (k, stencil) in enumerate(terms):
                if k == power:
                    self.reader.add((name, n), modes.convolved([factor * stencil]))

    def _add_cut(self, randoms: Catalog, radius: float, completeness: float) -> None:
        """Keep a field that is positive where a cell has this share of the randoms of a whole one.

        A whole cell has the density that the randoms around it live in: the local mean of n^3 over
        that of n^2, which empty space does not lower.
        """
        domain = self._domain

        def gaussian(width: float) -> Array:
            steps = domain.cell / width
            sides = [numpy.exp(-((step * numpy.arange(5 / step + 1)) ** 2) / 2) for step in steps]
            return reduce(numpy.multiply.outer, (side / (2 * side.sum() - 1) for side in sides))

        modes = FourierField(self._projected(randoms), domain, keep_mean=True)
        n, wide = modes.convolved([gaussian(radius / 3)]), [gaussian(radius)]
        cubes, squares = (FourierField(n**k, domain, True).convolved(wide) for k in (3, 2))
        whole = numpy.where(squares > OUTSIDE, cubes / squares.clip(OUTSIDE), 1).clip(OUTSIDE)
        self.reader.add("cut", modes.convolved([self.kernel.plain]) - completeness * whole)

    def complete(self, position: Array) -> Any:
        """An index that picks the cells at these positions which lie enough within the survey."""
        if not self._survey:
            return slice(None)
        return self.reader.read("cut", self.reader.points(position)) > 0

    def read(self, position: Array, marked: Array | None = None) -> Cells:
        """The cells at these positions, less an object of this m / W at the center of each."""
        points, kernel = self.reader.points(position), self.kernel
        D = self._sums("data", points, len(self._terms))
        if marked is not None:
            powers, stencils = zip(*self._terms, strict=True)
            own = numpy.power.outer(self._Ncells * marked / self._mean, powers).T
            D -= own * kernel.own(stencils, position, self.reader)
        raw = D[5:] if self._literal is None else self._literal @ D[1:]
        R = self._sums("randoms", points, 5) if self._survey else None
        return _cells(D, raw, R, kernel.distinct)

    def excess(self, position: Array) -> Array:
        """D - R in the cells at these positions, which is delta in a box."""
        points = self.reader.points(position)
        expected = self.reader.read(("randoms", 1), points) if self._survey else 1
        return self.reader.read(("data", 1), points) - expected

    def peak(self, marked: Array) -> Array:
        """What an object of this m / W adds to the density of an exact cell centered on it."""
        return marked / self._mean * self._domain.volume * self.filter.profile(0.0)

    def exact_sums(self, position: Array, reach: float) -> Array:
        """The exact sums of powers in some cells, as [data or randoms, k - 1, cell]. Collective."""
        cells = self._domain, self.filter, position, reach
        return numpy.array([power_sums(each, total, *cells) for each, total in self._catalogs])

    def exact(self, sums: Array, marked: Array | None = None) -> Cells:
        """The cells that `read` would give without a mesh, from the result of `exact_sums`."""
        D, *R = sums[:, [0, 0, 1, 2, 3]]  # the plain density is the first sum
        if marked is not None:
            D -= self.peak(marked) ** numpy.array([[1], [1], [2], [3], [4]])
            D[:, abs(D[1]) < 1e-12 * abs(sums[0, 0])] = 0  # an empty cell, but for rounding
        return _cells(D, 0 * D[2:], R[0] if R else None, newton_factors([0, 0, 0], 1))

    def _sums(self, name: str, points: Ints, count: int) -> Array:
        return numpy.array([self.reader.read((name, n), points) for n in range(count)])


def _cells(D: Array, raw: Array, R: Array | None, factors: Array) -> Cells:
    """Cells from the sums [PLAIN or k, cell] over the objects, and over any randoms.

    `factors` times the sums 2 to 4 leave products of distinct objects, and `raw` takes the place
    of that for literal counts.
    """
    distinct = factors * D[2:5]
    if R is None:
        excess, ones = D[1] - 1, numpy.broadcast_to(1.0, (5, D.shape[1]))
        return Cells(D[PLAIN], products(excess, distinct), products(excess, raw), ones)
    excess, expected = D[1] - R[1], products(R[1], factors * R[2:])
    randoms = factors * [[1], [-1], [1]] * R[2:]
    density = D[PLAIN] / R[PLAIN].clip(1e-30)
    return Cells(
        density, products(excess, distinct + randoms), products(excess, raw + randoms), expected
    )
