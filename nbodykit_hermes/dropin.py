"""nbodykit's correlation functions, under their own names and signatures, computed faster.

    from nbodykit.lab import *
    from nbodykit_hermes.dropin import *

Each is a subclass of nbodykit's, and saves the same files. docs/dropin.md lists the differences.
"""

from __future__ import annotations

from typing import Any

import numpy
from nbodykit import algorithms as _nbodykit
from nbodykit.base.catalog import CatalogSource
from nbodykit.base.mesh import MeshSource
from nbodykit.source.mesh import CatalogMesh
from pmesh.pm import Field

from . import _checks
from ._dropin._binned_triplets import triplet_table
from ._dropin._catalogs import counted_catalogs
from ._dropin._counters import BoxCounter, SurveyCounter
from ._dropin._fftcorr import catalog_of, fftcorr_data, last_edge, radial_edges, same_objects
from ._dropin._files import SafeFiles
from ._dropin._pair_counts import keeping_arguments, run_pair_count
from ._dropin._pairs import run_2pcf
from ._dropin._units import distances_of, plain_lengths, taking_units, without_units
from .algorithms._correlation import FilteredCorrelation
from .catalog._byte_order import repaired_mesh
from .catalog._catalog import COLUMNS, Catalog, box_of
from .catalog._columns import require_catalog
from .catalog._plausibility import check_box
from .mesh._daubechies import DaubechiesMesh, require_fields
from .mesh._geometry import checked_cells
from .mesh._pmesh import particle_mesh

__all__ = [
    "FFTCorr",
    "SimulationBox2PCF",
    "SimulationBox3PCF",
    "SimulationBoxPairCount",
    "SurveyData2PCF",
    "SurveyData3PCF",
    "SurveyDataPairCount",
]


class FFTCorr(SafeFiles, _nbodykit.FFTCorr):
    """nbodykit's ``FFTCorr``, with catalogs projected onto Daubechies scaling functions."""

    first: Any
    second: Any

    def __init__(
        self,
        first: Any,
        mode: str,
        Nmesh: Any = None,
        BoxSize: Any = None,
        second: Any = None,
        los: Any = [0, 0, 1],  # noqa: B006
        Nmu: int = 5,
        dr: float | None = None,
        rmin: float = 0.0,
        rmax: float | None = None,
        poles: Any = [],  # noqa: B006
    ) -> None:
        self._meshes = [each for each in (first, second) if isinstance(each, MeshSource | Field)]
        column = {"position": "Position"}
        lengths = {"BoxSize": BoxSize, "dr": dr, "rmin": rmin, "rmax": rmax}
        BoxSize, dr, rmin, rmax = plain_lengths(first, {**column, **lengths}).values()
        first, second = without_units({"first": first, "second": second}, column).values()
        if isinstance(first, CatalogSource):
            # pmesh plans its transforms at once, on the strength of the memory that they will have.
            cells = first.attrs.get("Nmesh") if Nmesh is None else Nmesh
            if cells is not None:
                cells, box = checked_cells(cells), box_of(first, BoxSize)
                require_fields(first.comm, cells, "f4", 2)
                _shared = particle_mesh(first.comm, cells, box)  # for to_mesh, which would leak
        # A catalog with nbodykit's own to_mesh is quicker to read than its mesh's lazy columns.
        self._as_given = [
            each
            for each in (first, second)
            if getattr(getattr(each, "to_mesh", None), "__func__", None) is CatalogSource.to_mesh
        ]
        super().__init__(first, mode, Nmesh, BoxSize, second, los, Nmu, dr, rmin, rmax, poles)
        self._as_given = []  # their columns may be replaced before the next run

    def run(self) -> tuple[Any, Any]:
        attrs = self.attrs
        if attrs["mode"] == "1d":
            attrs["Nmu"] = 1
        if reason := self._unserved():
            if self.comm.rank == 0:
                self.logger.info(
                    "the Daubechies mesh does not serve %s; using FFTCorr's own", reason
                )
            for mesh in {id(each): each for each in (self.first, self.second)}.values():
                if type(mesh) is CatalogMesh and all(mesh is not each for each in self._meshes):
                    check_box(
                        "the catalog", Catalog(self._objects(mesh), COLUMNS), attrs["BoxSize"]
                    )
            auto, self.first = self.first is self.second, repaired_mesh(self.first)
            self.second = self.first if auto else repaired_mesh(self.second)
            return super().run()

        first = self._objects(self.first)
        auto = same_objects(self.first, self.second)
        second = first if auto else self._objects(self.second)
        options = {
            name: attrs[name] for name in ("mode", "Nmesh", "BoxSize", "los", "Nmu", "poles")
        }
        if attrs["rmin"] < 0:
            edges = radial_edges(attrs)
            options["edges"] = numpy.append(0, edges[edges > _checks.ROUNDING * attrs["dr"]])
        else:
            options.update({name: attrs[name] for name in ("dr", "rmin", "rmax")})
        # FFTCorr's separations point from its second source to its first.
        result = FilteredCorrelation(second, second=first, **options)
        counts = {"N1": result.attrs["N2"], "N2": result.attrs["N1"]}
        attrs = {**attrs, **counts, "shotnoise": result.attrs["shotnoise"] if auto else 0}
        bins = [result.corr.edges[dim] for dim in result.corr.dims]
        if attrs["rmin"] < 0:
            bins[0] = edges
        corr, poles = fftcorr_data(result.corr, result.poles, len(bins[0]) - 1)
        return self._make_datasets(bins, poles, corr, [None] * len(bins), attrs)

    def _objects(self, mesh: Any) -> Any:
        """A catalog of what `mesh` would paint; or the mesh itself, if it is projected already."""
        if isinstance(mesh, DaubechiesMesh):
            return mesh
        return mesh.source if any(mesh.source is x for x in self._as_given) else catalog_of(mesh)

    def _unserved(self) -> str | None:
        """What this measurement has that only nbodykit's own algorithm can do."""
        attrs = self.attrs
        if any(not isinstance(each, DaubechiesMesh) for each in self._meshes):
            return "an ordinary mesh"
        if any(
            type(each) not in (CatalogMesh, DaubechiesMesh) for each in (self.first, self.second)
        ):
            return "a catalog with a mesh of its own kind"
        if attrs["dr"] <= 0:
            return "dr=0"
        if (attrs["rmax"] is not None or attrs["rmin"] < 0) and last_edge(attrs) > (
            attrs["BoxSize"].min() / 2
        ):
            return "bins beyond half the box"
        return None


class SimulationBox2PCF(SafeFiles, _nbodykit.SimulationBox2PCF):
    """nbodykit's ``SimulationBox2PCF``. Inner bins are counted; the rest come from a mesh."""

    __init__ = taking_units(_nbodykit.SimulationBox2PCF.__init__)

    def run(self) -> None:
        run_2pcf(self, BoxCounter)


class SurveyData2PCF(SafeFiles, _nbodykit.SurveyData2PCF):
    """nbodykit's ``SurveyData2PCF``. Most pairs with randoms come from a mesh."""

    __init__ = taking_units(_nbodykit.SurveyData2PCF.__init__)

    def run(self) -> None:
        run_2pcf(self, SurveyCounter)


class SimulationBoxPairCount(SafeFiles, _nbodykit.SimulationBoxPairCount):
    """nbodykit's ``SimulationBoxPairCount``. Inner bins are counted; the rest come from a mesh."""

    __init__ = keeping_arguments(_nbodykit.SimulationBoxPairCount.__init__)

    def run(self) -> None:
        run_pair_count(self, BoxCounter)


class SurveyDataPairCount(SafeFiles, _nbodykit.SurveyDataPairCount):
    """nbodykit's ``SurveyDataPairCount``. In the mode ``"1d"``, outer bins come from a mesh."""

    __init__ = keeping_arguments(_nbodykit.SurveyDataPairCount.__init__)

    def run(self) -> None:
        run_pair_count(self, SurveyCounter)


class SimulationBox3PCF(SafeFiles, _nbodykit.SimulationBox3PCF):
    """nbodykit's ``SimulationBox3PCF``: the same raw counts, from compiled sums over neighbors."""

    def __init__(
        self,
        source: Any,
        poles: Any,
        edges: Any,
        BoxSize: Any = None,
        periodic: bool = True,
        weight: str = "Weight",
        position: str = "Position",
    ) -> None:
        lengths = {"position": position, "edges": edges, "BoxSize": BoxSize}
        edges, BoxSize = plain_lengths(source, lengths).values()
        attrs = {"poles": poles, "edges": _checks.edges(edges), "BoxSize": BoxSize}
        attrs.update(periodic=periodic, weight=weight, position=position)
        catalog = counted_catalogs({"source": source}, attrs)["source"].catalog
        BoxSize = box_of(catalog, BoxSize)
        super().__init__(catalog, poles, edges, BoxSize, periodic, weight, position)
        self.source = source

    def run(self, pedantic: bool = False) -> Any:
        if pedantic:
            if self.comm.rank == 0:
                self.logger.info("pedantic=True tests nbodykit's own algorithm; using that")
            return super().run(pedantic)
        attrs = self.attrs
        box = attrs["BoxSize"] if attrs["periodic"] else None
        columns = {role: attrs[role] for role in ("position", "weight")}
        source = without_units({"source": self.source}, attrs)["source"]
        return triplet_table(source, columns, attrs, box)

    @classmethod
    def load(cls, filename: Any, comm: Any = None) -> Any:
        """Read what `save`, or nbodykit's, wrote. Collective on `comm`."""
        return super().load(filename, comm)


class SurveyData3PCF(SafeFiles, _nbodykit.SurveyData3PCF):
    """nbodykit's ``SurveyData3PCF``: the same raw counts, from compiled sums over neighbors."""

    def __init__(
        self,
        source: Any,
        poles: Any,
        edges: Any,
        cosmo: Any,
        domain_factor: int = 4,
        ra: str = "RA",
        dec: str = "DEC",
        redshift: str = "Redshift",
        weight: str = "Weight",
    ) -> None:
        require_catalog(source)
        (edges,) = plain_lengths(source, {"edges": edges, "cosmo": cosmo}).values()
        super().__init__(source, poles, edges, cosmo, domain_factor, ra, dec, redshift, weight)

    def run(self) -> Any:
        attrs = {**self.attrs, "mode": "1d", "cosmo": distances_of(self.attrs["cosmo"])}
        source = counted_catalogs({"source": self.source}, attrs)["source"].cartesian
        return triplet_table(source, {"position": "Position", "weight": "Weight"}, attrs, None)

    @classmethod
    def load(cls, filename: Any, comm: Any = None) -> Any:
        """Read what `save`, or nbodykit's, wrote. Collective on `comm`."""
        return super().load(filename, comm)
