"""How well TriSphere3PCF's method="auto" chooses, from sparse to dense catalogs."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy

from nbodykit_hermes import TopHat, TriSphere3PCF

from .common import BOX, halo_case, in_memory, once, table

OBJECTS, FILTERS = (10**4, 10**5, 10**6, 10**7), (2, 5, 20)


def measure(catalog: Any, radius: float, method: str) -> TriSphere3PCF:
    return TriSphere3PCF(catalog, 20, 40, filter=TopHat(radius), spheres=2, method=method)


def main() -> None:
    warnings.filterwarnings("ignore", "zeta_H is within")  # as it is for the sparse catalogs
    position = halo_case(1.01 * OBJECTS[-1] / BOX**3)["Position"].compute()
    position = numpy.random.default_rng(1).permutation(position)
    for method in ("direct", "mesh"):
        measure(in_memory(position[:200_000]), 10, method)  # compiles
    measure(in_memory(position[:1000]), 10, "direct")

    def rows(radius: float) -> Any:
        direct = 0.0
        measure(in_memory(position[: OBJECTS[0]]), radius, "direct")  # fills this filter's tables
        for count in OBJECTS:
            job = partial(measure, in_memory(position[:count]), radius)
            auto, mesh = (once(partial(job, method)) for method in ("auto", "mesh"))
            bounded = direct > mesh.seconds  # exact sums were slower even with fewer objects
            direct = direct if bounded else once(partial(job, "direct")).seconds
            shown = f"over {direct:.0f}" if bounded else direct
            seconds = auto.seconds, shown, mesh.seconds, auto.seconds / min(direct, mesh.seconds)
            yield radius, count, auto.value.attrs["method"], *seconds

    heads = ["TopHat", "Objects", "Choice", "auto, s", "direct, s", "mesh, s", "Over the better"]
    table(heads, (row for radius in FILTERS for row in rows(radius)))


if __name__ == "__main__":
    main()
