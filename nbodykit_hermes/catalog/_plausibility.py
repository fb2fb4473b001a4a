"""Signs that a catalog is not what its user takes it for. All ranks reach the same verdict."""

from __future__ import annotations

import math
from weakref import WeakKeyDictionary

import numpy
from scipy.spatial import KDTree

from .._checks import warn
from ..windows._base import Array
from ._catalog import Catalog
from ._census import spread
from ._patches import Patches, patches_of, ratios

# Limits on the span of the positions, in sides of the box. Taking Mpc for Mpc/h, or the reverse,
# gives about 0.7 or 1.45.
NARROW, WIDE, WIDE_ALONG_ONE = 0.8, 1.3, 1.9
CHANCE = 1e-6  # the accepted chance that uniform points are taken for too narrow
PROBES = 2000  # positions whose distances to the randoms are measured
FAR = 1.5  # times the distance within which 99% of the randoms have a neighbor
UNCOVERED = 0.02  # of the objects may be that far from the randoms
RIM = 0.05  # of a side: the layer in which randoms count as lying at a face of the box
UNEQUAL, SIGMAS = 0.02, 4.0  # by which data over randoms must differ between patches to be told

# The patches of some randoms and their weights, so that a mesh that serves many mocks is read once.
_patches: WeakKeyDictionary[Catalog, tuple[Patches, Array] | None] = WeakKeyDictionary()


def check_box(name: str, catalog: Catalog, box: Array, filled: bool = True) -> None:
    """Warn of positions that span several boxes or, if it should be `filled`, too little of one."""
    census = catalog.census
    spans = numpy.ptp(census.bounds, axis=0) / box
    found = (
        f"the positions of {name} span {_listed(spans * box)}, but BoxSize is {_listed(box)}. "
        "Check the units of both"
    )
    if spans.min() > WIDE or spans.max() > WIDE_ALONG_ONE:
        warn(f"{found}; if they are right, wrap the positions into the box to silence this.")
    elif filled and _narrow(spans.min(), census.N):
        warn(
            f"{found}. The empty part counts as a void; a survey needs randoms and "
            "periodic=False, and a mesh of it needs padding=."
        )


def check_periodic(
    name: str, randoms: Catalog, box: Array, reach: float, default_los: bool
) -> None:
    """Warn if a survey is taken for a periodic box, and that changes the result. Collective.

    It does if pairs up to `reach` wrap, or if the box's default line of sight is used. A periodic
    box with a mask is told from a survey by randoms that join opposite faces along two axes.
    """
    sample, bounds = _gathered(randoms), randoms.bounds
    extent = numpy.ptp(bounds, axis=0)
    if len(sample) < 20 or sum(_joins_faces(sample, bounds, box, n) for n in range(3)) >= 2:
        return
    effects = ["pairs wrap around the box"] * bool((extent + reach > box).any())
    effects += ["the default line of sight is the z axis"] * default_los
    if effects:
        warn(
            f"periodic=True, but {name} have the shape of a survey: they span {_listed(extent)}, "
            f"and do not fill the faces of the box of {_listed(box)}. As it is, "
            f"{' and '.join(effects)}. For a survey, pass periodic=False and leave BoxSize out."
        )


def _joins_faces(sample: Array, bounds: Array, box: Array, axis: int) -> bool:
    """Whether points span the box along an axis, with half their cross-section on both faces."""
    extent = numpy.ptp(bounds, axis=0)
    if _narrow(extent[axis] / box[axis], len(sample), 1 - RIM):
        return False
    scaled = (sample - bounds[0]) / numpy.where(extent > 0, extent, 1)
    rim = max(RIM, 20 / len(sample))
    cells = min(int(math.sqrt(rim * len(sample) / 5)), 8)  # which five points or more would fill
    low, high = (
        numpy.histogramdd(numpy.delete(scaled[face], axis, 1), cells, [(0, 1)] * 2)[0] > 0
        for face in (scaled[:, axis] <= rim, scaled[:, axis] >= 1 - rim)
    )
    return bool((low & high).mean() >= 0.5)


def check_catalog(catalog: Catalog) -> None:
    """Refuse a catalog without a mean density, and warn of one that every rank holds whole."""
    require_mean_density(catalog.names["weight"], catalog.totals.w2)
    check_ranks("the catalog", catalog)


def check_ranks(name: str, catalog: Catalog) -> None:
    """Warn if each rank has loaded the whole catalog."""
    if catalog.census.repeated:
        warn(
            f"all {catalog.comm.size} ranks hold the same rows of {name}, so each object counts "
            "that many times, and pairs with its copies; give each rank its own share of the rows"
        )


def require_mean_density(name: str, w2: float) -> None:
    """Refuse weights whose sum is under its own shot noise: w2 = sum w^2 / (sum w)^2 is above 1."""
    if not w2 <= 1 + 1e-9:
        raise ValueError(
            f"the weights sum to zero in column {name!r}, within their noise, so there is no mean "
            "density; put a quantity of zero mean in the Value column, and pass randoms separately"
        )


def check_cover(names: tuple[str, str], data: Catalog, randoms: Catalog, box: Array | None) -> None:
    """Warn if the randoms are not where the data are. `box` is a periodic one. Collective.

    Objects that follow the randoms are no farther from them than the randoms are from each other.
    """
    objects, points = _gathered(data, box), _gathered(randoms, box)
    if min(len(objects), len(points)) < 20:
        return
    tree = KDTree(points, boxsize=box, balanced_tree=False)
    objects, points = (each[spread(len(each), PROBES)] for each in (objects, points))
    reach = FAR * numpy.quantile(tree.query(points, [2])[0], 0.99)
    far = numpy.isinf(tree.query(objects, distance_upper_bound=reach)[0])
    ours, theirs = (
        numpy.ptp(numpy.quantile(each, [0.01, 0.99], axis=0), axis=0) for each in (objects, points)
    )
    cure = "check that both have the same footprint, range of redshift, cosmology and units"
    if reach and far.mean() > UNCOVERED and far.sum() >= 10:
        warn(
            f"{names[1]} do not cover {names[0]}: {far.mean():.0%} of it lies outside them; {cure}"
        )
    elif len(objects) >= 200 and (ours < 0.75 * theirs).any():
        warn(
            f"{names[1]} reach far beyond {names[0]}: most of them span {_listed(theirs)}, against "
            f"{_listed(ours)}; {cure}"
        )
    elif box is None:
        _check_patches(names, data, randoms)


def _check_patches(names: tuple[str, str], data: Catalog, randoms: Catalog) -> None:
    """Warn if the ratio of data to randoms differs between the separate patches of a survey."""
    if randoms not in _patches:
        found = patches_of(_gathered(randoms))
        _patches[randoms] = (found, found.weights(randoms)) if found else None
    if (known := _patches[randoms]) is None:
        return
    patches, expected = known
    observed = patches.weights(data)
    ratio, variance = ratios(observed, expected)
    mean = observed.sum() / expected.sum()
    # A small patch may show little scatter by chance, so none is taken to have less than is usual.
    size = abs(expected.sum(axis=1))
    variance = numpy.maximum(variance, numpy.mean(variance * size) / size)
    step, error = abs(ratio[:, None] - ratio), numpy.sqrt(variance[:, None] + variance)
    step[~(step > numpy.maximum(SIGMAS * error, UNEQUAL * abs(mean)))] = 0
    if step.any():
        pair = sorted(divmod(int(step.argmax()), len(step)), key=lambda n: -ratio[n] / mean)
        places = (", ".join(f"{x:.3g}" for x in patches.center(each)) for each in pair)
        a, b = (f"{ratio[n] / mean:.3f} around ({x})" for n, x in zip(pair, places, strict=True))
        offset = numpy.average((ratio / mean - 1) ** 2, weights=size)
        warn(
            f"{names[1]} are not in proportion to {names[0]} in the survey's separate patches: "
            f"relative to the whole, the ratio of data to randoms is {a} and {b}. That adds about "
            f"{offset:.2g} to xi. Before joining the patches, multiply the weights of each one's "
            "randoms by its total weight of data over its total weight of randoms."
        )


def _gathered(catalog: Catalog, box: Array | None = None) -> Array:
    """The positions that all ranks have sampled, wrapped into any periodic `box`. Collective."""
    sample = numpy.concatenate(catalog.comm.allgather(catalog.census.sample), dtype="f8")
    return sample if box is None else sample % box % box


def _narrow(span: float, N: int, limit: float = NARROW) -> bool:
    """Whether N objects that fill the box would hardly span as little of it."""
    return N > 1 and span < limit and N * math.pow(span, N - 1) < CHANCE


def _listed(sides: Array) -> str:
    return " x ".join(f"{side:.4g}" for side in sides)
