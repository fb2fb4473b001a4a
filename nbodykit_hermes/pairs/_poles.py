"""The Legendre multipoles of pairs about a line of sight, as weights on a fine row of nodes.

Each function returns an array [L, node] for L = 0, 1, ...: the sum over the distinct pairs of
V w w' P_L(mu), spread linearly over the nodes. For xi that is its multipole over 2 L + 1, times the
volume of each node. Separations point from the first catalog to the second.
"""

from __future__ import annotations

import numpy

from .._parallel import summed, threaded
from ..catalog._local import LocalObjects
from ..catalog._tracer import Density
from ..kernels._pair_poles import NodeSums, spread_lags
from ..mesh._domain import Field
from ..mesh._fields import Fields
from ..windows._base import Array, Ints
from ..windows._bins import Bins
from ..windows._nodes import Nodes
from ..windows._radial import Sphere
from ._distances import NO_REGIONS, pair_histogram
from ._mesh import MeshPairs


def counted_poles(
    a: LocalObjects, b: LocalObjects, reach: float, los: Array, Lmax: int, nodes: Nodes, dtype: str
) -> Array:
    """The multipoles of the pairs within `reach`, by exact counts. Collective."""
    empty = NodeSums(numpy.zeros((len(nodes.s), Lmax + 1)), nodes.step, los, False, NO_REGIONS)
    return a.domain.volume * pair_histogram(a, b, reach, empty, None, dtype).nodes.T


def lattice_poles(
    fields: Fields, a: Density, b: Density, reach: float, los: Array, Lmax: int, nodes: Nodes
) -> Array:
    """The multipoles of the lattice correlation of two densities, out to `reach`. Collective."""
    extent = numpy.ceil(reach / fields.domain.cell).astype("i8")
    own = MeshPairs(fields).self_pairs(a, b) if b.power == 1 else None
    even = a == b or not Lmax
    lags = fields.fourier(a).correlation(fields.fourier(b), extent, self_pairs=own, even=even)
    sums = _spread(fields, lags.cube(), lags.signed, los, Lmax, nodes)
    return sums * ((numpy.arange(Lmax + 1) % 2 == 0) | (not even))[:, None]


def local_lattice_poles(
    fields: Fields, a: Density, b: Density, reach: float, corner: Array, Ls: Ints, nodes: Nodes
) -> Array:
    """The same for the multipoles `Ls` about the direction of each pair's first point.

    The others are left at zero. `corner` is the lowest one of the survey. Collective.
    """
    bins = Bins(Sphere(reach), ells=tuple(Ls.tolist()))
    integrals, one, two = (
        MeshPairs(fields, corner=corner).integrals(bins),
        fields.of(a),
        fields.of(b),
    )
    plain = integrals.lags(one, two, None, keep_mean=True)
    sums = numpy.zeros((Ls.max() + 1, len(nodes.s)))
    for L, cube in {0: plain.cube(), **integrals.local_lags(one, two, True, plain)}.items():
        sums[L] = _spread(fields, cube, plain.signed, numpy.zeros(3), 0, nodes)[0] / (2 * L + 1)
    return sums


def _spread(
    fields: Fields, cube: Field, lags: list[Ints], los: Array, Lmax: int, nodes: Nodes
) -> Array:
    """The multipoles of each rank's `cube` of these lags, summed over the ranks."""
    domain = fields.domain
    x, y, z = (each * side for each, side in zip(lags, domain.cell, strict=True))

    def some_planes(thread: int) -> Array:
        sums, mine = numpy.zeros((len(nodes.s), Lmax + 1)), slice(thread, None, domain.threads)
        spread_lags(
            numpy.ascontiguousarray(cube[mine]), x[mine].copy(), y, z, los, nodes.step, sums
        )
        return sums

    sums = numpy.sum(list(threaded(some_planes, range(domain.threads), domain.threads)), axis=0)
    return domain.cell.prod() * summed(domain.comm, sums).T
