"""Grids of sides, the direct method, the jackknife and the drop-in SimulationBox3PCF.

Run as ``scripts/run -m benchmarks.triplets``, on an idle machine. It takes about eight minutes.
"""

from __future__ import annotations

import time
import warnings
from typing import Any

import numpy
from nbodykit.algorithms import SimulationBox3PCF
from nbodykit.source.catalog import ArrayCatalog

from nbodykit_hermes import ResolutionWarning, TopHat, TriSphere3PCF, dropin

from .common import NMESH, halo_case, race, report, rms

RADII = numpy.linspace(10, 100, 10)
CORNER = 260  # the side of the part of the halo case that nbodykit's class gets


def main() -> None:
    warnings.simplefilter("ignore", ResolutionWarning)  # lmax=10 smooths zeta(theta)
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
    times, results = race(jobs, 3)
    report(times)
    mesh, exact = (each.poles for each in list(results.values())[-2:])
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
    times, results = race({"the drop-in": lambda: dropin.SimulationBox3PCF(*arguments)})
    start = time.perf_counter()
    theirs = SimulationBox3PCF(*arguments).poles
    report({**times, "SimulationBox3PCF, run once": time.perf_counter() - start})
    ours = results["the drop-in"].poles
    worst = max(abs(ours[n] - theirs[n]).max() / abs(theirs[n]).max() for n in theirs.variables)
    print(f"{corner.csize} halos; the counts differ by at most {worst:.0e} of the largest")


if __name__ == "__main__":
    main()
