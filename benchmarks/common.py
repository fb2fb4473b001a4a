"""The catalog behind every headline figure, and a fair way to time things on it."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy
from nbodykit.cosmology import Cosmology, LinearPower
from nbodykit.source.catalog import ArrayCatalog, LogNormalCatalog

BOX, NMESH = 1000.0, 256
EDGES = numpy.linspace(0, 150, 31)


def linear_power() -> Any:
    """At z = 0, in the fiducial cosmology of the Quijote simulations."""
    cosmo = Cosmology(h=0.6711, Omega0_b=0.049, Omega0_cdm=0.2685, n_s=0.9624, m_ncdm=[])
    return LinearPower(cosmo.match(sigma8=0.834), 0)


def halo_case() -> Any:
    """About 400,000 log-normal halos, held in memory."""
    mock = LogNormalCatalog(linear_power(), 4e-4, BOX, NMESH, bias=1.4, seed=8)
    return ArrayCatalog({"Position": mock["Position"].compute()}, BoxSize=numpy.full(3, BOX))


def race(jobs: dict[str, Callable[[], Any]], rounds: int = 5) -> tuple[dict[str, float], dict]:
    """Each job's median time and its result. Jobs are warmed up, and then take turns."""
    results = {name: job() for name, job in jobs.items()}
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(each) for name, each in times.items()}, results


def report(times: dict[str, float]) -> None:
    first = next(iter(times))
    for name, seconds in times.items():
        print(f"{name:<36}{seconds:7.2f} s {seconds / times[first]:7.2f} times {first}")


def rms(x: Any) -> float:
    return float(numpy.sqrt(numpy.mean(numpy.square(x))))
