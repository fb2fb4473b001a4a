"""Multipoles of the triplet counts in sharp bins, as Slepian and Eisenstein 2015 define them."""

from __future__ import annotations

import itertools
import math
from functools import partial
from typing import Any

import numpy

from .. import _checks
from ..catalog._catalog import Catalog
from ..catalog._decomposition import Decomposition
from ..catalog._local import LocalObjects
from ..harmonics._exact import ExactHarmonics
from ..harmonics._primaries import Group, ObjectPrimaries
from ..harmonics._products import Products, triplet_poles
from ..harmonics._sampling import sample
from ..harmonics._shells import sharp_shells
from ..plan._triplets import AMONG_RANKS, LARGEST_LMAX
from ..windows._base import Array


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
    shells = [(catalog, bounds) for bounds in itertools.pairwise(edges)]
    engine = ExactHarmonics(shells, sharp_shells, {catalog: objects}, lmax, distinct=False)
    shape = len(shells), len(shells), lmax + 1
    primaries = ObjectPrimaries(
        domain, [Group.local(catalog, objects)], None, 0, None, math.prod(shape)
    )
    measure = partial(triplet_poles, engine, Products(shells, shells))
    (sums,) = sample(primaries, measure, shape, None, False).samples
    return numpy.moveaxis(sums, -1, 0)[ells] / (4 * math.pi) ** 2
