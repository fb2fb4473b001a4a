"""Exact pair counts around a random share of the objects of a periodic box.

They have the noise of a small sample, so they are rarely better than the mesh. But they see what it
cannot: the peaks that particles near a lattice have in their power beyond the Nyquist frequency.
"""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy

from ..._parallel import summed
from ...mesh._radial import RadialSpectrum
from ...windows._base import Array
from .._ends import End, joint_share
from .._pairs import Filters, PairSums, Xi
from ._neighbor_pairs import pair_spectra
from ._neighbors import Objects

PARTS = 6  # of the sample, whose scatter gives its noise
SIGMAS = 3  # of that noise, in rms over the separations


class SampledPairs:
    """xi between two `ends`, around the first's objects whose `uniforms` are under `share`.

    Collective.
    """

    def __init__(
        self, ends: list[End], objects: list[Objects], uniforms: Array, share: float, reach: float
    ) -> None:
        (a, b), (centers, neighbors) = ends, objects
        domain, listed = centers.domain, neighbors.listing(reach)
        part_of = numpy.where(centers.owned, numpy.floor(uniforms / share * PARTS), PARTS)
        whole = summed(domain.comm, abs(centers.rows[centers.owned, 3]).sum(keepdims=True))[0]
        constant = a.mean * b.mean - a.mean_with(b)
        self._parts: list[Xi] = []
        for part in range(PARTS):
            some = copy.copy(centers)
            some.rows = centers.rows[part_of == part]
            some.owned, mass = numpy.ones(len(some.rows), bool), some.rows[:, 3]
            size, squares = summed(domain.comm, numpy.array([abs(mass).sum(), mass @ mass]))
            if not size:
                continue
            found = pair_spectra(some, neighbors, reach, None, listed)[0]
            power = found.power - domain.volume * squares * (centers is neighbors)
            power *= whole / size / joint_share([a.data, b.data])
            pairs = PairSums(RadialSpectrum(found.k, power, constant=-a.mean * b.mean))
            self._parts.append(Xi(pairs, None, numpy.ones(1), constant))

    def __call__(self, filters: Filters, r: Array) -> Array:
        return numpy.mean([each(filters, r) for each in self._parts], axis=0)

    def contradict(self, xi: Any, filters: Filters, r: Array) -> bool:
        """Whether another xi is further from these counts than their noise allows."""
        if len(self._parts) < PARTS:
            return False
        parts = numpy.array([each(filters, r) for each in self._parts])
        noise = math.sqrt(parts.var(axis=0, ddof=1).sum() / PARTS)
        return bool(numpy.linalg.norm(parts.mean(axis=0) - xi(filters, r)) > SIGMAS * noise)
