"""The volume and the density of the periodic box that has the Gaussian errors of a survey.

Let u be the weighted density of the randoms and s that of their squared weights, each with unit
integral. The variance of a p-point function is proportional to the integral of (u^2 P + s n)^p over
the square of that of u^p, where n is the shot noise over the volume (Feldman, Kaiser and Peacock
1994, ApJ 426, 23). A box has (P + 1 / nbar)^p / volume. The effective values make the two agree
both where P rules and where shot noise does.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy

from .._parallel import summed
from ..kernels._coarse import add_weights
from ..windows._base import Array, Ints
from ._catalog import Catalog
from ._census import hull
from ._tracer import Tracer, shot_noise

CELLS_IN_REACH = 4  # u and s are averaged over cells of which so many span the longest separation
MOST_CELLS = 64  # along an axis
FEWEST_RANDOMS = 30  # in a typical cell, for the powers of u

# By the arguments of `_integrals`, so that a mesh of randoms that serves many mocks is read once.
_known: WeakKeyDictionary[Catalog, dict[Any, tuple[float, float, Array]]] = WeakKeyDictionary()


def effective_attrs(
    tracers: Sequence[Tracer], box: Array, periodic: bool, reach: float, gain: Array | None
) -> dict[str, Any]:
    """What a result with one vertex for each tracer records for its Gaussian errors. Collective.

    With randoms, `gain` is 1 over their normalized sum in each bin, in which randoms that fill the
    `box` have 1. ``edge_factors`` is then the factor by which the edges raise each bin's variance.
    """
    order, volume = len(tracers), float(box.prod())
    randoms = [each.randoms for each in tracers if each.randoms]
    shared = numpy.array([[shot_noise(a, b) for b in tracers] for a in tracers])
    own, noise, factors = shared.diagonal(), numpy.full(order, volume), None
    if randoms and gain is not None:
        known = _known.setdefault(randoms[0], {}) if len(set(randoms)) == 1 else {}
        if (key := (order, reach, periodic and tuple(box))) not in known:
            known[key] = _integrals(randoms, reach, box if periodic else None)
        of_u, volume, noise = known[key]
        factors = of_u * box.prod() ** (order - 1) * gain
    own = numpy.where(own > 0, own, numpy.nan)  # that of an ordinary mesh is unknown
    return {
        "effective_nbar": 1 / (noise * own),
        "effective_volume": volume,
        "shared_noise": numpy.nan_to_num(shared / numpy.sqrt(numpy.outer(own, own))),
        "edge_factors": factors,
    }


def _integrals(
    randoms: Sequence[Catalog], reach: float, box: Array | None
) -> tuple[float, float, Array]:
    """The integral of u^p, the effective volume, and each vertex's volume for its shot noise.

    There is a catalog of `randoms` for each of the p vertices. If they differ, each power is a
    product over the vertices. `box` is a periodic one. Collective.
    """
    low, extent, powers = numpy.zeros(3), box, Counter(randoms)
    if extent is None:
        bounds = hull([each.bounds for each in powers]).astype("f8")
        low, extent = bounds[0], 1.0001 * numpy.ptp(bounds, axis=0)
    side = max(reach / CELLS_IN_REACH, extent.max() / MOST_CELLS)
    while True:
        shape = numpy.maximum(extent // side, 1).astype(int)
        cell = extent / shape if box is not None else numpy.maximum(extent / shape, side)
        u, s = numpy.array([_in_cells(each, low, cell, shape) for each in powers]).swapaxes(0, 1)
        mean_weight = s / numpy.where(u > 0, u, numpy.inf)
        count = ((u**3 / numpy.where(u > 0, s, numpy.inf)).sum(axis=1) / u.sum(axis=1)).min()
        if count >= FEWEST_RANDOMS or shape.prod() == 1:
            break
        side *= 1.1 * (FEWEST_RANDOMS / count) ** (1 / 3)

    def product(exponents: Ints) -> Array:
        """That of powers of u, as falling factorials, which the randoms' noise does not bias."""
        steps = mean_weight * (count >= FEWEST_RANDOMS)
        terms = [(u[n] - k * steps[n]).clip(0) for n, p in enumerate(exponents) for k in range(p)]
        return numpy.prod(terms, axis=0) / cell.prod() ** (len(terms) - 1)

    p, s_over_u = numpy.array([*powers.values()]), mean_weight / s.sum(axis=1, keepdims=True)
    of_u, of_square = product(p).sum(), product(2 * p).sum()
    if not of_square:  # the footprints do not overlap
        return math.nan, math.nan, numpy.full(len(randoms), math.nan)
    of_s = product(p) @ (s_over_u ** p[:, None]).prod(axis=0)
    # The vertices share the noise as the terms with the shot noise of one of them alone do.
    alone = [
        product(2 * p - one) @ x
        for one, x in zip(numpy.eye(len(p), dtype=int), s_over_u, strict=True)
    ]
    noise = numpy.array([alone[[*powers].index(each)] for each in randoms])
    noise *= (of_s / of_square / noise.prod()) ** (1 / len(randoms))
    return float(of_u), float(of_u**2 / of_square), noise


def _in_cells(randoms: Catalog, low: Array, cell: Array, shape: Ints) -> Array:
    """The sums of w / W and of (w / W)^2 in the cells of a grid, as two flat rows. Collective."""
    sums, W = numpy.zeros((*shape, 2)), randoms.totals.W
    for position, weight, _ in randoms.chunks(single=True):
        add_weights(position, numpy.array(weight, "f8"), low, cell.astype("f8"), sums)
    return summed(randoms.comm, sums).reshape(-1, 2).T / [[W], [W * W]]
