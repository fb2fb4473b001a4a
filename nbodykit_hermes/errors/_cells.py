"""How far counts from the mesh are from exact counts.

A sample of the cells is counted again, object by object. Each is drawn with a known chance p, by a
hash of its position, and dense cells more often, since they decide the high moments. The exact
less the mesh's terms of those cells, each over p, turn the mesh's sums into estimates of the exact
sums over all cells. The error of a column is how much that changes it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy
from nbodykit.binned_statistic import BinnedStatistic
from numpy.typing import NDArray

from .._parallel import summed, threaded
from .._tables import Columns
from ..catalog._decomposition import Decomposition
from ..cells._fields import CellFields, Cells
from ..cells._sums import PIECE, CellSums, partners
from ..estimators._moments import HIGHEST
from ..harmonics._primaries import Piece, Primaries
from ..plan._resolution import TOLERATED, finer_mesh, warn_unresolved
from ..windows._base import Array, Ints
from ..windows._filters import Filter

# The sample holds FEWEST cells, or the SHARE of all cells if that is more.
FEWEST, SHARE = 1 << 17, 1 / 16
# It is made smaller if it takes more than PAIRS pairs of a cell and an object, and also more than
# PAIRS_EACH for each object and each cell of the mesh. It is never cut below ALWAYS cells.
PAIRS, PAIRS_EACH, ALWAYS = 3e7, 4, 1 << 11
MOST_COPIES = 8  # places around a node at which it is counted, if there are few nodes
GROUPS = 8  # into which the sample is split, to measure its own noise


class Sample(NamedTuple):
    """This rank's part of the cells that are counted again."""

    position: Array  # [cell, the cell or its partner, axis]
    paired: NDArray[Any]  # whether the partner is complete
    weights: Array
    chance: Array  # times the number of copies
    label: Array  # uniform in (0, 1); it gives each cell a group and a sign


def _off_nodes(position: Array, domain: Decomposition, copies: int) -> Array:
    """Steps of up to half a mesh cell, after which nodes stand for all places between them.

    The step along each axis varies slowly along another. Such a shear keeps the nodes evenly
    spread, and so adds less noise than random steps would. A node has `copies` rows running.
    """
    copy = numpy.arange(len(position))[:, None, None] % copies
    phase = numpy.roll(position / domain.BoxSize, 1, axis=-1) + copy * [1, 3, 5] / copies
    return domain.cell * (abs(2 * (phase % 1) - 1) - 0.5)


class Recount:
    """Exact counts in a sample of the cells that were summed on the mesh. Collective."""

    def __init__(
        self,
        fields: CellFields,
        primaries: Primaries,
        cell_sums: list[CellSums],
        separation: float | None,
    ) -> None:
        self._fields, self._primaries, self._cell_sums = fields, primaries, cell_sums
        self._on_objects, self._comm = primaries.kind == "objects", primaries.domain.comm
        self._share, copies = self._affordable()
        sample = self._draw(separation)
        sample = sample._replace(chance=sample.chance * copies)
        self._sample = Sample(*(each.repeat(copies, axis=0) for each in sample))
        places = self._sample.position
        if not self._on_objects:
            places = places + _off_nodes(places[:, :1], primaries.domain, copies)
        reach = primaries.reach + (separation or 0) + primaries.domain.cell.max() / 2
        sums = fields.exact_sums(places.reshape(-1, 3), reach)
        self._sums = sums.reshape(*sums.shape[:2], *places.shape[:2])

    def errors(self, columns: Callable[[list[CellSums]], list[Columns]]) -> list[Columns]:
        """The absolute error of each column that `columns` makes from the `CellSums`.

        The sample's own noise is taken out of it in quadrature. What is left is at least the error
        that the cells outside the sample make if theirs are independent.
        """
        measured = columns(self._cell_sums)

        def squares(differences: list[CellSums], mean: Array | float = 0) -> list[Columns]:
            for each in differences:
                each.total(self._comm)
            if not self._on_objects and len(self._sums) == 1:  # a box's exact mean of delta is 0
                differences[0].products[:2, 1, 0] = -mean
            changed = columns(
                [a.plus(b) for a, b in zip(self._cell_sums, differences, strict=True)]
            )
            pairs = zip(measured, changed, strict=True)
            return [{name: (new[name] - old[name]) ** 2 for name in old} for old, new in pairs]

        whole = [each.blank() for each in self._cell_sums]
        noise: list[dict[str, Any]] = [dict.fromkeys(table, 0.0) for table in measured]
        for group in range(GROUPS):
            scatter = [each.blank() for each in self._cell_sums]
            self._compare(group, whole, scatter)
            for total, table in zip(noise, squares(scatter), strict=True):
                for name in table:
                    total[name] += table[name]
        floor, mean = min(self._share, 1), self._cell_sums[0].products[:2, 1, 0]
        return [
            {k: numpy.sqrt(numpy.maximum(table[k] - own[k], floor * own[k])) for k in table}
            for table, own in zip(squares(whole, mean), noise, strict=True)
        ]

    def poisson_noise(self, objects: float) -> list[Array]:
        """The rough Poisson noise of the cumulants [p, q] of one cell, and of any pair of cells.

        One more object in a cell changes the cumulant of order n in proportion to the polynomial
        h_(n-1) of the cell's density x, whose derivative is (n - 1) h_(n-2) and whose mean is zero.
        So the variance is about the mean of x h_(n-1)^2 over the number of objects.
        """
        sample, noise = self._sample, []
        density = self._sums[0, 0].copy()
        if self._on_objects:
            density[:, 0] -= self._fields.peak(sample.weights)
        if len(self._sums) > 1:
            density /= self._cell_sums[0].expected
            local = self._sums[1, 0] / self._cell_sums[0].expected
        else:
            local = numpy.ones_like(density)
        for cells, used in enumerate(
            [numpy.ones(len(density)), sample.paired][: len(self._cell_sums)], 1
        ):
            weights = used * abs(sample.weights) / sample.chance
            weights /= self._comm.allreduce(weights.sum()) or 1
            h = [self._polynomials((density - local)[:, n], weights) ** 2 for n in range(cells)]
            h.append(numpy.ones((1, len(weights))))
            # Primaries on objects crowd in the dense cells, and so are less independent there.
            shot = weights * abs(density[:, 0]) ** (1 + self._on_objects)
            variance = numpy.zeros((HIGHEST + 1, len(h[1])))
            variance[1:] = summed(self._comm, (h[0][:-1] * shot) @ h[1].T) / objects
            noise.append(numpy.sqrt(variance + variance.T if cells > 1 else variance))
        return noise

    def _polynomials(self, delta: Array, weights: Array) -> Array:
        """The polynomials h_0 to h_4 of `poisson_noise` at each cell's delta, as [n, cell]."""
        d = delta - self._comm.allreduce(weights @ delta)
        d2 = d * d
        m2, m3, m4 = summed(self._comm, numpy.array([d2, d2 * d, d2 * d2]) @ weights)
        fourth = d2 * (d2 - 6 * m2) - 4 * m3 * d + 6 * m2**2 - m4
        return numpy.array([numpy.ones_like(d), d, d2 - m2, d * (d2 - 3 * m2) - m3, fourth])

    def _affordable(self) -> tuple[float, int]:
        """The share of the cells to count again, which is infinite for all, and how many times."""
        single, domain = self._cell_sums[0], self._primaries.domain
        cells, (_, m2, m3, m4, m5) = single.counts[0], single.powers / single.counts[0]
        # The mean density in the cells that `_chance` draws, and the objects within their reach.
        density = single.expected + max((m3 / m2 + m5 / m4) / 3 if m4 else 0, 0)
        objects = self._fields.objects
        each = objects * density * 4 / 3 * math.pi * self._fields.filter.reach**3 / domain.volume
        pairs = max(PAIRS, PAIRS_EACH * (objects + math.prod(domain.Nmesh.tolist())))
        count = max(min(max(FEWEST, SHARE * cells), pairs / each), ALWAYS)
        if count >= cells:
            copies = 2 ** int(math.log2(count / cells))
            return math.inf, 1 if self._on_objects else min(copies, MOST_COPIES)
        # A power of 2^(1/4), so that the rounding of sums over ranks does not change the sample.
        return 2 ** (round(4 * math.log2(count / cells)) / 4), 1

    def _chance(self, excess: Array) -> Array:
        """The chance to draw cells of this D - R: a third each by its powers 0, 2 and 4."""
        single, square = self._cell_sums[0], excess * excess
        m2, m4 = (single.powers[[1, 3]] / single.counts[0]).clip(1e-300)
        score = (1 + square / m2 + square * square / m4) / 3
        return numpy.minimum(self._share * numpy.exp2(numpy.rint(numpy.log2(score))), 1)

    def _draw(self, separation: float | None) -> Sample:
        fields, primaries = self._fields, self._primaries

        def work(piece: Piece) -> Sample:
            batch = primaries.place(piece, 0)
            position, weights, *_ = batch.some(fields.complete(batch.position))
            own = fields.peak(weights) if self._on_objects else 0
            chance = self._chance(fields.excess(position) - own)
            places, paired = [position], numpy.zeros(len(position), bool)
            if separation:
                partner = partners(primaries, position, separation)
                paired[fields.complete(partner)] = True
                chance = numpy.maximum(chance, paired * self._chance(fields.excess(partner)))
                places.append(partner)
            luck, label, _ = primaries.uniforms(position, 0, 3).T
            kept = numpy.flatnonzero(luck < chance)
            position = numpy.stack([each[kept] for each in places], axis=1)
            return Sample(position, paired[kept], weights[kept], chance[kept], label[kept])

        none = numpy.zeros(0)
        parts = [Sample(numpy.zeros((0, len(self._cell_sums), 3)), none > 0, none, none, none)]
        primaries.sweep(work, lambda _, part: parts.append(part), "sampling", False)
        return Sample(*map(numpy.concatenate, zip(*parts, strict=True)))

    def _compare(self, group: int, whole: list[CellSums], scatter: list[CellSums]) -> None:
        """Add the exact less the mesh's terms of one group of the sample to `whole`.

        `scatter` gets them with random signs, and scaled so that its square has the variance that
        drawing the sample gives to `whole`.
        """
        sample = self._sample
        members = numpy.flatnonzero((sample.label * GROUPS).astype(int) == group)

        def work(some: Ints) -> list[tuple[CellSums, tuple[Array, ...]]]:
            weights, chance = sample.weights[some] / sample.chance[some], sample.chance[some]
            signs = numpy.where(sample.label[some] * GROUPS % 1 < 0.5, -1, 1)
            terms = []
            for sign, cells in self._both_ways(some):
                for cell_sums, factor in (
                    (whole, 1),
                    (scatter, signs * numpy.sqrt(1 - chance.clip(0, 1))),
                ):
                    for n, used in enumerate(
                        [numpy.ones(len(some)), sample.paired[some]][: len(cell_sums)]
                    ):
                        signed = sign * factor * used * weights
                        terms.append((cell_sums[n], cell_sums[n].terms(signed, cells[: n + 1])))
            return terms

        pieces = [members[start : start + PIECE] for start in range(0, len(members), PIECE)]
        for terms in threaded(work, pieces, self._primaries.domain.threads):
            for sums, each in terms:
                sums.add(*each)
        if len(whole) > 1 and not self._on_objects:
            whole[1].symmetrize()
            scatter[1].symmetrize()

    def _both_ways(self, some: Ints) -> Iterator[tuple[int, list[Cells]]]:
        """Yield some sampled cells twice: exact with the sign 1, and from the mesh with -1."""
        fields, position = self._fields, self._sample.position[some]
        marked_weights = [self._sample.weights[some] if self._on_objects else None, None]
        which = range(position.shape[1])
        yield 1, [fields.exact(self._sums[:, :, some, n], marked_weights[n]) for n in which]
        yield -1, [fields.read(position[:, n], marked_weights[n]) for n in which]


def check_mesh(
    filter: Filter, domain: Decomposition, tables: list[BinnedStatistic], noise: list[Array]
) -> None:
    """Warn if the mesh's error of a cumulant exceeds both its Poisson noise and 1% of its value.

    `tables` are the moments and any correlators, and `noise` is that of their cumulants [p, q].
    """
    worst, what = 1.0, ""
    for table, scatter in zip(tables, noise, strict=True):
        paired = "p" in table.variables
        orders = (table["p"], table["q"]) if paired else (table["order"], 0 * table["order"])
        values, errors = table["cumulant"], table["cumulant_mesh_error"]
        for p, q, value, error in zip(*orders, values, errors, strict=True):
            excess = error / max(scatter[p, q], TOLERATED * abs(value), 1e-300)
            if excess > worst:
                name = f"correlator ({p}, {q})" if paired else f"cumulant of order {p}"
                worst, what = excess, f"the {name}, {value:.3g}, is off by about {error:.2g}"
    if what:
        # The error falls as the square of the cell down to a quarter of the radius. From there on
        # that of compact halos falls only as the cell.
        cell, radius = domain.cell.max(), filter._radius
        fair = min(cell, radius / 4)
        needed = fair / max(1.25 * worst * (fair / cell) ** 2, 1)
        needed = max(needed, min(cell / 4, radius / 24))  # a gross error falls much faster
        larger = f"a larger {'separation' if what.startswith('the correlator') else 'filter'}"
        cures = finer_mesh(domain.BoxSize, needed), larger
        warn_unresolved(domain.cell, f"counts in {filter}: {what}", cures)
