"""Signs that a catalog is not what its user takes it for. All ranks reach the same verdict."""

from __future__ import annotations

import math

import numpy
from scipy.spatial import KDTree

from .._checks import warn
from ..windows._base import Array
from ._census import spread
from ._intake import Intake

# In sides of the box. Taking Mpc for Mpc/h, or the reverse, gives about 0.7 or 1.45.
NARROW, WIDE, WIDE_ALONG_ONE = 0.8, 1.3, 1.9
CHANCE = 1e-6  # that random points look too narrow
PROBES = 2000  # positions whose distances to the randoms are measured
FAR = 1.5  # times the distance within which 99% of the randoms have a neighbor
UNCOVERED = 0.02  # of the objects may be that far from the randoms


def check_box(name: str, intake: Intake, box: Array, filled: bool = True) -> None:
    """Warn of positions that span several boxes, or that leave much of one `filled` empty."""
    census = intake.census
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


def check_ranks(name: str, intake: Intake) -> None:
    """Warn if each rank has loaded the whole catalog."""
    if intake.census.repeated:
        warn(
            f"all {intake.comm.size} ranks hold the same rows of {name}, so each object counts "
            "that many times, and pairs with its copies; give each rank its own share of the rows"
        )


def require_mean_density(name: str, w2: float) -> None:
    """Refuse weights whose sum is under its own shot noise: w2 = sum w^2 / (sum w)^2 is above 1."""
    if not w2 <= 1 + 1e-9:
        raise ValueError(
            f"the weights sum to zero in column {name!r}, within their noise, so there is no mean "
            "density; put a quantity of zero mean in the Value column, and pass randoms separately"
        )


def check_cover(names: tuple[str, str], data: Intake, randoms: Intake, box: Array | None) -> None:
    """Warn if the randoms are not where the data are. `box` is a periodic one. Collective.

    Objects that follow the randoms are no farther from them than the randoms are from each other.
    """

    def gathered(intake: Intake) -> Array:
        sample = numpy.concatenate(intake.comm.allgather(intake.census.sample), dtype="f8")
        return sample if box is None else sample % box % box

    objects, points = gathered(data), gathered(randoms)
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


def _narrow(span: float, N: int) -> bool:
    """Whether N objects that fill the box would hardly span as little of it."""
    return N > 1 and span < NARROW and N * math.pow(span, N - 1) < CHANCE


def _listed(sides: Array) -> str:
    return " x ".join(f"{side:.4g}" for side in sides)
