"""The steps of the drop-in SimulationBox2PCF and SurveyData2PCF."""

from __future__ import annotations

import functools
from typing import Any

from nbodykit import algorithms as _nbodykit
from nbodykit.algorithms.paircount_tpcf import estimators as _estimators
from nbodykit.algorithms.paircount_tpcf.tpcf import _compute_wp

from .. import _checks
from ..mesh._intake import box_of
from ._catalogs import Counted, check_pairs, counted_catalogs
from ._counters import BoxCounter
from ._outer import OuterCounts


def run_2pcf(result: Any, counter: Any) -> None:
    """Check the arguments, and measure with checked copies of the catalogs in their place."""
    attrs = result.attrs
    _checks.choice("mode", attrs["mode"], ["1d", "2d", "projected", "angular"])
    edges = _checks.edges(attrs["edges"])
    if attrs["edges"].dtype not in ("i8", "f8"):  # whose cubes make the volumes of the bins
        attrs["edges"] = edges
    if result.data2 is not None and result.randoms2 is None:
        result.randoms2 = result.randoms1
    _require_randoms(result)
    names = "data1", "data2", "randoms1", "randoms2"
    sources = {name: getattr(result, name) for name in names}
    counted = counted_catalogs(sources, attrs)
    check_pairs(counted, attrs)
    vars(result).update({name: each.catalog for name, each in counted.items()})
    try:
        if counter is BoxCounter and attrs["mode"] == "angular":
            _run_angular(result, counted)
        else:
            _estimate(result, counter, counted)
    finally:
        vars(result).update(sources)


def _require_randoms(result: Any) -> None:
    """Refuse randoms, and counts of them, that are missing or would not be used as they are."""
    attrs, RR = result.attrs, result.R1R2
    if result.randoms1 is None:
        if not attrs.get("periodic"):
            raise ValueError("without periodic boundaries, pass a catalog of randoms as randoms1")
        if result.randoms2 is not None:
            raise ValueError("randoms2 is used only with randoms1; pass both, or neither")
        # A measurement that is run again holds its own R1R2, which is a table.
        if hasattr(RR, "pairs"):
            raise ValueError("R1R2 is used only with randoms1; pass both, or neither")
    elif RR is not None:
        if not hasattr(RR, "pairs"):
            raise TypeError("R1R2 must be a SimulationBoxPairCount or a SurveyDataPairCount")
        for name in ("mode", "edges", "Nmu", "pimax"):
            if not _checks.alike(RR.attrs.get(name, attrs[name]), attrs[name], _checks.ROUNDING):
                raise ValueError(
                    f"R1R2 was counted with {name}={RR.attrs[name]!r}, not {attrs[name]!r}; "
                    "count it in the same bins, or leave it out"
                )


def _run_angular(result: Any, counted: dict[str, Counted]) -> None:
    """nbodykit's own. Without randoms it keeps a sphere about L / 2, so the box must start at 0."""
    if result.comm.rank == 0:
        result.logger.info("the mesh does not serve mode 'angular'; using nbodykit's own counter")
    box = box_of(result.data1, result.attrs["BoxSize"])
    for each in set(counted.values()) if result.randoms1 is None else ():
        each.catalog.attrs["BoxSize"] = box
        if (each.intake.bounds[0] < -box / 4).all():
            each.catalog[result.attrs["position"]] = each.position + box / 2
    _nbodykit.SimulationBox2PCF.run(result)


def _estimate(result: Any, counter: Any, counted: dict[str, Counted]) -> None:
    """nbodykit's estimators, on our counter."""
    attrs = {**result.attrs, **result.attrs["config"]}
    del attrs["config"]
    if "BoxSize" in attrs:
        attrs["BoxSize"] = box_of(result.data1, attrs["BoxSize"])
    data1, randoms1 = result.data1, result.randoms1
    data2 = data1 if result.data2 is None else result.data2
    randoms2 = randoms1 if result.randoms2 is None else result.randoms2
    pairs = [(data1, data2)]
    if randoms1 is not None:
        pairs += [(data1, randoms2)] + [(data2, randoms1)] * (result.data2 is not None)
        pairs += [(randoms1, randoms2)]
    outer = OuterCounts(pairs, counted.values(), result.R1R2, result.attrs, result.logger)
    count = functools.partial(counter, outer)

    if randoms1 is not None:
        tables = _estimators.LandySzalayEstimator(
            count,
            data1,
            result.data2,
            randoms1,
            result.randoms2,
            result.R1R2,
            result.logger,
            **attrs,
        )
        result.D1D2, result.D1R2, result.D2R1, result.R1R2, result.corr = tables
    else:
        DD = count(first=data1, second=result.data2, **attrs)
        result.R1R2, result.corr = _estimators.NaturalEstimator(DD)
        result.D1D2, result.D1R2, result.D2R1 = DD.pairs, None, None
    if attrs["mode"] == "projected":
        result.wp = _compute_wp(result.corr)
