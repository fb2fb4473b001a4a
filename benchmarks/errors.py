"""The estimated error of the mesh beside the true one, on five kinds of catalog."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy
from Corrfunc.theory import DD
from nbodykit.source.catalog import LogNormalCatalog
from nbodykit.source.mesh import LinearMesh

from nbodykit_hermes import FilteredCorrelation, dropin
from recipes.support.mocks import evolve
from tests import mocks

from .common import linear_power, rms, table

BOX, NMESH = 256.0, 64
STEPS = numpy.arange(73) * BOX / NMESH / 3  # thirds of a cell
WIDTHS = {"1/3": 1, "1": 3, "2": 6, "4": 12}


def catalogs() -> Iterator[tuple[str, Any]]:
    power = linear_power()
    yield "Poisson points", mocks.poisson(60000, BOX, 1)
    halos = LogNormalCatalog(power, 2e-3, BOX, 128, bias=1.4, seed=8)
    yield "Log-normal halos", halos["Position"].compute()
    times = numpy.linspace(0.1, 1, 11)
    yield "N-body matter", evolve(LinearMesh(power, BOX, 64, 1), power.cosmo, times).X
    yield "Compact halos", mocks.thomas(3000, 20, 0.2, BOX, 3)
    yield "Near-lattice", mocks.near_lattice(40, BOX, 2)


def rows(name: str, x: Any) -> Iterator[list[Any]]:
    """For bins from one cell and from four, the errors in Poisson sigma for each width."""
    cat = mocks.catalog(x, BOX)
    within = numpy.append(0, DD(1, 2, STEPS.clip(1e-9), *x.T, boxsize=BOX)["npairs"].cumsum())
    for first in (3, 12):
        row, worst = [name, first // 3], 0.0
        for width in WIDTHS.values():
            steps = numpy.arange(first, len(STEPS), width)
            edges, pairs = STEPS[steps], numpy.diff(within[steps]).astype("f8")
            uniform = len(x) * (len(x) - 1) / BOX**3 * 4 * numpy.pi / 3 * numpy.diff(edges**3)
            noise = numpy.sqrt(2 * numpy.maximum(pairs, uniform)) / uniform
            xi = FilteredCorrelation(cat, Nmesh=NMESH, edges=edges).corr
            errors = xi["corr_mesh_error"], xi["corr"] - (pairs / uniform - 1)
            row.append(" / ".join(f"{float(f'{rms(each / noise):.2g}'):g}" for each in errors))
            counts = dropin.SimulationBox2PCF("1d", cat, edges).D1D2["npairs"]
            worst = max(worst, rms((counts - pairs) / numpy.sqrt(2 * pairs.clip(1))))
        yield [*row, f"{worst:.2f}"]


if __name__ == "__main__":
    heads = ["Estimated / true error", "First edge", *(f"Width {w}" for w in WIDTHS), "Drop-in"]
    table(heads, (row for name, x in catalogs() for row in rows(name, numpy.array(x, "f8") % BOX)))
