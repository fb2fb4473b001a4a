"""gaussian_cov beside the scatter of many small mocks, unclustered and log-normal."""

from __future__ import annotations

import argparse
import math
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy
from nbodykit.source.catalog import ArrayCatalog
from scipy import fft

from nbodykit_hermes import FilteredCorrelation, Multipole3PCF

from .common import rms, table

BOX, CELLS, NBAR = 300.0, 48, 2e-4
POLES = [(0, 0, 0), (1, 1, 0), (2, 2, 0), (2, 0, 2)]
#: The bias of each kind of mock; 0 gives Poisson points. In a box, the growth rate is half of it.
BIASES = [0.0, 0.4, 0.7, 1.6]


def power(k: Any) -> Any:
    """A spectrum of the usual shape, smoothed over 8 Mpc/h."""
    return 3e6 * k / (1 + (k / 0.022) ** 2) ** 1.55 * numpy.exp(-((8 * k) ** 2))


@cache
def amplitudes(b1: float, f: float) -> Any:
    """Those of the modes of the Gaussian field whose exponential has the Kaiser spectrum."""
    x = 2 * math.pi * fft.fftfreq(CELLS, BOX / CELLS)
    k = numpy.sqrt(x[:, None, None] ** 2 + x[:, None] ** 2 + x**2).clip(1e-9)
    # Points are spread evenly over their cells, which would smooth the field once more.
    P = (b1 + f * (x / k) ** 2) ** 2 * power(k) * numpy.exp((k * BOX / CELLS) ** 2 / 12)
    xi = fft.ifftn(P).real * (CELLS / BOX) ** 3
    return numpy.sqrt(fft.rfftn(numpy.log1p(xi)).real.clip(0))


def points(random: Any, nbar: float, b1: float = 0, f: float = 0) -> Any:
    modes = fft.rfftn(random.normal(size=(CELLS,) * 3)) * amplitudes(b1, f)
    density = numpy.exp(fft.irfftn(modes)).ravel()
    counts = random.poisson(density * (nbar * BOX**3 / density.sum()))
    cells = numpy.unravel_index(numpy.arange(CELLS**3).repeat(counts), (CELLS,) * 3)
    return (numpy.transpose(cells) + random.random((counts.sum(), 3))) * BOX / CELLS


def observed(random: Any, position: Any) -> Any:
    """A cone from 250 to 520 with a hole, a peaked n(z), and FKP weights."""
    x = position + numpy.array([225, -BOX / 2, -BOX / 2])
    r = numpy.linalg.norm(x, axis=1)
    kept = numpy.exp(-(((r - 380) / 130) ** 2))
    seen = (r > 250) & (r < 520) & (numpy.hypot(x[:, 1], x[:, 2]) < 0.28 * r)
    seen &= (numpy.hypot(x[:, 1] / r - 0.1, x[:, 2] / r) > 0.05) & (random.random(len(r)) < kept)
    return ArrayCatalog({"Position": x[seen], "Weight": 1 / (1 + 2 * kept[seen])})


class Case(NamedTuple):
    measure: Callable[..., Any]
    tables: list[str]
    survey: bool = False


CASES = {
    "xi in bins of one cell": Case(
        lambda cat: FilteredCorrelation(
            cat, "2d", 40, Nmu=3, poles=[0, 2, 4], edges=numpy.arange(22.5, 61, 7.5)
        ),
        ["corr", "poles"],
    ),
    "wp": Case(
        lambda cat: FilteredCorrelation(
            cat, "projected", 40, edges=[10, 15, 22, 33, 50], pimax=40, exact_below=22
        ),
        ["wp"],
    ),
    "zeta, exact": Case(
        lambda cat: Multipole3PCF(cat, [15, 30, 45, 60], poles=POLES, method="direct"), ["poles"]
    ),
    "zeta, mesh": Case(
        lambda cat: Multipole3PCF(cat, [30, 48, 66], poles=POLES[::3], method="mesh"), ["poles"]
    ),
    "xi of a survey": Case(
        lambda cat, randoms: FilteredCorrelation(
            cat, poles=[0, 2], edges=[25, 40, 55, 70], randoms1=randoms, periodic=False
        ),
        ["poles"],
        True,
    ),
    "zeta of a survey": Case(
        lambda cat, randoms: Multipole3PCF(
            cat, [15, 30, 45], lmax=1, randoms=randoms, periodic=False, method="direct"
        ),
        ["poles"],
        True,
    ),
}


def compare(case: Case, b1: float, mocks: int) -> dict[str, tuple[Any, Any]]:
    """For each table, the mocks' sigma over the predicted, and the difference in correlation."""
    random, f = numpy.random.default_rng(1), 0 if case.survey else b1 / 2
    rows: dict[str, list[Any]] = {name: [] for name in case.tables}
    for _ in range(mocks):
        if case.survey:
            data, randoms = points(random, 2 * NBAR, b1), points(random, 6 * NBAR)
            result = case.measure(observed(random, data), observed(random, randoms))
        else:
            position = points(random, NBAR, b1, f)
            result = case.measure(ArrayCatalog({"Position": position}, BoxSize=BOX))
        for name, found in rows.items():
            values = getattr(result, name)
            columns = [c for c in values.variables if c[:4] in ("corr", "zeta") and "err" not in c]
            found.append(numpy.ravel([values[c] for c in columns]))
    outcome = {}
    for name, found in rows.items():
        cov = result.gaussian_cov(power, b1, f, table=name)
        sigma = numpy.sqrt(cov.diagonal())
        difference = numpy.corrcoef(found, rowvar=False) - cov / numpy.outer(sigma, sigma)
        outcome[name] = (
            numpy.std(found, 0, ddof=1) / sigma,
            difference[numpy.triu_indices(len(cov), 1)],
        )
    return outcome


def main() -> None:
    parser = argparse.ArgumentParser("benchmarks.covariance", description=__doc__)
    parser.add_argument("--mocks", type=int, default=500, help="of each kind (default 500)")
    parser.add_argument("--b1", nargs="+", type=float, default=BIASES)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # of noise that passes for a fault, once in so many mocks
    noise = 1 / math.sqrt(options.mocks)
    print(f"By chance, a ratio varies by {noise / 2**0.5:.3f} and a correlation by {noise:.3f}.")
    heads = "mean", "least", "greatest", "Correlation differs: rms", "at most"
    table(
        ["b1", "Statistic", "Table", f"Their sigma over ours: {heads[0]}", *heads[1:]],
        (
            [b1, case, name, ratio.mean(), ratio.min(), ratio.max(), rms(off), abs(off).max()]
            for b1 in options.b1
            for case in options.cases
            for name, (ratio, off) in compare(CASES[case], b1, options.mocks).items()
        ),
    )


if __name__ == "__main__":
    main()
