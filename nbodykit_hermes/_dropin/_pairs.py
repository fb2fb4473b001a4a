"""The steps of the drop-in SimulationBox2PCF and SurveyData2PCF."""

from __future__ import annotations

import functools
from typing import Any

import numpy
from nbodykit.algorithms.paircount_tpcf import estimators as _estimators
from nbodykit.algorithms.paircount_tpcf.tpcf import _compute_wp

from .. import _checks
from ..catalog._catalog import box_of
from ._angles import angular_estimator, inscribed_spheres
from ._catalogs import Counted, check_pairs, counted_catalogs
from ._outer import OuterCounts
from ._random_pairs import differing_counts, differing_settings, require_bins, warn_recount
from ._units import distances_of, plain_lengths

CATALOGS = ("data1", "data2", "randoms1", "randoms2")


def checked_attrs(first: Any, attrs: dict[str, Any]) -> dict[str, Any]:
    """Check the mode and the edges, and convert units, in place. Return the attrs to count with."""
    _checks.choice("mode", attrs["mode"], ["1d", "2d", "projected", "angular"])
    attrs.update(plain_lengths(first, attrs))
    edges, attrs["edges"] = _checks.edges(attrs["edges"]), numpy.asarray(attrs["edges"])
    if attrs["edges"].dtype not in ("i8", "f8"):  # whose cubes make the volumes of the bins
        attrs["edges"] = edges
    if attrs["mode"] == "angular" and edges[-1] > 180:
        raise ValueError(f"edges reach {edges[-1]:g} degrees, but no angle exceeds 180; cut them")
    if "cosmo" in attrs and attrs["mode"] != "angular":
        return {**attrs, "cosmo": distances_of(attrs["cosmo"])}
    return attrs


def run_2pcf(result: Any, counter: Any) -> None:
    """Check the arguments, and measure with checked copies of the catalogs."""
    attrs = checked_attrs(result.data1, result.attrs)
    if result.data2 is not None and result.randoms2 is None:
        result.randoms2 = result.randoms1
    # A run replaces the R1R2 that was given with a table. The next run starts from the former.
    table, given = getattr(result, "_last_R1R2", (None, None))
    given = given if result.R1R2 is table else result.R1R2
    _require_randoms(result, given)
    counted = counted_catalogs({name: getattr(result, name) for name in CATALOGS}, attrs)
    check_pairs(counted, attrs)
    _estimate(result, counter, counted, attrs, given)
    result._last_R1R2 = result.R1R2, given
    if attrs["mode"] == "projected":
        result.wp = _compute_wp(result.corr)


def _require_randoms(result: Any, R1R2: Any) -> None:
    """Refuse randoms, and counts of them, that are missing or would not be used as they are."""
    if result.randoms1 is None:
        if not result.attrs.get("periodic"):
            raise ValueError("without periodic boundaries, pass a catalog of randoms as randoms1")
        if result.randoms2 is not None:
            raise ValueError("randoms2 is used only with randoms1; pass both, or neither")
        if R1R2 is not None:
            raise ValueError("R1R2 is used only with randoms1; pass both, or neither")
    elif R1R2 is not None:
        require_bins(R1R2, result.attrs)


def _estimate(
    result: Any, counter: Any, counted: dict[str, Counted], attrs: dict[str, Any], R1R2: Any
) -> None:
    """Set the result's tables from nbodykit's estimators, on our counter."""
    catalogs = {name: each.catalog for name, each in counted.items()}
    options = {**attrs, **attrs["config"]}
    del options["config"]
    if "BoxSize" in attrs:
        options["BoxSize"] = box_of(catalogs["data1"], attrs["BoxSize"])
    angular = attrs["mode"] == "angular"
    if angular and "randoms1" not in catalogs:
        catalogs = inscribed_spheres(counted, attrs["position"], options["BoxSize"])
    data1, data2, randoms1, randoms2 = (catalogs.get(name) for name in CATALOGS)
    pairs = [(data1, catalogs.get("data2", data1))]

    if randoms1 is None:
        outer = OuterCounts(pairs, counted.values(), attrs, result.logger, filled=True)
        DD = counter(outer, first=data1, second=data2, **options)
        estimator = angular_estimator if angular else _estimators.NaturalEstimator
        result.R1R2, result.corr = estimator(DD)
        result.D1D2, result.D1R2, result.D2R1 = DD.pairs, None, None
        return

    randoms = randoms1, catalogs.get("randoms2", randoms1)
    pairs += [(data1, randoms[1]), *[(data2, randoms1)] * (data2 is not None), randoms]

    def landy_szalay(given: Any) -> OuterCounts:
        outer = counter.counts(pairs, counted.values(), attrs, result.logger)
        count, sources = functools.partial(counter, outer), (data1, data2, randoms1, randoms2)
        tables = _estimators.LandySzalayEstimator(count, *sources, given, result.logger, **options)
        result.D1D2, result.D1R2, result.D2R1, result.R1R2, result.corr = tables
        return outer

    if R1R2 is not None:
        random_pair = counted["randoms1"], counted.get("randoms2", counted["randoms1"])
        difference = differing_settings(R1R2, random_pair, options)
        if difference is None:
            plan = landy_szalay(R1R2).plan
            on_mesh = plan is not None and plan.method == "mesh"
            difference = differing_counts(R1R2, random_pair, options, counter, on_mesh)
        if difference is None:
            return
        warn_recount(difference)
    landy_szalay(None)
