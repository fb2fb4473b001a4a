"""Lattice correlations with the first point in each jackknife region."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy

from .._parallel import collectively, summed, threaded
from ..catalog._regions import Piece, Regions
from ..mesh._basis import Basis
from ..mesh._domain import Field
from ..mesh._fine import FineLattice
from ..mesh._ghosts import with_ghosts
from ..mesh._lags import Lags
from ..mesh._radial import RadialSpectrum, spectrum_of
from ..mesh._surroundings import Surroundings
from ..windows._base import Array, Ints


def by_region(
    regions: Regions,
    a: Field,
    b: Field,
    extent: Ints,
    integrate: Callable[[Piece, Surroundings], Array],
    shape: tuple[int, ...],
    bar: Any = None,
) -> Array:
    """For each region, linear functions of the mean of a(x) b(x + l) with x in that region.

    `integrate` gets a piece of a region, and its `Surroundings` in b out to the lags `extent`. It
    returns an array of this `shape`. Collective.
    """
    domain, pieces = regions.domain, list(regions.pieces())
    around, values = with_ghosts(b, domain, extent), numpy.zeros((len(regions), *shape))
    threads = domain.threads
    at_once = threads if len(pieces) >= 4 * threads else 1  # small FFTs gain little by threads

    def of_piece(piece: Piece) -> Array | float:
        if not a[piece].any():
            return 0.0
        wider = tuple(slice(s.start, s.stop + 2 * extent[n]) for n, s in enumerate(piece))
        return integrate(piece, Surroundings(around[wider], extent, threads // at_once))

    with collectively(domain.comm):
        outcomes = threaded(of_piece, [piece for _, piece in pieces], at_once)
        for (region, _), outcome in zip(pieces, outcomes, strict=True):
            values[region] += outcome
            if bar is not None:
                bar.update(min(1 / len(pieces), bar.total - bar.n))
    return summed(domain.comm, values) / domain.Nmesh.prod()


def regional_spectrum(
    regions: Regions,
    a: Field,
    b: Field,
    self_pairs: Sequence[tuple[Any, Array]],
    basis: Basis,
    reach: float,
) -> RadialSpectrum:
    """The correlation of two fields, averaged over directions, with one region in each row.

    `self_pairs` is as `Fields.self_pairs` gives it. Only the scatter between regions is used, so
    the integral is coarser than that of a measurement. Collective.
    """
    fine = FineLattice(regions.domain.cell, basis, reach, 2)
    extent = numpy.array([math.ceil(reach / side) + 1 for side in regions.domain.cell])

    def of_piece(piece: Piece, around: Surroundings) -> Array:
        return spectrum_of(around.mirrored(a[piece]), fine, 1).power

    power = by_region(regions, a, b, extent, of_piece, fine.k.shape)
    for catalog, lags in self_pairs:
        own = spectrum_of(Lags.mirrored(lags), fine, 1).power
        power -= numpy.outer(regions.self_pair_shares(catalog), own)
    return RadialSpectrum(fine.k, power)
