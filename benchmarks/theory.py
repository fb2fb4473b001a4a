"""The cost of predictions beside one FFTCorr of the halo case, with P(k) tabulated."""

from __future__ import annotations

import itertools
import timeit

import numpy
from nbodykit.algorithms import FFTCorr
from scipy.interpolate import CubicSpline

from nbodykit_hermes import FilteredCorrelation, Multipole3PCF, TopHat, TriSphere3PCF, theory

from .binned import ABOUT_Z, BINS, ISOTROPIC
from .common import EDGES, NMESH, halo_case, linear_power, race, report


def main() -> None:
    halos, k = halo_case(), numpy.geomspace(1e-4, 100, 2000)
    table = linear_power()(k)
    xi = FilteredCorrelation(halos, "1d", NMESH, edges=EDGES)
    q = TriSphere3PCF(halos, 20, 40, filter=TopHat(5), spheres=2, Nmesh=NMESH)
    zeta = Multipole3PCF(halos[:1000], BINS, poles=ISOTROPIC[:3] + ABOUT_Z[:4], method="direct")
    fixed, scales = CubicSpline(k, table), itertools.count(1.0, 1e-3)

    # Each call gets a new spline, as in a fit that varies the cosmology.
    runs = race(
        {
            "FFTCorr": lambda: FFTCorr(halos, "1d", NMESH, dr=5, rmax=152),
            "theory.correlation": lambda: theory.correlation(CubicSpline(k, table), xi.window),
            "xi.predict": lambda: xi.predict(CubicSpline(k, table)),
            "theory.three_point, three spheres": lambda: theory.three_point(
                CubicSpline(k, table), 20, 40, filter=TopHat(5)
            ),
            "q.predict, two spheres": lambda: q.predict(CubicSpline(k, table)),
            "zeta.predict, ten bins and seven poles": lambda: zeta.predict(
                CubicSpline(k, next(scales) * table), f=0.7
            ),
        }
    )
    report("Predictions", runs)
    window, poles = zeta.window, zeta.attrs["poles"]
    for name, job in {
        "zeta.predict": lambda: zeta.predict(fixed, next(scales), 0.3, -0.5, 0.7),
        "three_point_poles": lambda: theory.three_point_poles(fixed, window, poles, next(scales)),
    }.items():
        job()
        print(f"{name} with new bias values: {timeit.timeit(job, number=1000):.2g} ms")


if __name__ == "__main__":
    main()
