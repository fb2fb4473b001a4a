"""The best xi that a fixed amount of work allows, to check the pair terms of the mesh's zeta.

Close pairs are counted exactly. Farther ones come from the mesh, corrected for its smoothing. Exact
counts around a random share of the objects test that correction. They have the noise of a small
sample, but they see what the mesh cannot: the peaks that particles near a lattice have in their
power beyond the Nyquist frequency.
"""

from __future__ import annotations

import dataclasses
import math
from functools import cache

import numpy

from .._parallel import summed
from ..catalog._local import LocalObjects
from ..catalog._tracer import Tracer, normalization
from ..estimators._three_point import Xi
from ..estimators._two_point import LandySzalay, RadialXi
from ..harmonics._primaries import uniforms_at
from ..mesh._fields import Fields
from ..mesh._radial import RadialSpectrum, stencil_spectrum
from ..pairs._counts import Filters, RadialCounts, RadialPairs
from ..pairs._exact import ExactPairs, pair_spectra
from ..triplets._counts import Configuration
from ..triplets._exact import reach_of
from ..windows._base import Array
from ..windows._filters import joint_reach

# Multiples of the affordable number of pairs that are counted:
IF_ALL = 12  # if that many are all the pairs
PILOT = 0.4  # otherwise, in a pilot count at all separations around some objects
IF_CONTRADICTED = 80  # if the pilot count shows that the mesh's xi is wrong
PARTS = 6  # of a sample, whose scatter gives its noise
SIGMAS = 3  # of that noise, in rms over the separations


def crowding(a: Tracer, b: Tracer, xi: RadialXi, r: Array, volume: float) -> Array:
    """About how many objects and randoms of `b` lie in a unit volume at r from one of `a`."""
    counts = [sum(each.totals.N for each, _ in tracer.excess.terms) for tracer in (a, b)]
    filled = xi.counts.expected.whole_profile()(r) if xi.counts.expected else 1
    marks = math.sqrt(math.prod(each.data.totals.m2 / each.data.totals.w2 for each in (a, b)))
    data = a.data.totals.N * b.data.totals.N
    clustered = xi.counts.excess.whole_profile()(r).clip(0) * data / (marks or 1)
    return (filled * math.prod(counts) + clustered) / (counts[0] * volume)


def rounded(x: float) -> float:
    """Round `x` to two digits, so that rounding errors do not change the size of a sample."""
    return float(f"{max(x, 0):.2g}")


def reference_xi(
    configuration: Configuration,
    measured: list[RadialXi],
    fields: Fields,
    exact: ExactPairs | None,
    affordable: float,
) -> list[Xi]:
    """The best xi on each side of the triangles, from about `affordable` pairs. Collective.

    `measured` is the mesh's own. There is no `exact` engine if the catalogs are too large to hold.
    """
    reach, sides = reach_of(configuration), dict(zip(configuration.sides, measured, strict=True))
    edges, pairs = numpy.linspace(0, reach, 65), numpy.zeros(64)
    for (a, b), xi in sides.items():
        count = sum(each.totals.N for each, _ in a.excess.terms) / (2 if a is b else 1)
        density = crowding(a, b, xi, (edges[1:] + edges[:-1]) / 2, fields.domain.volume)
        pairs += 4 / 3 * math.pi * count * density * numpy.diff(edges**3)
    within = pairs.clip(0).cumsum()
    total = rounded(within[-1]) / affordable
    near = float(edges[-1 if total <= IF_ALL else numpy.searchsorted(within, affordable)])

    def best(a: Tracer, b: Tracer) -> Xi:
        far: Xi = _sharpened(sides[a, b], fields)
        if exact is None:
            return far
        limit, tested = near, (configuration, a, b, exact, far)
        if 0 < near < reach and not a.subtracted and _contradiction(*tested, PILOT / total / 2):
            if total <= IF_CONTRADICTED:
                limit = reach
            else:
                far = _contradiction(*tested, IF_CONTRADICTED / total / 2) or far
        counts = cache(lambda: RadialXi.of(exact.radial(a, b, limit), a, b, None))  # if needed

        def xi(filters: Filters, r: Array) -> Array:
            counted = r + joint_reach(filters) < limit
            if counted.all() or not counted.any():
                return (counts() if counted.any() else far)(filters, r)
            return numpy.where(counted, counts()(filters, r), far(filters, r))

        return xi

    found = {side: best(*side) for side in sides}
    return [found[side] for side in configuration.sides]


def _sharpened(xi: RadialXi, fields: Fields) -> RadialXi:
    """Correct the mesh's xi for its smoothing, to first order.

    The mesh keeps a share T(k) of the power, so the power is multiplied by 2 - T, the start of the
    series for 1 / T.
    """
    kept = stencil_spectrum(numpy.ones((1, 1, 1)), fields.domain.cell, fields.basis)
    whole, expected = xi.counts.excess.whole, xi.counts.expected
    share = numpy.interp(whole.k, [0, *kept.k], [1, *kept.power], right=0) ** 2
    excess = RadialPairs(dataclasses.replace(whole, power=whole.power * (2 - share)))
    counts = RadialCounts(excess, expected and RadialPairs(expected.whole), False)
    return RadialXi(counts, LandySzalay(xi.estimator.scale[:1], xi.estimator.constant))


def _contradiction(
    configuration: Configuration, a: Tracer, b: Tracer, exact: ExactPairs, xi: Xi, share: float
) -> Xi | None:
    """xi from counts around a `share` of the objects of a box, if those contradict this `xi`."""
    domain, reach = exact.domain, reach_of(configuration)
    primaries, neighbors = exact.objects[a.data], exact.objects[b.data]
    rows = primaries.rows[primaries.owned]
    luck = uniforms_at(rows[:, :3], domain.BoxSize, configuration.effort["seed"], 0, 3)[:, 0]
    whole, parts = domain.comm.allreduce(abs(rows[:, 3]).sum()), []
    rows, part_of = rows[luck < share], numpy.floor(luck[luck < share] / share * PARTS)
    for part in range(PARTS):
        some = LocalObjects(rows[part_of == part], domain, primaries.N)
        weight = some.rows[:, 3]
        size, squares = summed(domain.comm, numpy.array([abs(weight).sum(), weight @ weight]))
        if not size:
            return None
        found = pair_spectra(some, neighbors, reach, None, exact.dtype)[0]
        power = found.power - domain.volume * squares * (primaries is neighbors)
        power *= whole / size / normalization([a.data, b.data])
        pairs = RadialPairs(RadialSpectrum(found.k, power, constant=-a.mean * b.mean))
        parts.append(RadialXi.of(RadialCounts(pairs, None, True), a, b, None))

    narrowest = min(configuration.triangles.filters, key=lambda each: each._radius)
    probe = [narrowest], numpy.linspace(0.25, 1, 48) * (reach - narrowest.reach)
    values = numpy.array([each(*probe) for each in parts])
    noise = math.sqrt(values.var(axis=0, ddof=1).sum() / PARTS)
    if numpy.linalg.norm(values.mean(axis=0) - xi(*probe)) <= SIGMAS * noise:
        return None
    return lambda filters, r: numpy.mean([each(filters, r) for each in parts], axis=0)
