"""Wedges, the jackknife and the drop-in SimulationBox2PCF, on the halo case."""

from __future__ import annotations

import numpy
from nbodykit.algorithms import SimulationBox2PCF

from nbodykit_hermes import dropin
from nbodykit_hermes._parallel import thread_count

from .common import EDGES, halo_case, race, report, rms, xi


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


if __name__ == "__main__":
    main()
