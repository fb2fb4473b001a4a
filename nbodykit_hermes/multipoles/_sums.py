"""The products of two shells' harmonics, which give the multipoles of the triplets."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy

from ..catalog._catalog import Catalog
from ..harmonics._poles import Poles
from ..kernels._shell_sums import add_products
from ..plan._plan import Memory
from ..windows._base import Array, Window
from ..windows._nodes import COUNT
from ._expansion import Expanded, Shells
from ._primaries import GROUPS


def memory_of(
    vertices: Sequence[Sequence[Catalog]], window: Window, poles: Poles, regions: int | None
) -> Memory:
    """The least memory of the sums, for the catalogs at each of the three `vertices`."""
    shells = len({each for vertex in vertices[1:] for each in vertex}) * len(window) + 1
    labels = (regions or 1) * (GROUPS if len(vertices[0]) > 1 else 1)
    own = 8.0 * shells**2 * (2 * len(poles.couples) + (2 * labels + 4) * len(poles))
    own += 8.0 * len(window) * 4 * COUNT  # the bins on the nodes of the pair terms
    setting = f"{len(window)} bins with {len(poles)} poles" + f" in {regions} regions" * bool(
        regions
    )
    return Memory(0, own, setting)


class TripletProduct:
    """The `Product` whose sums are those over triplets, as [shell, shell, pole].

    With `distinct`, the shot noise between two exact shells is taken away. That on the mesh stays.
    """

    def __init__(self, shells: Shells, distinct: bool = True) -> None:
        self._poles, self._distinct = shells.poles, distinct
        self.shape: tuple[int, ...] = len(shells) + 1, len(shells) + 1, len(shells.poles)
        self.column_sets = shells.poles.column_sets(shells.turned)

    def __call__(
        self, batches: Iterator[Expanded], columns: list[int], first: bool
    ) -> dict[int, Array]:
        poles, size = self._poles, self.shape[0]
        among = numpy.flatnonzero(numpy.isin(poles.couples[:, 0], columns))
        couples = poles.couples[among]
        products: dict[int, Array] = {}
        noise: dict[int, Array] = {}
        for a, own, labels, shot in batches:
            weights = numpy.zeros(a.shape[2], a.dtype)
            for label in numpy.unique(labels).tolist():
                if label not in products:
                    products[label] = numpy.zeros((len(couples), size, size))
                    noise[label] = numpy.zeros((size, size, poles.Lmax + 1))
                weights[: len(own)] = own * (labels == label)
                add_products(a, weights, couples, products[label])
                for (s, t), moments in shot if first and self._distinct else ():
                    noise[label][s, t] += moments @ weights[: len(own)]
        # One neighbor in two shells has the same direction in both, where S is just P_L(mu).
        upper = numpy.triu(numpy.ones((size, size)), 1)[..., None]
        both = {label: each + (each * upper).swapaxes(0, 1) for label, each in noise.items()}
        return {
            label: poles.of_products(each, among) - both[label][..., poles.L] * poles.weights
            for label, each in products.items()
        }
