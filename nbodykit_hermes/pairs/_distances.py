"""Fine histograms of the separations of all distinct pairs, from which any window follows."""

from __future__ import annotations

import numpy

from .._parallel import collectively, summed, threaded
from ..catalog._local import LocalObjects
from ..catalog._regions import Regions
from ..kernels._pair_poles import NodeSums, count_pairs

PAIRS_AT_ONCE = 1 << 24  # that a thread counts between looks at Ctrl-C
NO_REGIONS = numpy.zeros((2, 0, 3))


def pair_histogram(
    a: LocalObjects,
    b: LocalObjects,
    reach: float,
    empty: NodeSums,
    regions: Regions | None,
    dtype: str,
) -> NodeSums:
    """A histogram like `empty` of the ordered pairs of distinct objects within `reach`. Collective.

    Separations point from `a` to `b`, and are taken in the precision `dtype`.
    """
    domain, comm = a.domain, a.domain.comm
    cell_list, order = b.cell_list(reach)[0], a.cell_list(reach)[1]  # in which primaries are near
    primaries = a.rows.take(order[a.owned[order]], axis=0)
    labels = [
        regions.labels(rows) if regions else numpy.empty(0, "i8")
        for rows in (cell_list.rows[:3].T, primaries[:, :3])
    ]
    size = max(1, int(PAIRS_AT_ONCE / (1 + 4 * reach**3 * b.N / domain.volume)))
    size, like = min(size, len(primaries) // (4 * domain.threads) + 1), numpy.empty((0, 0), dtype)

    def count(start: int) -> NodeSums:
        part, some = (
            empty._replace(nodes=0 * empty.nodes, coarse=0 * empty.coarse),
            slice(start, start + size),
        )
        count_pairs(cell_list, labels[0], primaries[some], labels[1][some], a is b, part, like)
        return part

    nodes, coarse = 0 * empty.nodes, 0 * empty.coarse
    with collectively(comm):
        for part in threaded(count, range(0, len(primaries), size), domain.threads):
            nodes += part.nodes
            coarse += part.coarse
    if a is b:  # each pair was counted one way round, and each object half with itself
        nodes, coarse = nodes * (1 + (-1) ** numpy.arange(nodes.shape[1])), coarse + coarse[::-1]
        squares = primaries[:, 3] * primaries[:, 3].astype(dtype)
        nodes[0, 0] -= squares.sum()
        if regions:
            coarse[..., 0] -= numpy.bincount(labels[1], squares, len(regions))
    return empty._replace(nodes=summed(comm, nodes), coarse=summed(comm, coarse))
