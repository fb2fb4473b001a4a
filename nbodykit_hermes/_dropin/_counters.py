"""nbodykit's pair counters, with the outer bins taken from the mesh.

The inner bins, the checks of arguments and the normalization stay nbodykit's own.
"""

from __future__ import annotations

import functools
import logging
import math
from typing import Any

import numpy
from nbodykit.algorithms.pair_counters import SimulationBoxPairCount, SurveyDataPairCount
from nbodykit.algorithms.pair_counters.corrfunc import mocks, theory
from nbodykit.algorithms.pair_counters.domain import decompose_box_data, decompose_survey_data
from nbodykit.algorithms.pair_counters.simbox import shift_to_box_center
from nbodykit.binned_statistic import BinnedStatistic
from nbodykit.transform import CartesianToEquatorial

from .._parallel import thread_count
from ..windows._base import Array
from ._corrfunc import corrfunc_counts
from ._outer import OuterCounts
from ._survey import SurveyCounts


class _Hybrid:
    """A mixin for nbodykit's pair counters, which takes the `outer` bins from a mesh.

    If `outer` is None, every bin is counted.
    """

    attrs: dict[str, Any]
    comm: Any
    first: Any
    second: Any
    logger: logging.Logger
    pairs: BinnedStatistic
    #: The class of the `outer` counts that suits this counter.
    counts: type[OuterCounts] = OuterCounts

    def __init__(self, outer: OuterCounts | None, **arguments: Any) -> None:
        self._outer = outer
        super().__init__(**arguments)

    def _count(self) -> None:
        """Set `pairs` to Corrfunc's counts."""
        raise NotImplementedError

    @property
    def _reach(self) -> float:
        """The longest separation that is counted."""
        return math.hypot(self.attrs["edges"][-1], self.attrs["pimax"] or 0)

    def _call(self, count: Any, *arrays: Array, **options: Any) -> None:
        """Run one of nbodykit's wrappers of Corrfunc, on the positions and weights of two sets."""
        count._run = functools.partial(corrfunc_counts, self.comm)
        self.pairs = count(*arrays, **{**options, **self.attrs["config"]})

    def _count_angles(self, attrs: dict[str, Any]) -> None:
        """Count in bins of angle, from the columns that `attrs` names as ra and dec."""
        chord = 2 * math.sin(math.radians(self._reach) / 2)
        sources = self.first, self.second, attrs, self.logger, chord, attrs.get("domain_factor", 2)
        one, two = decompose_survey_data(*sources, angular=True)
        count = mocks.DDtheta_mocks(attrs["edges"], self.comm, attrs["show_progress"])
        self._call(count, *one, *two)

    def run(self) -> None:
        attrs, outer, plan = self.attrs, self._outer, None
        if outer is not None:
            outer.los = attrs.get("los", outer.los)
            outer.BoxSize = attrs.get("BoxSize", outer.BoxSize)
            plan = outer.plan
        edges = numpy.asarray(attrs["edges"])
        split = len(edges) - 1 if outer is None else outer.split(plan)
        if split:
            config = {"nthreads": thread_count(self.comm), **attrs["config"]}
            self.attrs = {**attrs, "edges": edges[: split + 1], "config": config}
            self._count()
            self.attrs = attrs
        if outer is None or plan is None:
            self.pairs.attrs["total_wnpairs"] = attrs["total_wnpairs"]
            return

        columns = outer.counts(self.first, self.first if self.second is None else self.second)
        name = "rp" if attrs["mode"] == "projected" else "r"
        data = numpy.empty(columns[0].shape, [(name, "f8"), ("npairs", "u8"), ("wnpairs", "f8")])
        for key, column in zip((name, "npairs", "wnpairs"), columns, strict=True):
            data[key] = column
        data = data[:, 0] if attrs["mode"] == "1d" else data
        data = numpy.concatenate([self.pairs.data, data]) if split else data
        self.__setstate__({"pairs": data})  # type: ignore[attr-defined]
        self.pairs.attrs["total_wnpairs"] = attrs["total_wnpairs"]


class BoxCounter(_Hybrid, SimulationBoxPairCount):
    """``SimulationBoxPairCount``, with its outer bins from the mesh."""

    def _count(self) -> None:
        """Set `pairs` to Corrfunc's counts.

        One rank calls Corrfunc directly, since nbodykit's decomposition, and its counting of each
        pair twice, take longer than the mesh.
        """
        attrs, box, outer = self.attrs, self.attrs["BoxSize"], self._outer
        if attrs["mode"] == "angular":
            # The observer is at the center of the box. The catalogs are copies of the user's.
            for source in [self.first, self.second] if attrs["is_cross"] else [self.first]:
                position = shift_to_box_center(source[attrs["position"]], box, self.comm)
                source["_ra"], source["_dec"] = CartesianToEquatorial(position)
            self._count_angles({**attrs, "ra": "_ra", "dec": "_dec"})
            return
        axes = [*sorted({0, 1, 2} - {attrs["los"]}), attrs["los"]]
        options: dict[str, Any] = {}
        if self.comm.size > 1 or outer is None or attrs["show_progress"]:
            sets = decompose_box_data(self.first, self.second, attrs, self.logger, self._reach)
        else:
            options["autocorr"], sets = int(not attrs["is_cross"]), []
            for source in (self.first, self.second) if attrs["is_cross"] else (self.first,):
                each = outer.counted[id(source)]
                position, (low, high) = each.position, each.objects.bounds
                if attrs["periodic"] and ((low < 0) | (high >= box)).any():
                    position = position - box * numpy.floor(position / box)
                sets.append((position, each.weight))
        if attrs["periodic"] and numpy.ptp(box):  # which Corrfunc takes, though nbodykit does not
            options["boxsize"] = tuple(box[axes])
        kind = {"1d": theory.DD, "2d": theory.DDsmu, "projected": theory.DDrppi}[attrs["mode"]]
        second_axis = [attrs[name] for name in ("Nmu", "pimax") if attrs[name] is not None]
        settings = attrs["periodic"], box[:1], self.comm, attrs["show_progress"]
        arrays = [each for position, weight in sets for each in (position[:, axes], weight)]
        count = kind(attrs["edges"], *second_axis, *settings)
        self._call(count, *arrays[:2], *arrays[-2:], **options)


class SurveyCounter(_Hybrid, SurveyDataPairCount):
    """``SurveyDataPairCount``, with its outer bins from the mesh, or all from `SurveyPairs`."""

    counts = SurveyCounts

    def _count(self) -> None:
        attrs, mode = self.attrs, self.attrs["mode"]
        if mode == "angular":
            self._count_angles(attrs)
            return
        sources = self.first, self.second, attrs, self.logger, self._reach, attrs["domain_factor"]
        one, two = decompose_survey_data(*sources)
        kind, *second_axis = {
            "1d": (mocks.DDsmu_mocks, 1),
            "2d": (mocks.DDsmu_mocks, attrs["Nmu"]),
            "projected": (mocks.DDrppi_mocks, attrs["pimax"]),
        }[mode]
        self._call(
            kind(attrs["edges"], *second_axis, self.comm, attrs["show_progress"]), *one, *two
        )
        if mode == "1d":
            self.pairs = BinnedStatistic(
                ["r"], [attrs["edges"]], self.pairs.data[:, 0], ["npairs", "wnpairs"]
            )
