"""Checked copies of the catalogs of nbodykit's counters, in the form that those get right.

They sum weights in the column's own type, in which integers and halo masses overflow. They take
BoxSize only as an array. And Corrfunc turns a catalog by 180 degrees if it holds a negative RA.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import dask.array
import numpy
from nbodykit.source.catalog import ArrayCatalog
from nbodykit.transform import SkyToCartesian, SkyToUnitSphere

from .. import _checks
from .._parallel import summed
from ..catalog import _catalog
from ..catalog._catalog import Catalog, box_of, require_box
from ..catalog._columns import Columns, require_catalog
from ..catalog._plausibility import check_box, check_cover, check_ranks, require_mean_density
from ..windows._base import Array
from ._units import without_units

COUPLES = (("data1", "randoms1"), ("data2", "randoms2"))
# What a coordinate on the sky may be.
SKY = {"ra": (-360, 720), "dec": (-90, 90), "redshift": (0, 1e4)}


class _InMemory(ArrayCatalog):
    """A catalog with in-memory columns, which dask does not hash on each read."""

    @staticmethod
    def make_column(array: Any) -> Any:
        if isinstance(array, dask.array.Array):
            return array
        return dask.array.from_array(array, chunks=-1, name=False)


class Counted:
    """A checked copy of a user's catalog, for pair counts. As in nbodykit, Selection is ignored."""

    def __init__(self, name: str, source: Any, attrs: dict[str, Any], comm: Any, box: Any) -> None:
        sky = ("ra", "dec") if attrs.get("mode") == "angular" else tuple(SKY)
        roles = ("position", "weight") if "position" in attrs else (*sky, "weight")
        with _checks.naming(name):
            data = _whole(Columns(source, {role: attrs[role] for role in roles}), roles)
            if "position" not in data:
                data["position"] = _from_sky(data, attrs, comm)
            #: The copy with the columns Position and Weight, for the mesh.
            self.cartesian = _InMemory(
                {"Position": data["position"], "Weight": data["weight"]}, comm=comm
            )
            self.objects = Catalog(self.cartesian, {"position": "Position", "weight": "Weight"})
            check_ranks(name, self.objects)
        #: The copy with the user's names of columns, for nbodykit.
        self.catalog = _InMemory({attrs[role]: data[role] for role in roles}, comm=comm)
        if source.attrs.get("BoxSize") is not None and box is not None:
            self.catalog.attrs["BoxSize"] = box
        self.position, self.weight = data["position"], data["weight"]
        self._source, self._coordinates = source, [attrs[role] for role in roles[:-1]]

    @cached_property
    def unweighted(self) -> Catalog:
        """The catalog's objects, each with the weight 1."""
        return Catalog(self.cartesian, {"position": "Position"})

    @property
    def single(self) -> bool:
        """Whether the user's coordinates are in less than double precision."""
        return any(self._source[name].dtype.itemsize < 8 for name in self._coordinates)


def counted_catalogs(
    sources: dict[str, Any], attrs: dict[str, Any], filled: bool = True
) -> dict[str, Counted]:
    """A `Counted` copy of each source that is not None, by name. Collective.

    A source that is given under several names is copied once. Without randoms, the objects of a
    periodic box are expected to have `filled` it.
    """
    sources = {name: each for name, each in sources.items() if each is not None}
    (owner, first), box = next(iter(sources.items())), None
    for name, source in sources.items():
        require_catalog(source)
        if source.comm != first.comm:
            raise ValueError(f"{name} and {owner} have different communicators; give them one")
    sources = without_units(sources, attrs)
    first = sources[owner]
    if "position" in attrs:
        box = box_of(first, attrs["BoxSize"])
        given = owner if attrs["BoxSize"] is None else "the argument"
        require_box(sources, box, given, "use one box")
    settings = {key: each for key, each in attrs.items() if key not in ("cosmo", "config")}
    _checks.same_on_ranks(first.comm, {**settings, "BoxSize": box, "show_progress": None})

    made: dict[int, Counted] = {}
    for name, source in sources.items():
        if id(source) not in made:
            made[id(source)] = each = Counted(name, source, attrs, first.comm, box)
            if box is not None and attrs["periodic"]:
                check_box(name, each.objects, box, filled and "randoms1" not in sources)
    return {name: made[id(source)] for name, source in sources.items()}


def check_pairs(counted: dict[str, Counted], attrs: dict[str, Any]) -> None:
    """Refuse catalogs that cannot be normalized, and warn of randoms that miss their data."""
    for name, each in counted.items():
        w = each.weight
        N, W, W2 = summed(each.catalog.comm, numpy.array([numpy.count_nonzero(w), w.sum(), w @ w]))
        with _checks.naming(name):
            require_mean_density(attrs["weight"], W2 / W**2 if W else numpy.inf)
        partner = counted.get(name[:-1] + {"1": "2", "2": "1"}[name[-1]], each)
        if N < 2 and partner is each:
            raise ValueError(
                f"pairs need at least 2 objects of non-zero weight, but {name} has {N:.0f}; "
                "check the file, and the cuts"
            )
    box = box_of(counted["data1"].catalog, attrs["BoxSize"]) if attrs.get("periodic") else None
    for data, randoms in COUPLES:
        if data in counted and randoms in counted:
            check_cover((data, randoms), counted[data].objects, counted[randoms].objects, box)


def _whole(columns: Columns, roles: tuple[str, ...]) -> dict[str, Array]:
    """All of this rank's rows, in double precision."""
    size, chunk = columns.size, _catalog.CHUNK
    data: dict[str, Array] = {
        role: numpy.ones((size, 3) if role == "position" else size) for role in roles
    }
    for start in range(0, columns.comm.allreduce(size, op=max), chunk):
        for role, part in columns.read(rows := slice(start, start + chunk))[0].items():
            data[role][rows] = part
    return data


def _from_sky(data: dict[str, Array], attrs: dict[str, Any], comm: Any) -> Array:
    """Cartesian positions. RA is brought into the range from 0 to 360."""
    roles = [role for role in SKY if role in data]
    for role in roles:
        low, high = SKY[role]
        if count := comm.allreduce(numpy.count_nonzero((data[role] < low) | (data[role] > high))):
            raise ValueError(
                f"column {attrs[role]!r} is outside {low:g} to {high:g} in {count} row(s); drop "
                f"them, or check that {role}= names the right column, with angles in degrees"
            )
    data["ra"] = data["ra"] % 360 % 360
    if "redshift" in data and attrs["cosmo"] is None:
        raise ValueError("distances need a cosmology; pass cosmo=, or use mode='angular'")
    if not len(data["ra"]):
        return numpy.empty((0, 3))
    sky = [_InMemory.make_column(data[role]) for role in roles]
    lazy = SkyToCartesian(*sky, attrs["cosmo"]) if "redshift" in data else SkyToUnitSphere(*sky)
    return numpy.ascontiguousarray(lazy.compute(callbacks=()))
