"""The steps of the drop-in SimulationBoxPairCount and SurveyDataPairCount."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy

from .._parallel import summed
from ..catalog._catalog import box_of
from ._catalogs import Counted, counted_catalogs
from ._pairs import checked_attrs

DERIVED = ("N1", "N2", "total_wnpairs", "is_cross")  # the attrs that are no arguments


def keeping_arguments(constructor: Callable[..., None]) -> Callable[..., None]:
    """A constructor with the signature of nbodykit's, which only stores its arguments and runs.

    nbodykit's own would sum the weights, and read BoxSize, before either has been checked.
    """
    signature = inspect.signature(constructor)

    @functools.wraps(constructor)
    def storing(*arguments: Any, **keywords: Any) -> None:
        bound = signature.bind(*arguments, **keywords)
        bound.apply_defaults()
        attrs = dict(bound.arguments)
        self = attrs.pop("self")
        self.first, self.second, self.attrs = attrs.pop("first"), attrs.pop("second"), attrs
        self.run()

    return storing


def run_pair_count(result: Any, counter: Any) -> None:
    """Check the arguments, and count with checked copies of the catalogs."""
    attrs = checked_attrs(result.first, result.attrs)
    attrs = {name: each for name, each in attrs.items() if name not in DERIVED}
    counted = counted_catalogs({"first": result.first, "second": result.second}, attrs, False)
    first, second = counted["first"], counted.get("second")
    options = {**attrs, **attrs["config"]}
    del options["config"]
    if "BoxSize" in attrs:
        options["BoxSize"] = box_of(first.catalog, attrs["BoxSize"])
    pairs, outer = [(first.catalog, (second or first).catalog)], None
    if all(map(_has_mean_density, counted.values())):
        outer = counter.counts(pairs, counted.values(), attrs, result.logger, filled=False)
    done = counter(outer, first=first.catalog, second=second and second.catalog, **options)
    given = {"cosmo": result.attrs["cosmo"]} if "cosmo" in attrs else {}
    result.comm, result.pairs, result.attrs = done.comm, done.pairs, {**done.attrs, **given}


def _has_mean_density(objects: Counted) -> bool:
    """Whether the sum of a catalog's weights stands out from its noise, as a mesh needs."""
    w = objects.weight
    total, squares = summed(objects.catalog.comm, numpy.array([w.sum(), w @ w]))
    return bool(total**2 > squares)
