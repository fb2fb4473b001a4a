"""The engines of TriSphere3PCF, its multipoles beside PyHermes's, and SimulationBox3PCF."""

from __future__ import annotations

import sys
from functools import partial
from typing import Any

import numpy
from nbodykit.algorithms import FFTCorr, SimulationBox3PCF
from nbodykit.source.catalog import ArrayCatalog

from nbodykit_hermes import TopHat, TriSphere3PCF, dropin

from .common import BOX, NMESH, halo_case, once, race, report, rms
from .peers.pyhermes import PyHermes

RADII = numpy.linspace(10, 100, 10)
CORNER = 260  # the side of the part of the halo case that nbodykit's class gets


def measure(halos: Any, method: str, r12: Any = 20, r13: Any = 40, **options: Any) -> Any:
    mesh = {"Nmesh": NMESH} if method == "mesh" else {}
    options.update(filter=TopHat(5), spheres=2, method=method, **mesh)
    return TriSphere3PCF(halos, r12, r13, **options)


def engines(halos: Any) -> None:
    jobs = {
        "FFTCorr's xi": partial(FFTCorr, halos, "1d", NMESH, dr=5, rmax=152),
        **{f"Q by {each}": partial(measure, halos, each) for each in ("auto", "mesh", "direct")},
        "Q by mesh, jackknife=64": partial(measure, halos, "mesh", jackknife=64),
    }
    runs = race(jobs, 3)
    for method in ("mesh", "direct"):
        job = partial(measure, halos, method, RADII, RADII, lmax=10)
        runs[f"55 pairs of sides to ell = 10 by {method}, run once"] = once(job)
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


def multipoles(halos: Any) -> None:
    """Those of the halo case's triangle to ell = 4, beside PyHermes's, which is run whole."""
    position = halos["Position"].compute()
    runs = race({each: partial(measure, halos, each, lmax=4) for each in ("auto", "mesh")}, 3)
    values = {name: run.value.poles["zeta"] for name, run in runs.items()}
    with PyHermes(position, BOX, 16) as small:
        small.run("multipoles", lmax=1, method="particle")  # compiles
    with PyHermes(position, BOX, NMESH) as peer:
        runs["PyHermes, run once"] = run = peer.run("multipoles", lmax=4, method="particle")
    values["PyHermes, run once"] = run.value["values"]
    exact = measure(halos, "direct", lmax=4, dtype="f8").poles["zeta"]
    errors = {name: rms(each - exact) / rms(exact) for name, each in values.items()}
    report("zeta_ell to ell = 4", runs, errors)


def drop_in(halos: Any) -> None:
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


def main() -> None:
    halos, parts = halo_case(), {each.__name__: each for each in (engines, multipoles, drop_in)}
    for name in sys.argv[1:] or parts:
        parts[name](halos)


if __name__ == "__main__":
    main()
