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
from nbodykit.binned_statistic import BinnedStatistic

from .._parallel import thread_count
from ..windows._base import Array
from ._corrfunc import corrfunc_counts
from ._outer import OuterCounts


class _Hybrid:
    """Mixed into one of nbodykit's counters."""

    attrs: dict[str, Any]
    comm: Any
    first: Any
    second: Any
    logger: logging.Logger
    pairs: BinnedStatistic

    def __init__(self, outer: OuterCounts, **arguments: Any) -> None:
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

    def run(self) -> None:
        attrs, outer = self.attrs, self._outer
        outer.los, outer.BoxSize = attrs.get("los", outer.los), attrs.get("BoxSize", outer.BoxSize)
        edges, plan = numpy.asarray(attrs["edges"]), outer.plan
        split = len(edges) - 1 if plan is None else plan.split
        if split:
            config = {"nthreads": thread_count(self.comm), **attrs["config"]}
            self.attrs = {**attrs, "edges": edges[: split + 1], "config": config}
            self._count()
            self.attrs = attrs
        if plan is None:
            self.pairs.attrs["total_wnpairs"] = attrs["total_wnpairs"]
            return

        columns = outer.counts(self.first, self.first if self.second is None else self.second, plan)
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
        """On one rank, call Corrfunc at once.

        nbodykit's decomposition, and its counting of each pair twice, take longer than the mesh.
        """
        attrs, box = self.attrs, self.attrs["BoxSize"]
        axes = [*sorted({0, 1, 2} - {attrs["los"]}), attrs["los"]]
        options: dict[str, Any] = {}
        if self.comm.size > 1 or self._outer.plan is None or attrs["show_progress"]:
            sets = decompose_box_data(self.first, self.second, attrs, self.logger, self._reach)
        else:
            options["autocorr"], sets = int(not attrs["is_cross"]), []
            for source in (self.first, self.second) if attrs["is_cross"] else (self.first,):
                each = self._outer.counted[id(source)]
                turns = numpy.floor(each.position / box) if attrs["periodic"] else 0
                sets.append((each.position - box * turns, each.weight))
        if attrs["periodic"] and numpy.ptp(box):  # which Corrfunc takes, though nbodykit does not
            options["boxsize"] = tuple(box[axes])
        kind = {"1d": theory.DD, "2d": theory.DDsmu, "projected": theory.DDrppi}[attrs["mode"]]
        second_axis = [attrs[name] for name in ("Nmu", "pimax") if attrs[name] is not None]
        settings = attrs["periodic"], box[:1], self.comm, attrs["show_progress"]
        arrays = [each for position, weight in sets for each in (position[:, axes], weight)]
        count = kind(attrs["edges"], *second_axis, *settings)
        self._call(count, *arrays[:2], *arrays[-2:], **options)


class SurveyCounter(_Hybrid, SurveyDataPairCount):
    """``SurveyDataPairCount``, with its outer bins from the mesh."""

    def _count(self) -> None:
        attrs, mode = self.attrs, self.attrs["mode"]
        reach = 2 * math.sin(math.radians(self._reach) / 2) if mode == "angular" else self._reach
        sources = self.first, self.second, attrs, self.logger, reach, attrs["domain_factor"]
        one, two = decompose_survey_data(*sources, angular=mode == "angular")
        kind, *second_axis = {
            "1d": (mocks.DDsmu_mocks, 1),
            "2d": (mocks.DDsmu_mocks, attrs["Nmu"]),
            "projected": (mocks.DDrppi_mocks, attrs["pimax"]),
            "angular": (mocks.DDtheta_mocks,),
        }[mode]
        self._call(
            kind(attrs["edges"], *second_axis, self.comm, attrs["show_progress"]), *one, *two
        )
        if mode == "1d":
            self.pairs = BinnedStatistic(
                ["r"], [attrs["edges"]], self.pairs.data[:, 0], ["npairs", "wnpairs"]
            )
