"""Wedges, the jackknife and the drop-in SimulationBox2PCF, on the halo case."""

from __future__ import annotations

from typing import Any

import numpy
from Corrfunc.theory import wp
from nbodykit.algorithms import SimulationBox2PCF

from nbodykit_hermes import dropin
from nbodykit_hermes._parallel import thread_count

from .common import BOX, EDGES, halo_case, in_memory, race, report, rms, xi

RP, PIMAX = numpy.geomspace(0.1, 30, 16), 40


def galaxies(halos: Any) -> Any:
    """The positions of 400,000 galaxies, of which a quarter are satellites with fingers of God."""
    random = numpy.random.default_rng(1)
    centrals = random.permutation(halos["Position"].compute())[:300_000].astype("f8")
    mass = random.pareto(1.5, len(centrals)).clip(max=300)
    hosts = random.choice(len(centrals), 100_000, p=mass / mass.sum())
    scatter = random.normal(0, [0.15, 0.15, 1.5], (len(hosts), 3)) * mass[hosts, None] ** (1 / 3)
    return numpy.concatenate([centrals, centrals[hosts] + scatter]) % BOX


def projected(position: Any) -> None:
    catalog, (x, y, z) = in_memory(position), position.T.copy()
    jobs = {
        "Corrfunc.theory.wp": lambda: wp(BOX, PIMAX, thread_count(catalog.comm), RP, x, y, z)["wp"],
        "the drop-in": lambda: dropin.SimulationBox2PCF("projected", catalog, RP, pimax=PIMAX),
    }
    runs = race(jobs)
    report("wp of galaxies in halos", runs)
    theirs, ours = (run.value for run in runs.values())
    print(f"\nwp differs by at most {abs(ours.wp['corr'] / theirs - 1).max():.0e} of itself")


def main() -> None:
    halos = halo_case()
    wedges = {"mode": "2d", "Nmu": 10, "poles": [0, 2, 4]}
    jobs = {
        "xi": lambda: xi(halos),
        "30 x 10 wedges and 3 multipoles": lambda: xi(halos, **wedges),
        "the same, for a tilted los": lambda: xi(halos, los=(0.48, 0.6, 0.64), **wedges),
        "exact_below='auto'": lambda: xi(halos, exact_below="auto"),
        "jackknife=64": lambda: xi(halos, jackknife=64),
    }
    report("Two points", race(jobs))

    # nbodykit's counter gets the same cores as ours, as Corrfunc's threads.
    edges, threads = numpy.maximum(EDGES, 0.1), thread_count(halos.comm)
    jobs = {
        "the drop-in": lambda: dropin.SimulationBox2PCF("1d", halos, edges),
        "nbodykit's": lambda: SimulationBox2PCF("1d", halos, edges, nthreads=threads),
    }
    runs = race(jobs, 3)
    report("SimulationBox2PCF", runs)
    ours, theirs = (run.value.D1D2["npairs"].astype("f8") for run in runs.values())
    sigmas = (ours - theirs) / numpy.sqrt(2 * theirs)
    print(f"\n{(sigmas == 0).sum()} bins are equal")
    print(f"the rest differ by an rms of {rms(sigmas[sigmas != 0]):.2f} Poisson sigma")
    projected(galaxies(halos))


if __name__ == "__main__":
    main()
