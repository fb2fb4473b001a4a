"""Projection and xi of ten million shuffled objects at Nmesh 512, beside nbodykit's own."""

from __future__ import annotations

from typing import Any

import numpy
from nbodykit.algorithms import FFTCorr

from nbodykit_hermes import DaubechiesMesh

from .common import EDGES, halo_case, in_memory, race, report, rms, xi
from .peers import floors
from .peers.counters import corrfunc

NMESH = 512
COUNTED = slice(2, 5)  # the bins from 10 to 25: beyond four cells, and still quick to count


def shuffled() -> Any:
    """The halo case's density field, with 25 times its objects."""
    position = halo_case(1e-2)["Position"].compute()
    return position[numpy.random.default_rng(0).permutation(len(position))]


def main() -> None:
    position = shuffled()
    cat = in_memory(position)
    print(f"\n{len(position)} objects in {position.dtype}, Nmesh {NMESH}")
    jobs: dict[str, Any] = {
        "DaubechiesMesh": lambda: DaubechiesMesh(cat, NMESH).attrs,
        "nbodykit's CIC": lambda: cat.to_mesh(NMESH, dtype="f4").to_real_field().attrs,
    }
    report("Projection", race({**jobs, "floor: a new field": floors.new_field(NMESH)}, 3, 4))

    jobs = {
        "nbodykit-hermes": lambda: xi(cat, NMESH).corr["corr"],
        "FFTCorr": lambda: FFTCorr(cat, "1d", NMESH, dr=5, rmax=152).corr["corr"].real,
    }
    runs = race({**jobs, "floor: two FFTs": floors.transforms(NMESH)}, 3)
    truth, sigma = corrfunc(position, EDGES[COUNTED.start : COUNTED.stop + 1])
    report("xi", runs, {name: rms((runs[name].value[COUNTED] - truth) / sigma) for name in jobs})


if __name__ == "__main__":
    main()
