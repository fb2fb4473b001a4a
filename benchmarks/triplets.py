"""Grids of sides, the direct method, the jackknife and the drop-in SimulationBox3PCF."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy
from nbodykit.algorithms import SimulationBox3PCF
from nbodykit.source.catalog import ArrayCatalog

from nbodykit_hermes import TopHat, TriSphere3PCF, dropin

from .common import NMESH, halo_case, once, race, report, rms

RADII = numpy.linspace(10, 100, 10)
CORNER = 260  # the side of the part of the halo case that nbodykit's class gets


def main() -> None:
    halos = halo_case()

    def measure(r12: Any = 20, r13: Any = 40, **options: Any) -> TriSphere3PCF:
        mesh = {} if "method" in options else {"Nmesh": NMESH}
        return TriSphere3PCF(halos, r12, r13, filter=TopHat(5), spheres=2, **mesh, **options)

    jobs = {
        "Q": measure,
        "Q, jackknife=64": lambda: measure(jackknife=64),
        "Q, direct": lambda: measure(method="direct"),
        "55 pairs of sides to ell = 10": lambda: measure(RADII, RADII, lmax=10),
        "the same, direct": lambda: measure(RADII, RADII, lmax=10, method="direct"),
    }
    runs = race(jobs, 3)
    report("Three points", runs)
    mesh, exact = (run.value.poles for run in list(runs.values())[-2:])
    weight = (mesh["r12"] * mesh["r13"]) ** 2
    for name, some in (
        ("unequal", mesh["r12"] < mesh["r13"]),
        ("equal", mesh["r12"] == mesh["r13"]),
    ):
        error, size = (
            rms((weight * x)[some]) for x in (mesh["zeta"] - exact["zeta"], exact["zeta"])
        )
        print(
            f"{name} sides: the rms error of (r12 r13)^2 zeta_ell is {error / size:.2f} of its rms"
        )

    position = halos["Position"].compute()
    inside = position[position.max(axis=1) < CORNER]
    corner = ArrayCatalog({"Position": inside}, BoxSize=numpy.full(3, CORNER))
    arguments = corner, list(range(11)), numpy.linspace(0, 100, 11)
    quick = partial(dropin.SimulationBox3PCF, *arguments)
    quick()
    # The machine's speed drifts, so ours is timed both before and after the one run of nbodykit's.
    before = [once(quick) for _ in range(15)]
    slow = once(partial(SimulationBox3PCF, *arguments))
    turns = sorted([*before, *(once(quick) for _ in range(16))], key=lambda run: run.seconds)
    runs = {"the drop-in": turns[len(turns) // 2], "nbodykit's, run once": slow}
    report("SimulationBox3PCF", runs)
    ours, theirs = (run.value.poles for run in runs.values())
    worst = max(abs(ours[n] - theirs[n]).max() / abs(theirs[n]).max() for n in theirs.variables)
    print(f"{corner.csize} halos; the counts differ by at most {worst:.0e} of the largest")


if __name__ == "__main__":
    main()
