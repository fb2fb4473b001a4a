"""What do xi(r) and Q(theta) of a mock catalog look like?

Makes log-normal halos, prints both functions with the time that each took, and draws them.
It also runs under mpirun.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy
from matplotlib.figure import Figure
from nbodykit.binned_statistic import BinnedStatistic
from nbodykit.cosmology import LinearPower, Planck15
from nbodykit.source.catalog import LogNormalCatalog

from nbodykit_hermes import FilteredCorrelation, TopHat, TriSphere3PCF


def as_text(table: BinnedStatistic, *columns: str) -> str:
    rows = [[f"{table[name][n]:.4g}" for name in columns] for n in range(table.shape[0])]
    widths = [max(len(name), 10) + 2 for name in columns]
    return "\n".join("".join(map(str.rjust, row, widths)) for row in [columns, *rows])


def draw(xi: BinnedStatistic, q: BinnedStatistic, path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.axhline(0, color="0.8")
    left.plot(xi["r"], xi["r"] ** 2 * xi["corr"], "o-")
    left.set(xlabel="$r$ [Mpc/$h$]", ylabel=r"$r^2 \xi(r)$ [(Mpc/$h$)$^2$]", title="Two points")
    right.errorbar(q["theta"] / numpy.pi, q["Q"], q["Q_sampling_error"], fmt="o-")
    title = "Three points: sides of 20 and 40 Mpc/$h$"
    right.set(xlabel=r"$\theta / \pi$", ylabel=r"$Q(\theta)$", title=title)
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--BoxSize", type=float, default=1000, help="in Mpc/h (default: 1000)")
    parser.add_argument("--Nmesh", type=int, default=256, help="cells a side (default: 256)")
    parser.add_argument("--output", type=Path, default="quickstart.png", help="the figure")
    options = parser.parse_args()
    if not options.output.parent.is_dir():
        parser.error(f"make the folder {options.output.parent} first")

    power = LinearPower(Planck15, redshift=0, transfer="EisensteinHu")
    halos = LogNormalCatalog(power, 4e-4, options.BoxSize, options.Nmesh, bias=1.4, seed=8)

    start = time.perf_counter()
    xi = FilteredCorrelation(halos, "1d", edges=numpy.arange(10, 151, 5))
    middle = time.perf_counter()
    q = TriSphere3PCF(halos, r12=20, r13=40, filter=TopHat(5), spheres=2)
    end = time.perf_counter()

    if halos.comm.rank == 0:
        print(f"{xi.attrs['N']} halos in a box of {options.BoxSize:g} Mpc/h, Nmesh {options.Nmesh}")
        print(f"\nxi(r) took {middle - start:.2f} s")
        print(as_text(xi.corr, "r", "corr"))
        print(f"\nQ(theta) took {end - middle:.2f} s")
        print(as_text(q.corr, "theta", "r23", "zeta", "zeta_H", "Q", "Q_sampling_error"))
        draw(xi.corr, q.corr, options.output)
        print(f"\nWrote {options.output}. The first run's times include compiling the kernels.")


if __name__ == "__main__":
    main()
