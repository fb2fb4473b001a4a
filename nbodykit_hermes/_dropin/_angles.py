"""The angular correlation function of a box without randoms, as seen from its center."""

from __future__ import annotations

from typing import Any

import numpy
from nbodykit.algorithms.paircount_tpcf.estimators import WedgeBinnedStatistic, _create_tpcf_result

from .. import _checks
from ..windows._base import Array
from ._catalogs import Counted


def inscribed_spheres(counted: dict[str, Counted], position: str, box: Array) -> dict[str, Any]:
    """The part of each catalog in the largest sphere that fits the box, which looks isotropic.

    The box may start at 0 or be centered on it. Collective.
    """
    _checks.warn(
        "without randoms, the angular correlation function uses only the objects in the sphere "
        "that fits the box; to use all of them, pass a uniform catalog as randoms1"
    )
    spheres = {}
    for each in dict.fromkeys(counted.values()):
        centered = (each.objects.bounds[0] < -box / 4).all()
        x = each.position if centered else each.position - box / 2
        each.catalog[position] = x + box / 2
        spheres[each] = each.catalog[numpy.linalg.norm(x, axis=1) < box.min() / 2]
    return {name: spheres[each] for name, each in counted.items()}


def angular_estimator(DD: Any) -> tuple[Any, Any]:
    """The tables RR and DD / RR - 1, normalized as in nbodykit's natural estimator.

    The share of the sky within an angle theta of a point is sin^2(theta / 2).
    """
    attrs, edges = DD.attrs, DD.pairs.edges["theta"]
    N1 = attrs["N1"]
    N2 = attrs["N2"] if attrs["is_cross"] else N1
    total = N1 * (N2 if attrs["is_cross"] else N1 - 1) / 2
    expected = float(N1) * N2 * numpy.diff(numpy.sin(numpy.radians(edges) / 2) ** 2)
    data = numpy.empty(len(expected), [("npairs", "f8"), ("wnpairs", "f8")])
    data["npairs"] = data["wnpairs"] = expected
    RR = WedgeBinnedStatistic(["theta"], [edges], data, total_wnpairs=total)
    corr = DD.pairs["wnpairs"] * (total / attrs["total_wnpairs"]) / expected - 1
    return RR, _create_tpcf_result(DD.pairs, corr)
