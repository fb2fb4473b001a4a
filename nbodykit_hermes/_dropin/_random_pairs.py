"""Whether the R1R2 that a user passes is the count of the randoms that come with it."""

from __future__ import annotations

from typing import Any

import numpy

from .. import _checks
from .._parallel import summed
from ._catalogs import Counted

FEWEST_PAIRS = 10_000  # in the first bins, which are counted again
# If those bins take more pairs than this, a comparison with the mesh's RR is enough.
MOST_PAIRS = 3e8
REDSHIFTS = numpy.array([0.01, 0.1, 0.5, 1, 3])  # at which two cosmologies are compared
AXES = {"x": 0, "y": 1, "z": 2, -3: 0, -2: 1, -1: 2}

CatalogPair = tuple[Counted, Counted]


def require_bins(R1R2: Any, attrs: dict[str, Any]) -> None:
    """Refuse anything but a pair count in the bins of the measurement."""
    if not hasattr(R1R2, "pairs"):
        raise TypeError("R1R2 must be a SimulationBoxPairCount or a SurveyDataPairCount")
    for name in ("mode", "edges", "Nmu", "pimax"):
        if not _checks.alike(R1R2.attrs.get(name, attrs[name]), attrs[name], _checks.ROUNDING):
            raise ValueError(
                f"R1R2 was counted with {name}={R1R2.attrs[name]!r}, not {attrs[name]!r}; "
                "count it in the same bins, or leave it out"
            )


def differing_settings(R1R2: Any, randoms: CatalogPair, options: dict[str, Any]) -> str | None:
    """What the attrs of `R1R2` show to differ from this measurement, if anything. Collective."""
    theirs, mode = R1R2.attrs, options["mode"]
    if mode != "angular":
        periodic = bool(options.get("periodic"))
        if bool(theirs.get("periodic")) != periodic:
            return "other boundary conditions"
        if periodic and not _checks.alike(theirs["BoxSize"], options["BoxSize"], _checks.ROUNDING):
            return "another BoxSize"
        if mode != "1d" and theirs.get("los") != AXES.get(los := options.get("los"), los):
            return "another line of sight"
        cosmologies = [each["cosmo"] for each in (theirs, options) if each.get("cosmo") is not None]
        if len(cosmologies) == 2:
            a, b = (numpy.asarray(each.comoving_distance(REDSHIFTS)) for each in cosmologies)
            if not numpy.allclose(a, b, _checks.ROUNDING, 0):
                return "another cosmology"
    one, two = (each.weight for each in randoms)
    sums = numpy.array([one.sum(), two.sum(), one @ one if randoms[0] is randoms[1] else 0])
    W1, W2, self_pairs = summed(randoms[0].catalog.comm, sums)
    # nbodykit sums weights in their own precision, which may be single.
    if not numpy.isclose(theirs["total_wnpairs"], (W1 * W2 - self_pairs) / 2, 1e-5, 0):
        return "other randoms or other weights"
    return None


def differing_counts(
    R1R2: Any, randoms: CatalogPair, options: dict[str, Any], counter: Any, on_mesh: bool
) -> str | None:
    """Count the first bins again, and say what differs, if anything. Collective.

    `on_mesh` says that the outer bins of `R1R2` are known to agree with those from a mesh.
    """
    given, edges = R1R2.pairs, options["edges"]
    pairs = given["npairs"].reshape(len(edges) - 1, -1).sum(axis=1).cumsum()
    single = any(each.single for each in randoms)
    # Loose agreement in one bin can be chance.
    bins = min(max(int(numpy.searchsorted(pairs, FEWEST_PAIRS)) + 1, 1 + single), len(pairs))
    within = pairs[bins - 1] / (1 - (edges[0] / edges[bins]) ** 3)
    if on_mesh and within > MOST_PAIRS:
        return None
    options = {**options, "edges": edges[: bins + 1], "show_progress": False}
    fresh = counter(None, first=randoms[0].catalog, second=randoms[1].catalog, **options).pairs

    def sums(table: Any) -> Any:
        n = table["npairs"][:bins].astype("f8")
        return numpy.array([n, table["wnpairs"][:bins], n * table[table.dims[0]][:bins]])

    old, new = sums(given), sums(fresh)
    tolerance = _checks.ROUNDING * abs(new)
    if single:
        # nbodykit's sums then have large rounding errors, and a few pairs change bins.
        moved = 4 + 0.1 * numpy.sqrt(new[0])
        tolerance = abs(new) * (1e-4 + moved / new[0].clip(1)) + abs(old) * (old[0] <= 4)
        tolerance[1:] += 2e-3 * abs(new[1:])
    return None if (abs(old - new) <= tolerance).all() else "other randoms or other weights"


def warn_recount(difference: str) -> None:
    """Say that R1R2 is not used, and why."""
    _checks.warn(
        f"R1R2 was counted with {difference}, so the randoms' pairs are counted again; "
        "pass the count of these randoms with these settings, or leave R1R2 out"
    )
