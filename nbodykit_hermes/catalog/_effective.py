"""The volume and the density of the periodic box that has the Gaussian errors of a survey.

Let u be the weighted density of the randoms and s that of their squared weights, each with unit
integral. The variance of a p-point function is proportional to the integral of (u^2 P + s n)^p over
the square of that of u^p, where n is the shot noise over the volume (Feldman, Kaiser and Peacock
1994, ApJ 426, 23). A box has (P + 1 / nbar)^p / volume. The effective values make the two agree both
where P rules and where shot noise does.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy

from .._parallel import summed
from ..kernels._coarse import add_weights
from ..windows._base import Array
from ._catalog import Catalog
from ._tracer import Tracer, shot_noise

CELLS_IN_REACH = 4  # u and s are averaged over cells of which so many span the longest separation
MOST_CELLS = 64  # along an axis
FEWEST_RANDOMS = 30  # in a typical cell, for the powers of u

# By the arguments of `_integrals`, so that a mesh of randoms that serves many mocks is read once.
_known: WeakKeyDictionary[Catalog, dict[Any, tuple[float, float, float]]] = WeakKeyDictionary()


def effective_attrs(
    tracers: Sequence[Tracer], box: Array, periodic: bool, reach: float, gain: Array | None
) -> dict[str, Any]:
    """What a result with one vertex for each tracer records for its Gaussian errors. Collective.

    With randoms, `gain` is 1 over their normalized sum in each bin, in which randoms that fill the
    `box` have 1. ``edge_factors`` is then the factor by which the edges raise each bin's variance.
    """
    order, randoms, volume = len(tracers), tracers[0].randoms, float(box.prod())
    shared = numpy.array([[shot_noise(a, b) for b in tracers] for a in tracers])
    own, noise, factors = shared.diagonal(), volume, None
    if randoms is not None and gain is not None:
        known, key = _known.setdefault(randoms, {}), (order, reach, periodic and tuple(box))
        if key not in known:
            known[key] = _integrals(randoms, order, reach, box if periodic else None)
        of_u, of_square, of_s = known[key]
        factors = of_u * volume ** (order - 1) * gain
        volume, noise = of_u**2 / of_square, (of_s / of_square) ** (1 / order)
    own = numpy.where(own > 0, own, numpy.nan)  # that of an ordinary mesh is unknown
    return {
        "effective_nbar": 1 / (noise * own),
        "effective_volume": volume,
        "shared_noise": numpy.nan_to_num(shared / numpy.sqrt(numpy.outer(own, own))),
        "edge_factors": factors,
    }


def _integrals(
    randoms: Catalog, order: int, reach: float, box: Array | None
) -> tuple[float, float, float]:
    """The integrals of u^p, u^2p and s^p, for p = `order`. `box` is a periodic one. Collective."""
    low, extent = numpy.zeros(3), box
    if extent is None:
        low, extent = randoms.bounds[0].astype("f8"), 1.0001 * numpy.ptp(randoms.bounds, axis=0)
    side = max(reach / CELLS_IN_REACH, extent.max() / MOST_CELLS)
    while True:
        shape = numpy.maximum(extent // side, 1).astype(int)
        cell = extent / shape if box is not None else numpy.maximum(extent / shape, side)
        sums = numpy.zeros((*shape, 2))
        for position, weight, _ in randoms.chunks(single=True):
            add_weights(position, numpy.array(weight, "f8"), low, cell.astype("f8"), sums)
        u, s = summed(randoms.comm, sums).reshape(-1, 2).T / [[randoms.totals.W]]
        u, s = u[u > 0], s[u > 0] / randoms.totals.W
        if (count := (u**3 / s).sum() / u.sum()) >= FEWEST_RANDOMS or shape.prod() == 1:
            break
        side *= 1.1 * (FEWEST_RANDOMS / count) ** (1 / 3)

    def power(p: int) -> Array:
        """u^p in each cell, as a falling factorial, which the randoms' own noise does not bias."""
        with_others = (u - numpy.arange(p)[:, None] * s / u * (count >= FEWEST_RANDOMS)).clip(0)
        return with_others.prod(axis=0) / cell.prod() ** (p - 1)

    of_s = power(order) * (s / u / s.sum()) ** order
    return float(power(order).sum()), float(power(2 * order).sum()), float(of_s.sum())
