"""The cost of predictions beside one FFTCorr of the halo case, with P(k) tabulated."""

from __future__ import annotations

import numpy
from nbodykit.algorithms import FFTCorr
from scipy.interpolate import CubicSpline

from nbodykit_hermes import FilteredCorrelation, TopHat, TriSphere3PCF, theory

from .common import EDGES, NMESH, halo_case, linear_power, race, report


def main() -> None:
    halos, k = halo_case(), numpy.geomspace(1e-4, 100, 2000)
    table = linear_power()(k)
    xi = FilteredCorrelation(halos, "1d", NMESH, edges=EDGES)
    q = TriSphere3PCF(halos, 20, 40, filter=TopHat(5), spheres=2, Nmesh=NMESH)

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
        }
    )
    report("Predictions", runs)


if __name__ == "__main__":
    main()
