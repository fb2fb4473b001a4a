"""The sums over primaries of one, two and three bins' harmonics.

Each of the sixteen terms of (D - R)^4 has a factor of its own, which differs from one jackknife
sample to the next. So what is needed are the products of three bins that hold either E = D - R or
R, by the number of those that hold R. Those four sums are the coefficients of the cubic
(E + t R)^3, and follow from its values for the *fields* E, R and E +- t R. If R is uniform, they
follow from the products of fewer bins, and E is the only field.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy

from ..catalog._catalog import Catalog
from ..catalog._tracer import Tracer
from ..harmonics._isotropic import IsotropicPoles
from ..multipoles._expansion import Expanded, Shells
from ..windows._base import Array
from ._primaries import SHARES
from ._shot_noise import MeshShotNoise

STEP = 0.125  # t, which is small so that the rounding errors of R^3 stay out of the other terms


class Layout:
    """Arrays of some shapes, as the parts of one vector."""

    def __init__(self, *shapes: tuple[int, ...]) -> None:
        self._shapes, self._ends = shapes, numpy.cumsum([math.prod(each) for each in shapes])
        self.size = int(self._ends[-1])

    def __call__(self, vector: Array) -> list[Array]:
        """The arrays, as views of the vector."""
        parts = numpy.split(vector, self._ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]


def product_shapes(poles: IsotropicPoles) -> list[tuple[int, ...]]:
    """[bin, column], [pair, column, column] and [triple, pole]: of one, two and three bins."""
    bins, size = poles.bins, len(poles.degrees)
    return [(bins, size), (math.comb(bins, 2), size, size), (math.comb(bins, 3), len(poles))]


class Terms(NamedTuple):
    """The sums around some primaries, each as a list over the products of 1, 2 and 3 bins."""

    #: Arrays [number of bins that hold R, ...], in which the other bins hold E.
    mixed: list[Array]
    #: Those of the plain randoms alone, or none if there are no such randoms.
    randoms: list[Array]


class Role(NamedTuple):
    """What is summed around the primaries of one catalog."""

    #: The fields whose products of three bins are needed, and for which poles.
    cubed: list[int]
    poles: IsotropicPoles
    #: The runs of columns within which all the products of two bins are needed.
    squared: list[slice]


@dataclass(eq=False)
class QuadrupletProduct:
    """The `Product` of the four-point function, for the primaries of a `HalvedDrawing`.

    It returns a vector for each region, and then one for the difference of the halves in each
    block. `terms` unpacks such a vector.
    """

    shells: Shells
    poles: IsotropicPoles
    tracer: Tracer
    #: The catalogs of the sets of primaries; None is the uniform density.
    catalogs: list[Catalog | None]
    #: The number of jackknife regions, or 1.
    regions: int

    def __post_init__(self) -> None:
        self.shape: tuple[int, ...] = (self.layout.size,)
        self.column_sets = [list(range(len(self.poles.degrees)))]

    @cached_property
    def _fields(self) -> list[tuple[Catalog | None, float]]:
        """Each field as a catalog plus a multiple of the subtracted one: E, R, E + t R, E - t R.

        Plain randoms that are not the subtracted ones come before the last.
        """
        data, subtracted, randoms = self.tracer.data, self.tracer.subtracted, self.tracer.randoms
        mean = self.tracer.mean
        if subtracted is None:
            return [(data, -mean)]
        plain = [(randoms, 0.0)] if randoms not in (None, subtracted) else []
        return [(data, -mean), (subtracted, 0.0), (data, STEP - mean), *plain, (data, -STEP - mean)]

    @cached_property
    def _roles(self) -> list[Role]:
        tracer, poles, roles = self.tracer, self.poles, []
        mixed = [0, 1, 2, -1] if tracer.subtracted else [0]
        even, size = [p for p in poles.poles if sum(p) % 2 == 0], len(poles.degrees)
        for catalog in self.catalogs:
            cubed = mixed if catalog in (tracer.data, tracer.subtracted) else [3] * bool(catalog)
            squared = [slice(size)] * (catalog is tracer.randoms)
            if catalog is None and self.regions == 1:
                # Around the uniform density, what is odd adds up to zero over the whole box.
                first_odd = size - int((poles.degrees % 2).sum())
                squared = [slice(first_odd), slice(first_odd, size)]
                roles.append(Role(cubed, IsotropicPoles(even, poles.bins, poles.lmax), squared))
            else:
                roles.append(Role(cubed, poles, squared))
        return roles

    @cached_property
    def layout(self) -> Layout:
        """The weight; the products of 1, 2 and 3 bins of each field; and those of `_traces`."""
        count, (one, two, three) = len(self._fields), product_shapes(self.poles)
        traces = 2 * self.shells.on_mesh.any(), self.poles.lmax + 1, one[0], one[0]
        return Layout((1,), (count, *one), (max(count - 1, 1), *two), (count, *three), traces)

    def __call__(
        self, batches: Iterator[Expanded], columns: list[int], first: bool
    ) -> dict[int, Array]:
        by_label: dict[tuple[int, ...], Array] = {}
        for a, weights, labels, _ in batches:
            changes = numpy.flatnonzero((labels[1:] != labels[:-1]).any(axis=1)) + 1
            for start, stop in itertools.pairwise([0, *changes, len(labels)]):
                label = tuple(labels[start].tolist())
                if label not in by_label:
                    by_label[label] = numpy.zeros(self.shape)
                role, some = self._roles[label[0]], slice(start, stop)
                self._add(role, a[..., some].swapaxes(0, 1), weights[some], by_label[label])
        rows: dict[int, Array] = {}
        for (_, region, part, half), sums in by_label.items():
            rows[region] = rows.get(region, 0) + sums
            for block in numpy.flatnonzero(half * SHARES[part]).tolist():
                row = self.regions + block
                rows[row] = rows.get(row, 0) + half * SHARES[part, block] * sums
        return rows

    def _add(self, role: Role, a: Array, weights: Array, sums: Array) -> None:
        """Add the primaries with the harmonics a[shell, column, primary] to a vector of sums."""
        total, ones, twos, threes, traces = self.layout(sums)
        total += weights.sum()
        weights, fields = weights.astype(a.dtype), [self._field(a, *each) for each in self._fields]
        poles, (i, j) = [*map(self.poles.poles.index, role.poles.poles)], self.poles.pairs.T
        for field, one in zip(fields, ones, strict=True):
            one += field @ weights
        for run, (field, two) in itertools.product(role.squared, zip(fields, twos, strict=False)):
            two[:, run, run] += _squares(field[:, run], weights)[i, :, j]
        if not role.squared and not self.tracer.subtracted:  # a uniform third bin needs only these
            columns, each = numpy.arange(twos.shape[-1]), fields[0].swapaxes(0, 1)
            twos[0][:, columns, columns] += (each * weights @ each.swapaxes(1, 2))[:, i, j].T
        for n in role.cubed:
            threes[n][:, poles] += role.poles.cubes(fields[n], weights)
        if len(traces):
            subtracted = fields[1] if self.tracer.subtracted else self._field(a, None, 1.0)
            traces += [self._traces(each * weights, fields[0]) for each in (fields[0], subtracted)]

    def _field(self, a: Array, catalog: Catalog | None, factor: float) -> Array:
        """The harmonics [bin, column, primary] of a catalog plus a multiple of the subtracted."""
        bins, subtracted = self.poles.bins, self.tracer.subtracted
        field = numpy.zeros((bins, *a.shape[1:]), a.dtype)
        if catalog:
            field += a[self.shells.of(catalog)[0] :][:bins]
        if subtracted is None:
            field[:, 0] += factor * self._unit[:, None]
        elif factor:
            field += factor * a[self.shells.of(subtracted)[0] :][:bins]
        return field

    def _traces(self, one: Array, two: Array) -> Array:
        """The sums over m and the primaries of the product of two fields, as [l, bin, bin]."""
        runs = (self.poles.columns(ell) for ell in range(self.poles.lmax + 1))
        bins = len(one)
        return numpy.array(
            [one[:, c].reshape(bins, -1) @ two[:, c].reshape(bins, -1).T for c in runs]
        )

    @cached_property
    def _unit(self) -> Array:
        """The a_00 of the uniform density in each bin."""
        return self.shells.window.fourier(0.0)

    def terms(self, sums: Array) -> Terms:
        """The `Terms` in a vector of sums."""
        total, ones, twos, threes, _ = self.layout(sums)
        if self.tracer.subtracted is None:
            return Terms(self._with_uniform(total, ones[0], twos[0], threes[0]), [])
        (E, R, up), down = threes[:3], threes[-1]
        mixed = [
            ones[:2].copy(),
            numpy.array([twos[0], (twos[2] - twos[0]) / STEP - STEP * twos[1], twos[1]]),
            numpy.array(
                [E, (up - down) / (2 * STEP) - STEP**2 * R, ((up + down) / 2 - E) / STEP**2, R]
            ),
        ]
        plain = 1 if self.tracer.randoms is self.tracer.subtracted else 3
        return Terms(mixed, [each[plain] for each in (ones, twos, threes) if self.tracer.randoms])

    def remove(self, noise: MeshShotNoise, sums: Array) -> None:
        """Take the mesh's shot noise from a vector of sums. It is in all the fields that hold E."""
        _, _, twos, threes, traces = self.layout(sums)
        two, three = noise.of_two(self.terms(sums).mixed[0]), noise.of_three(traces)
        for n, (catalog, _) in enumerate(self._fields):
            if catalog is self.tracer.data:
                twos[n : n + 1] -= two
                threes[n] -= three

    def _with_uniform(self, total: Array, one: Array, two: Array, three: Array) -> list[Array]:
        """The `mixed` terms from those of E alone, if R is uniform."""
        poles, (i, j), R = self.poles, self.poles.pairs.T, numpy.zeros_like(one)
        R[:, 0] = self._unit

        def outer(a: Array, b: Array) -> Array:
            return a[i, :, None] * b[j, None]

        RR = outer(R, R)
        threes = [
            poles.products(*each).sum(0) for each in ((R, two), (one, RR), (total * R / 3, RR))
        ]
        twos = [two, outer(one, R) + outer(R, one), total * RR]
        return [numpy.array([one, total * R]), numpy.array(twos), numpy.array([three, *threes])]


def _squares(field: Array, weights: Array) -> Array:
    """The weighted sum over primaries of the product of two harmonics, as [bin, c, bin, d]."""
    rows = (field * numpy.sqrt(abs(weights))).reshape(-1, len(weights))
    # The product of an array with itself takes half the time.
    products = rows @ (rows if weights.min() >= 0 else rows * numpy.sign(weights)).T
    return products.reshape(2 * field.shape[:2])
