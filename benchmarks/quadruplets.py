"""The four-point multipoles of the halo case, against nbodykit's two-point function."""

from __future__ import annotations

from functools import partial

import numpy
from nbodykit.algorithms import FFTCorr

from nbodykit_hermes import Multipole4PCF

from .common import NMESH, halo_case, race, report, rms

EDGES = numpy.linspace(5, 105, 11)


def main() -> None:
    halos = halo_case()
    measure = partial(Multipole4PCF, halos, EDGES)
    odd = [(a, b, c) for a, b, c in numpy.ndindex(5, 5, 5) if (a + b + c) % 2]
    odd = [pole for pole in odd if 2 * max(pole) <= sum(pole)]
    jobs = {
        "FFTCorr's xi": partial(FFTCorr, halos, "1d", NMESH, dr=5, rmax=152),
        "all 65 poles to l = 4": partial(measure, 4, odd=True),
        f"the {len(odd)} odd ones": partial(measure, poles=odd),
    }
    runs = race(jobs, 3)
    report("Four points in 120 triples of bins", runs)

    # The odd poles of this mock are noise alone, and so give the scatter of zeta in each triple.
    table = runs["all 65 poles to l = 4"].value.poles
    is_odd = (table["l1"] + table["l2"] + table["l3"])[0] % 2 == 1
    scatter = numpy.sqrt(numpy.mean(table["zeta"][:, is_odd] ** 2, axis=1, keepdims=True))
    moves = (measure(4, odd=True, seed=1).poles["zeta"] - table["zeta"]) / numpy.sqrt(2)
    true, reported = (rms(x[:, ~is_odd] / scatter) for x in (moves, table["zeta_sampling_error"]))
    print(f"Seeds move the even poles by {true:.2f} of that scatter; {reported:.2f} is reported")


if __name__ == "__main__":
    main()
