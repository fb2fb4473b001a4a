"""Multipole3PCF of the halo case in ten bins, beside FFTCorr and, if asked, Triumvirate."""

from __future__ import annotations

import argparse
from typing import Any

import numpy
from nbodykit.algorithms import FFTCorr
from nbodykit.source.catalog import ArrayCatalog

from nbodykit_hermes import Multipole3PCF, Shell

from .common import BOX, NMESH, Run, halo_case, race, table
from .peers.triumvirate import Triumvirate

BINS = numpy.linspace(5, 105, 11)
ISOTROPIC = [(ell, ell, 0) for ell in range(11)]
ABOUT_Z = [(2, 0, 2), (0, 2, 2), (1, 1, 2), (2, 2, 2), (3, 1, 2), (1, 3, 2), (4, 0, 4)]
TWO_POLES = [(0, 0, 0), (2, 0, 2)]


def speed(rounds: int, with_peer: bool) -> None:
    halos, dense = halo_case(), halo_case(4e-3)

    def measure(source: Any, poles: Any, method: str) -> Any:
        return lambda: Multipole3PCF(source, BINS, poles=poles, method=method)

    jobs = {
        "xi by FFTCorr": lambda: FFTCorr(halos, "1d", NMESH, dr=5, rmax=152),
        "To l = 10, exact": measure(halos, ISOTROPIC, "direct"),
        "The same, with seven poles about z": measure(halos, ISOTROPIC + ABOUT_Z, "direct"),
        "zeta_000 and zeta_202, by auto": measure(halos, TWO_POLES, "auto"),
        "The same, with ten times the objects": measure(dense, TWO_POLES, "auto"),
    }
    runs = race(jobs, rounds)
    if with_peer:
        with Triumvirate(halos["Position"].compute(), BOX, NMESH) as peer:
            name = f"zeta_000 and zeta_202 by Triumvirate at Nmesh {NMESH}, run once"
            runs[name] = peer.run("zeta", edges=BINS, poles=TWO_POLES)

    def row(name: str, run: Run, base: Run | None) -> list[Any]:
        method = run.value.attrs["method"] if isinstance(run.value, Multipole3PCF) else ""
        ratios = run.seconds / fftcorr.seconds, run.seconds / base.seconds if base else ""
        return [name, method, run.seconds, *ratios, round(run.peak / 2**20)]

    fftcorr, exact, _, auto, *_ = runs.values()
    bases = None, None, exact, None, auto, auto
    table(
        ["The binned case", "Method", "Seconds", "Over FFTCorr", "Over the plain case", "Peak MiB"],
        (row(name, run, base) for (name, run), base in zip(runs.items(), bases, strict=False)),
    )


def agreement() -> None:
    """Our values beside Triumvirate's, which are for thin shells and end at the mesh's Nyquist.

    Neither matters for a smooth field: here, rich Gaussian clusters that are stretched along z.
    """
    box, random = 400.0, numpy.random.default_rng(1)
    centers = random.uniform(0, box, (60, 1, 3))
    position = (centers + random.normal(0, [10, 10, 16], (60, 1000, 3))).reshape(-1, 3) % box
    poles = [(0, 0, 0), (1, 1, 0), (2, 2, 0), (2, 0, 2), (1, 1, 2), (2, 2, 2)]
    with Triumvirate(position, box, 64) as peer:
        theirs = peer.run("zeta", edges=numpy.linspace(10, 50, 5), poles=poles).value
    window = Shell(theirs["r"] - 0.5, theirs["r"] + 0.5)
    catalog = ArrayCatalog({"Position": position}, BoxSize=box)
    ours = Multipole3PCF(catalog, window=window, poles=poles, method="direct").poles["zeta"]
    largest, differences = abs(ours).max(axis=(0, 1)), abs(ours - theirs["values"])
    diagonal = numpy.eye(len(ours), dtype=bool)
    worst = (100 * differences[some].max(axis=0) / largest for some in (~diagonal, diagonal))
    table(
        ["Pole", "Largest zeta", "Triumvirate differs by, in % of that", "On the diagonal"],
        zip(poles, largest, *worst, strict=True),
    )


def main() -> None:
    parser = argparse.ArgumentParser("benchmarks.binned", description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="of each of our jobs (default 3)")
    parser.add_argument("--triumvirate", action="store_true", help="time it too; takes minutes")
    parser.add_argument("--values", action="store_true", help="only compare values with it")
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if options.values:
        agreement()
    else:
        speed(options.rounds, options.triumvirate)


if __name__ == "__main__":
    main()
