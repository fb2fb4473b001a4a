"""The two ways in which FilteredCorrelation gets its sums over pairs."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable
from typing import NamedTuple

from .._checks import warn
from .._parallel import progress_bar
from ..catalog._tracer import Tracer
from ..errors._pairs import MeshError, mesh_error, near_limit
from ..errors._survey import SurveyErrors
from ..estimators._two_point import BinnedXi
from ..pairs._counter import PairCounter
from ..pairs._counts import PairCounts
from ..pairs._exact import ExactPairs
from ..pairs._histograms import LineOfSight
from ..pairs._mesh import MeshPairs
from ..pairs._survey import SurveyPairs
from ..plan._inputs import Inputs, Prepared
from ..plan._plan import Plan
from ..plan._survey import SurveyCosts
from ..windows._bins import Bins
from ..windows._filters import Filter


class PairSums(NamedTuple):
    """(D - R)^2 and R^2, the name of their engine, and the error that they give to xi."""

    counts: PairCounts
    method: str
    error: Callable[[BinnedXi], MeshError]


def sums_on_mesh(
    inputs: Inputs,
    prepared: Prepared,
    plan: Plan,
    bins: Bins,
    filters: tuple[Filter | None, ...],
    los: LineOfSight,
    show: bool,
) -> PairSums:
    """The sums from FFTs of the mesh, and from counts of any pairs within `exact_below`."""
    (first, second), domain, _, regions, _ = prepared
    axis, below, corner = (
        None if isinstance(los, str) else los,
        plan.exact_below,
        inputs.corner(domain),
    )
    _check_randoms(first, second)
    near = near_limit(bins, any(filters) or inputs.ordinary, domain.cell, plan.BoxSize, below)
    steps = (2 if inputs.masked else 1) * (2 if regions else 1)
    with progress_bar(inputs.comm, show, "correlating", steps) as bar:
        settings = filters, axis, below, corner, plan.overwrite_input, near, bar
        mesh = MeshPairs(prepared.fields, regions, *settings)
        counts = mesh.binned(first, second, bins)
        bar.update(bar.total - bar.n)  # R^2 may have been known
    if below:
        exact = ExactPairs(domain, regions, axis, below, corner)
        counts += exact.binned(first, second, counts.expected_bins)

    def error(xi: BinnedXi) -> MeshError:
        assert counts.from_mesh is not None
        return mesh_error((first, second), mesh.integrals(bins), counts.from_mesh, xi)

    return PairSums(counts, "mesh", error)


def _check_randoms(first: Tracer, second: Tracer) -> None:
    """Warn of two catalogs of randoms that overlap, since a mesh pairs each with its copy."""
    for a, b in (first.randoms, second.randoms), (first.shifted, second.shifted):
        if a and b and a is not b and a.shares_objects(b):
            warn(
                "the two catalogs of randoms have objects in common, whose shot noise stays in xi "
                "within three cells; pass the very same catalog for both, or independent ones"
            )


def sums_on_shells(
    inputs: Inputs, prepared: Prepared, costs: SurveyCosts, bins: Bins, los: LineOfSight, show: bool
) -> PairSums:
    """The sums of a survey from counts, and from shells about the observer where those suffice."""
    (first, second), domain, _, regions, _ = prepared
    histogram = dataclasses.replace(costs.histogram, bins=bins)
    errors = SurveyErrors((first, second), domain, histogram, inputs.basis, costs.below)
    counter = PairCounter.of(domain, los, inputs.corner(domain), regions)
    data = frozenset([first.data, second.data])
    engine = SurveyPairs(counter, None, inputs.basis, inputs.precision, data, regions, costs.below)
    engine = costs.choose(engine, errors.suffices)
    shells = engine.shells
    if inputs.comm.rank == 0:
        logging.getLogger("FilteredCorrelation").info("counting %s", shells or "all pairs exactly")
    with progress_bar(inputs.comm, show, "correlating", 4 - inputs.auto + inputs.shifted) as bar:
        counts, loss = engine.binned(first, second, histogram, bar)
    return PairSums(
        counts, "shells" if shells else "direct", lambda xi: errors.of(xi, shells, loss)
    )
