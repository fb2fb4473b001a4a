"""The mesh's error against scale, for each wavelet and window. Lengths are in cells."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy

from nbodykit_hermes import (
    DaubechiesMesh,
    FilteredCorrelation,
    Gaussian,
    GaussianShell,
    Shell,
    ThinShell,
    TopHat,
    TriSphere3PCF,
)
from tests import mocks
from tests.reference import exact

from .common import rms, table

SEEDS = range(4)
DENSITY = 0.1
WIDTHS = 2.0 ** numpy.arange(-3, 5)  # of the clusters
SEPARATIONS = numpy.array([1.0, 2, 3, 4, 6, 8, 12])
SIDES, LMAX, RADII = (5, 10), 16, (0.5, 0.75, 1, 1.5, 2)


def clustered(box: int, seed: int) -> Any:
    """Equal numbers of objects in Gaussian clusters of each width, so xi ~ (r / 1.5)^-1.8."""
    count, parts = DENSITY * box**3 / len(WIDTHS), []
    for n, width in enumerate(WIDTHS):
        members = 30 * width**1.2
        parts.append(mocks.thomas(round(count / members), members, width, box, [seed, n]))
    return numpy.concatenate(parts)


def percent(measured: Any, truth: Any) -> list[str]:
    """The rms over the catalogs, which lie along the first axis."""
    return [f"{100 * rms(each):.2f}" for each in (numpy.divide(measured, truth) - 1).T]


def two_point(box: int = 128) -> None:
    r, positions = SEPARATIONS, [clustered(box, seed) for seed in SEEDS]
    counts = [exact.Points(each, box, r[-1] + 10) for each in positions]
    catalogs = [mocks.catalog(each, box) for each in positions]

    def row(window: Any, wavelet: str = "db2", filter: Any = None, truth: Any = None) -> list[str]:
        measure = partial(FilteredCorrelation, Nmesh=box, window=window, filter=filter)
        measured = [measure(each, wavelet=wavelet).corr["corr"] for each in catalogs]
        return percent(measured, truth or [each.xi(window.profile)[0] for each in counts])

    def filtered(filter: Any) -> list[str]:
        ends = [(type(filter).__name__.lower(), filter.r)] * 2
        return row(ThinShell(r), "db2", filter, [each.xi_filtered(r, *ends) for each in counts])

    heads, usual = [f"r = {each:g}" for each in r], Shell(r - 0.5, r + 0.5)
    xi, sigma = numpy.swapaxes([each.xi(usual.profile) for each in counts], 0, 1)
    table(["", *heads], [["xi", *xi.mean(axis=0)], ["Poisson error, %", *percent(xi + sigma, xi)]])
    table(["xi, rms error in %", *heads], ([f"db{n}", *row(usual, f"db{n}")] for n in range(1, 11)))
    rows = {
        "`Shell`, half a cell wide": row(Shell(r - 0.25, r + 0.25)),
        "`Shell`, two cells wide": row(Shell(r - 1, r + 1)),
        "`GaussianShell(r, 1)`": row(GaussianShell(r, 1)),
        "`ThinShell` with `TopHat(1)`": filtered(TopHat(1)),
        "`ThinShell` with `TopHat(2)`": filtered(TopHat(2)),
        "`ThinShell` with `Gaussian(1)`": filtered(Gaussian(1)),
    }
    table(["xi with db2, rms error in %", *heads], ([name, *each] for name, each in rows.items()))


def three_point(box: int = 64) -> None:
    position, theta = clustered(box, 0), numpy.linspace(0, numpy.pi, 20)
    counts, truth = exact.Points(position, box, sum(SIDES) + 2 * max(RADII)), {}
    for radius in RADII:
        filters = [None, *[("tophat", radius)] * 2]
        zeta, zeta_H, _ = counts.three_point(*SIDES, theta, filters, LMAX)
        truth[radius] = zeta / zeta_H

    def error(mesh: DaubechiesMesh, radius: float) -> str:
        options = {"filter": TopHat(radius), "spheres": 2, "lmax": LMAX, "sampling": 16}
        q = TriSphere3PCF(mesh, *SIDES, theta, **options).corr
        return f"{rms(q['Q'] - truth[radius]):.3f} ({rms(q['Q_sampling_error']):.3f})"

    print(f"\nQ has an rms of {rms(list(truth.values())):.2f}")
    cat = mocks.catalog(position, box)
    meshes = {f"db{n}": DaubechiesMesh(cat, box, wavelet=f"db{n}") for n in range(1, 5)}
    table(
        ["Q, rms error (sampling error)", *(f"R = {radius:g}" for radius in RADII)],
        ([name, *(error(mesh, radius) for radius in RADII)] for name, mesh in meshes.items()),
    )


if __name__ == "__main__":
    two_point()
    three_point()
