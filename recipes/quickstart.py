"""What do xi(r) and Q(theta) of a mock catalog look like?

Makes log-normal halos, prints both functions with the time that each took, and draws them.
The first run's times include compiling the kernels.
"""

from __future__ import annotations

import time

import numpy
from nbodykit.cosmology import LinearPower, Planck15
from support.figures import panels, say, write
from support.lognormal import BIAS, halos, parse_flags

from nbodykit_hermes import FilteredCorrelation, TopHat, TriSphere3PCF


def main() -> None:
    options = parse_flags(__doc__, "quickstart.png")
    power = LinearPower(Planck15, redshift=0, transfer="EisensteinHu")
    cat = halos(power, options)

    start = time.perf_counter()
    xi = FilteredCorrelation(cat, "1d", edges=numpy.arange(10, 151, 5))
    middle = time.perf_counter()
    q = TriSphere3PCF(cat, r12=20, r13=40, filter=TopHat(5), spheres=2)
    end = time.perf_counter()

    say(f"{xi.attrs['N']} halos in a box of {options.BoxSize:g} Mpc/h, Nmesh {options.Nmesh}")
    say(f"\nxi(r) took {middle - start:.2f} s")
    say(xi.corr[["r", "corr"]])
    say(f"\nQ(theta) took {end - middle:.2f} s")
    say(q.corr[["theta", "r23", "zeta", "zeta_H", "Q", "Q_sampling_error"]])

    figure, ((left, right),) = panels(1, 2)
    xi.plot(left, {"linear theory": xi.predict(power, b1=BIAS)}).set_title("Two points")
    q.plot(right).set_title("Three points: sides of 20 and 40 Mpc/h")
    write(figure, options.output)


if __name__ == "__main__":
    main()
