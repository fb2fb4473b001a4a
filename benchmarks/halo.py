"""xi and Q of the halo case beside nbodykit's FFTCorr, with their errors against exact counts.

Run as ``scripts/run -m benchmarks.halo``, on an idle machine.
"""

from __future__ import annotations

import warnings

from nbodykit.algorithms import FFTCorr

from nbodykit_hermes import FilteredCorrelation, ResolutionWarning, TopHat, TriSphere3PCF
from tests import exact

from .common import BOX, EDGES, NMESH, halo_case, race, rms

RESOLVED = EDGES[:-1] >= 4 * BOX / NMESH


def main() -> None:
    warnings.simplefilter("ignore", ResolutionWarning)  # the first bins lie inside three cells
    halos = halo_case()

    def three_point(spheres: int) -> TriSphere3PCF:
        return TriSphere3PCF(halos, 20, 40, filter=TopHat(5), spheres=spheres, Nmesh=NMESH)

    times, results = race(
        {
            "FFTCorr": lambda: FFTCorr(halos, "1d", NMESH, dr=5, rmax=152),
            "xi": lambda: FilteredCorrelation(halos, "1d", NMESH, edges=EDGES),
            "Q, two spheres": lambda: three_point(2),
            "Q, three spheres": lambda: three_point(3),
        }
    )

    positions, notes = halos["Position"].compute(), {}
    xi, sigma = exact.Points(positions, BOX, EDGES[-1]).xi_binned(EDGES)
    for name in ("FFTCorr", "xi"):
        error = rms(((results[name].corr["corr"].real - xi) / sigma)[RESOLVED])
        notes[name] = f"rms error beyond 4 cells: {error:.2f} Poisson sigma"
    points, sphere = exact.Points(positions, BOX, 70), ("tophat", 5)
    for name, first in (("Q, two spheres", None), ("Q, three spheres", sphere)):
        corr = results[name].corr
        zeta, zeta_H, _ = points.three_point(20, 40, corr["theta"], [first, sphere, sphere], 32, 3)
        error, sampling = rms(corr["Q"] - zeta / zeta_H), rms(corr["Q_sampling_error"])
        notes[name] = f"rms error {error:.4f}; reported sampling error {sampling:.4f}"

    print(f"{len(positions)} halos, Nmesh {NMESH}; medians of 5 warm runs")
    for name, seconds in times.items():
        ratio = seconds / times["FFTCorr"]
        print(f"{name:<18}{seconds:6.2f} s {ratio:7.3f} of FFTCorr's time   {notes[name]}")


if __name__ == "__main__":
    main()
