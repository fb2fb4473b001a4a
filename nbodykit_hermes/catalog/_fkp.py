"""nbodykit's FKPCatalog, taken apart into data and randoms with their FKP weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from nbodykit.algorithms.convpower.catalog import FKPCatalog
from nbodykit.base.catalog import CatalogSource

from .._checks import warn
from ._catalog import Catalog

FKP_WEIGHT = "FKPWeight"


def unpacked(
    sources: dict[str, Any], vertices: Sequence[Sequence[str]], names: dict[str, Any]
) -> dict[str, Any] | None:
    """The `sources`, with each FKPCatalog as its data and its randoms; None if there is none.

    `vertices` has the names of each vertex's data, randoms and shifted randoms, and `names` those
    of the columns by role. The weight of every catalog that goes with the randoms of an FKPCatalog
    is multiplied by its own FKPWeight. Collective.
    """
    if not any(isinstance(sources[data], FKPCatalog) for data, _, _ in vertices):
        return None
    plain, owners = dict(sources), {}
    for data, randoms, _ in vertices:
        if isinstance(both := sources[data], FKPCatalog):
            if sources[randoms] is not None:
                raise ValueError(
                    f"{data} is an FKPCatalog, which has its own randoms; leave {randoms} out"
                )
            plain[data], plain[randoms], owners[randoms] = both["data"], both["randoms"], data

    result = dict(plain)
    copies: dict[int, Any] = {}  # so that a catalog at two vertices stays one
    for vertex in vertices:
        randoms = vertex[1] if plain[vertex[1]] is not None else vertices[0][1]
        for name in vertex if randoms in owners else ():
            if (source := plain[name]) is None:
                continue
            if isinstance(source, CatalogSource) and FKP_WEIGHT in source:
                result[name] = copies.setdefault(id(source), _weighted(source, names["weight"]))
            elif not _constant_weight(plain[randoms], names):
                raise ValueError(
                    f"{name} goes with the FKPCatalog {owners[randoms]}, so it must be a catalog "
                    f"with a column {FKP_WEIGHT!r} too; add the column"
                )
    return result


def warn_if_unused(name: str, source: Any, names: dict[str, Any]) -> None:
    """Warn of a plain catalog whose FKP weights would not be read. Collective."""
    if not isinstance(source, CatalogSource) or FKP_WEIGHT not in source:
        return
    weights = Catalog(source, {**names, "value": None}).totals
    if weights.common_weight and not _constant_weight(source, names):
        warn(
            f"{name} is measured without weights, since its column {FKP_WEIGHT!r} is read only in "
            f"an FKPCatalog; pass one, or weight={FKP_WEIGHT!r}"
        )


def _weighted(source: Any, weight: Any) -> Any:
    """A copy of a catalog, with the column `weight` times its FKPWeight."""
    copy = source.copy()
    if isinstance(weight, str) and weight in source:  # or else reading it gives the error
        copy[weight] = source[weight] * source[FKP_WEIGHT]
    return copy


def _constant_weight(source: Any, names: dict[str, Any]) -> bool:
    """Whether all objects of a catalog have the same FKPWeight. Collective."""
    columns = {**names, "weight": FKP_WEIGHT, "value": None}
    return Catalog(source, columns).totals.common_weight is not None
