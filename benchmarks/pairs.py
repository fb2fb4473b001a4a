"""Wedges, the jackknife and the drop-in SimulationBox2PCF, on the halo case.

Run as ``scripts/run -m benchmarks.pairs``, on an idle machine. nbodykit's counter gets the same
cores as ours, as Corrfunc's threads.
"""

from __future__ import annotations

import warnings

import numpy
from nbodykit.algorithms import SimulationBox2PCF

from nbodykit_hermes import FilteredCorrelation, ResolutionWarning, dropin
from nbodykit_hermes._parallel import thread_count

from .common import EDGES, NMESH, halo_case, race, report, rms


def main() -> None:
    warnings.simplefilter("ignore", ResolutionWarning)  # the first bins lie inside three cells
    halos = halo_case()

    def measure(mode: str = "1d", **options: object) -> FilteredCorrelation:
        return FilteredCorrelation(halos, mode, NMESH, edges=EDGES, **options)

    wedges = {"Nmu": 10, "poles": [0, 2, 4]}
    jobs = {
        "xi": measure,
        "30 x 10 wedges and 3 multipoles": lambda: measure("2d", **wedges),
        "the same, for a tilted los": lambda: measure("2d", los=(0.48, 0.6, 0.64), **wedges),
    }
    report(race(jobs, 9)[0])
    jobs = {
        "xi": measure,
        "exact_below='auto'": lambda: measure(exact_below="auto"),
        "jackknife=64": lambda: measure(jackknife=64),
    }
    report(race(jobs, 3)[0])

    edges, threads = numpy.maximum(EDGES, 0.1), thread_count(halos.comm)
    times, results = race(
        {
            "the drop-in": lambda: dropin.SimulationBox2PCF("1d", halos, edges),
            "SimulationBox2PCF": lambda: SimulationBox2PCF("1d", halos, edges, nthreads=threads),
        },
        rounds=3,
    )
    report(times)
    ours, theirs = (each.D1D2["npairs"].astype("f8") for each in results.values())
    sigmas = (ours - theirs) / numpy.sqrt(2 * theirs)
    print(f"{(sigmas == 0).sum()} bins are equal")
    print(f"the rest differ by an rms of {rms(sigmas[sigmas != 0]):.2f} Poisson sigma")


if __name__ == "__main__":
    main()
