"""astropy's quantities and cosmologies, as the plain numbers that nbodykit expects.

Those are degrees on the sky, Mpc/h in a survey, and the unit of the first catalog's positions in
a box.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy
from astropy import units
from astropy.cosmology import Cosmology
from astropy.cosmology import units as cosmic
from nbodykit.base.catalog import CatalogSource
from nbodykit.source.catalog import ArrayCatalog
from scipy.interpolate import CubicSpline

from .._parallel import collectively
from ..windows._base import Array

LENGTHS = ("BoxSize", "edges", "pimax", "dr", "rmin", "rmax")
SKY_UNITS = {"ra": units.deg, "dec": units.deg, "redshift": units.one}
HIGHEST_REDSHIFT = 1e4


class _Distances:
    """The comoving distances of an astropy cosmology, in Mpc/h.

    astropy integrates anew for each redshift, so they come from a spline in log(1 + z).
    """

    def __init__(self, cosmo: Any) -> None:
        x = numpy.linspace(0, numpy.log1p(HIGHEST_REDSHIFT), 1500)
        distance = cosmo.comoving_distance(numpy.expm1(x)).to_value(units.Mpc) * cosmo.h
        self._spline = CubicSpline(x, distance)

    def comoving_distance(self, z: Array) -> Array:
        return numpy.asarray(self._spline(numpy.log1p(z)))


def distances_of(cosmo: Any) -> Any:
    """A cosmology whose ``comoving_distance`` is in Mpc/h, as that of nbodykit's is."""
    if isinstance(cosmo, Cosmology):
        return _Distances(cosmo)
    if cosmo is not None and (
        not hasattr(cosmo, "comoving_distance") or _unit(cosmo.comoving_distance(numpy.ones(1)))
    ):
        raise TypeError(f"cosmo must be a cosmology of nbodykit's or astropy's, not {cosmo!r}")
    return cosmo


def plain_lengths(source: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """The lengths and angles among `settings`, without units. `source` is the first catalog."""
    plain = {name: value for name, value in settings.items() if name in LENGTHS}
    for name, value in plain.items():
        if _unit(value) is None:
            continue
        unit, equivalencies = None, []
        if name == "edges" and settings.get("mode") == "angular":
            unit = units.deg
        elif "position" in settings:
            unit = _column_unit(source, settings["position"])
        elif hasattr(settings["cosmo"], "h"):
            unit = units.Mpc / cosmic.littleh
            equivalencies = cosmic.with_H0(100 * settings["cosmo"].h * units.Unit("km / (s Mpc)"))
        plain[name] = _converted(name, value, unit, equivalencies)
    return plain


def taking_units(constructor: Callable[..., None]) -> Callable[..., None]:
    """One of nbodykit's constructors, with its lengths converted before it can drop their units."""
    signature = inspect.signature(constructor)

    @functools.wraps(constructor)
    def converting(*arguments: Any, **keywords: Any) -> None:
        bound = signature.bind(*arguments, **keywords)
        bound.apply_defaults()
        bound.arguments.update(plain_lengths(bound.arguments["data1"], bound.arguments))
        constructor(*bound.args, **bound.kwargs)

    return converting


def without_units(sources: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """The sources, with a copy in plain numbers for each whose coordinates have units. Collective.

    `settings` names the column of positions, or those of ra, dec and redshift.
    """
    if "position" in settings:
        wanted = {"position": _column_unit(next(iter(sources.values())), settings["position"])}
    else:
        roles = ("ra", "dec") if settings["mode"] == "angular" else SKY_UNITS
        wanted = {role: SKY_UNITS[role] for role in roles}
    made: dict[int, Any] = {}
    for name, source in sources.items():
        if id(source) not in made:
            made[id(source)] = _plain_catalog(name, source, settings, wanted)
    return {name: made[id(source)] for name, source in sources.items()}


def _plain_catalog(name: str, source: Any, settings: dict[str, Any], wanted: dict[str, Any]) -> Any:
    if not isinstance(source, CatalogSource):
        return source
    factors = {}
    for role, unit in wanted.items():
        if (known := _column_unit(source, column := settings[role])) is not None:
            factors[column] = _converted(f"column {column!r} of {name}", 1 * known, unit)
    box = source.attrs.get("BoxSize") if "position" in wanted else None
    if not factors and _unit(box) is None:
        return source
    copy = source.copy()
    for column, factor in factors.items():
        copy[column] = source[column].map_blocks(_scaled, factor, dtype="f8")
    if _unit(box) is not None:
        copy.attrs["BoxSize"] = _converted(f"the BoxSize of {name}", box, wanted["position"])
    elif box is not None:  # a plain number is in the unit of the catalog's own positions
        copy.attrs["BoxSize"] = numpy.multiply(box, factors[settings["position"]])
    return copy


def _scaled(rows: Any, factor: float) -> Array:
    masked = getattr(rows, "mask", False)
    return numpy.where(masked, numpy.nan, numpy.asarray(rows, "f8") * factor)


def _unit(value: Any) -> Any:
    """The unit of a quantity, or of a list of them; None for plain numbers."""
    if isinstance(value, list | tuple):
        return next((unit for each in value if (unit := _unit(each)) is not None), None)
    return getattr(value, "unit", None)


def _column_unit(source: Any, name: Any) -> Any:
    """The unit of a catalog's column, or None. Collective.

    dask's lazy arrays do not show a unit, so a row is computed. Columns read from files have none.
    """
    if not isinstance(source, CatalogSource) or not isinstance(name, str):
        return None
    owner, unit = source, None
    while owner.base is not None:
        owner = owner.base
    with collectively(source.comm):
        if name in owner._overrides:
            if source.size:
                unit = _unit(source.compute(owner._overrides[name][:1], callbacks=()))
        elif isinstance(owner, ArrayCatalog) and name in owner._dtype.names:
            unit = _unit(owner._source[name])
    with units.add_enabled_units(cosmic):  # or else littleh and redshift arrive as unknown units
        return next((each for each in source.comm.allgather(unit) if each is not None), None)


def _converted(name: str, value: Any, unit: Any, equivalencies: Any = ()) -> Any:
    """`value` in `unit`, as plain numbers. None stands for a unit that is not known."""
    if unit is None:
        raise TypeError(
            f"{name} has the unit {_unit(value)}, but the unit of the positions is not known; pass "
            "plain numbers in the unit of the positions, or give the positions a unit too"
        )
    try:
        rules = [*equivalencies, *cosmic.dimensionless_redshift()]
        return units.Quantity(value, dtype="f8").to_value(unit, rules)
    except units.UnitsError:
        raise TypeError(
            f"{name} has the unit {_unit(value)}, which cannot be converted to "
            f"{str(unit) or 'a pure number'}; convert it yourself, and pass plain numbers"
        ) from None
