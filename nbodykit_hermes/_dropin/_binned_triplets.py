"""Multipoles of the triplet counts in sharp bins, as Slepian and Eisenstein 2015 define them."""

from __future__ import annotations

import itertools
import math
from functools import partial
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic

from .. import _checks
from ..catalog._catalog import Catalog
from ..catalog._decomposition import Decomposition
from ..catalog._local import LocalObjects
from ..harmonics._binned import LARGEST_BINNED
from ..harmonics._exact import ExactHarmonics
from ..harmonics._poles import Poles
from ..harmonics._primaries import Group, ObjectPrimaries
from ..harmonics._products import Products, triplet_poles
from ..harmonics._sampling import sample
from ..harmonics._shells import sharp_shells
from ..multipoles._expansion import Expansion, Shells
from ..multipoles._primaries import Drawing
from ..multipoles._sums import TripletProduct
from ..plan._plan import AMONG_RANKS
from ..plan._triplets import LARGEST_LMAX
from ..windows._base import Array
from ..windows._radial import Shell


def triplet_table(
    source: Any, columns: dict[str, str], attrs: dict[str, Any], box: Array | None
) -> BinnedStatistic:
    """nbodykit's table of the `binned_triplets`, for the poles and edges in `attrs`."""
    counts = binned_triplets(source, columns, attrs["poles"], attrs["edges"], box)
    data = numpy.empty(counts.shape[1:], [(f"corr_{ell:d}", "f8") for ell in attrs["poles"]])
    for name, values in zip(data.dtype.names or (), counts, strict=True):
        data[name] = values
    return BinnedStatistic(["r1", "r2"], [numpy.asarray(attrs["edges"])] * 2, data)


def binned_triplets(
    source: Any, columns: dict[str, str], poles: Any, edges: Any, box: Array | None
) -> Array:
    """(2l + 1) / (4 pi)^2 times the sum of w_i w_j w_k P_l(cosine at i), as [l, bin of j, of k].

    j and k may be one object, but neither is at the place of i. With no `box`, nothing wraps.
    """
    edges, ells = _checks.edges(edges), [_checks.integer("poles", n, 0) for n in poles]
    if not ells or len(set(ells)) < len(ells) or max(ells) > LARGEST_LMAX:
        raise ValueError(f"poles must be one or more different integers up to {LARGEST_LMAX}")
    catalog, lmax = Catalog(source, columns), max(ells)
    if box is None:
        box = numpy.ptp(catalog.bounds, axis=0) + 1.01 * edges[-1]
    domain = Decomposition.even(source.comm, box, numpy.full(3, AMONG_RANKS))
    objects = LocalObjects.gather(catalog, domain, edges[-1], scale=1.0)
    # A bin of nbodykit's holds its outer edge, and not its inner one, even if that is zero.
    edges = numpy.maximum(numpy.nextafter(edges, math.inf), 1e-14 * edges[-1])
    sums = (_by_shell_sums if lmax <= LARGEST_BINNED else _by_recurrence)(
        catalog, objects, edges, lmax
    )
    return numpy.moveaxis(sums, -1, 0)[ells] / (4 * math.pi) ** 2


def _by_shell_sums(catalog: Catalog, objects: LocalObjects, edges: Array, lmax: int) -> Array:
    """The sums of (2l + 1) w_i w_j w_k P_l as [bin, bin, l], by the engine of `Multipole3PCF`."""
    domain = objects.domain
    window, poles = Shell(edges[:-1], edges[1:]), Poles([(ell, ell, 0) for ell in range(lmax + 1)])
    exact, los = numpy.zeros((1, len(window)), bool), numpy.array([0.0, 0.0, 1.0])
    shells = Shells([catalog], window, poles, los, None, exact, "f8")
    primaries = Drawing(domain, edges[-1], 0).objects(catalog, objects, 1.0)
    engine = Expansion(shells, domain, {catalog: objects}, None)
    (sums,) = engine.around([primaries], TripletProduct(shells, distinct=False), False)
    shares = 4 / 3 * math.pi * numpy.diff(edges**3) / domain.volume
    return sums[0, 0, :-1, :-1] * numpy.outer(shares, shares)[..., None]


def _by_recurrence(catalog: Catalog, objects: LocalObjects, edges: Array, lmax: int) -> Array:
    """The same by the slower engine of `TriSphere3PCF`, which keeps its digits at any degree."""
    domain = objects.domain
    shells = [(catalog, bounds) for bounds in itertools.pairwise(edges)]
    engine = ExactHarmonics(shells, sharp_shells, {catalog: objects}, lmax, distinct=False)
    shape = len(shells), len(shells), lmax + 1
    primaries = ObjectPrimaries(
        domain, [Group.local(catalog, objects)], None, 0, None, math.prod(shape)
    )
    measure = partial(triplet_poles, engine, Products(shells, shells))
    (sums,) = sample(primaries, measure, shape, None, False).samples
    return sums
