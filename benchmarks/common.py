"""The catalogs behind the figures, and a fair way to measure time and memory on them."""

from __future__ import annotations

import ctypes
import gc
import itertools
import statistics
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy
from nbodykit.cosmology import Cosmology, LinearPower
from nbodykit.source.catalog import ArrayCatalog, LogNormalCatalog

from nbodykit_hermes import FilteredCorrelation, ResolutionWarning, TopHat, TriSphere3PCF

BOX, NMESH = 1000.0, 256
EDGES = numpy.linspace(0, 150, 31)
RESOLVED = EDGES[:-1] >= 4 * BOX / NMESH

warnings.simplefilter("ignore", ResolutionWarning)  # the first bins lie inside three cells


def linear_power() -> Any:
    """At z = 0, in the fiducial cosmology of the Quijote simulations."""
    cosmo = Cosmology(h=0.6711, Omega0_b=0.049, Omega0_cdm=0.2685, n_s=0.9624, m_ncdm=[])
    return LinearPower(cosmo.match(sigma8=0.834), 0)


def in_memory(position: Any, comm: Any = None) -> Any:
    return ArrayCatalog({"Position": position}, BoxSize=numpy.full(3, BOX), comm=comm)


def halo_case(nbar: float = 4e-4) -> Any:
    """About 400,000 log-normal halos, held in memory."""
    mock = LogNormalCatalog(linear_power(), nbar, BOX, NMESH, bias=1.4, seed=8)
    return in_memory(mock["Position"].compute())


def xi(source: Any, Nmesh: int = NMESH, mode: str = "1d", **options: Any) -> FilteredCorrelation:
    return FilteredCorrelation(source, mode, Nmesh, edges=EDGES, **options)


def Q(source: Any, Nmesh: int | None = NMESH, spheres: int = 2, **options: Any) -> TriSphere3PCF:
    return TriSphere3PCF(source, 20, 40, filter=TopHat(5), spheres=spheres, Nmesh=Nmesh, **options)


class Run(NamedTuple):
    seconds: float
    peak: float  # the most resident bytes, beyond those held before
    value: Any


def resident(field: str = "VmRSS") -> int:
    """This process's memory in bytes, as Linux reports it."""
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def settled() -> int:
    """The resident bytes, once all that is free is returned. The peak then starts anew."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return resident()


def once(job: Callable[[], Any], comm: Any = None) -> Run:
    """A job that runs in another process measures itself, and returns its own Run.

    The ranks of a `comm` start their clocks together.
    """
    held = settled()
    if comm:
        comm.Barrier()
    start = time.perf_counter()
    value = job()
    seconds = time.perf_counter() - start
    return value if isinstance(value, Run) else Run(seconds, resident("VmHWM") - held, value)


def race(jobs: dict[str, Callable[[], Any]], rounds: int = 5, streak: int = 1) -> dict[str, Run]:
    """Each job's median time and memory. Jobs are warmed up, and take turns of `streak` runs."""
    values = {name: once(job).value for name, job in jobs.items()}
    costs: dict[str, list[tuple[float, float]]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            costs[name] += [once(job)[:2] for _ in range(streak)]
    return {
        name: Run(*map(statistics.median, zip(*costs[name], strict=True)), values[name])
        for name in jobs
    }


def table(heads: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Print in Markdown, with three digits."""
    heads = list(heads)
    print()
    for row in itertools.chain([heads, ["---"] * len(heads)], rows):
        cells = (f"{float(f'{x:.3g}'):g}" if isinstance(x, float) else str(x) for x in row)
        print("|", " | ".join(cells), "|", flush=True)


def report(title: str, runs: dict[str, Run], errors: dict[str, Any] | None = None) -> None:
    """Times as they are and over the first, memory, and any errors."""
    first = next(iter(runs.values())).seconds
    table(
        [title, "Seconds", "Over the first", "Peak MiB", *["rms error"] * bool(errors)],
        (
            [name, run.seconds, run.seconds / first, round(run.peak / 2**20)]
            + ([errors.get(name, "")] if errors else [])
            for name, run in runs.items()
        ),
    )


def rms(x: Any) -> float:
    return float(numpy.sqrt(numpy.mean(numpy.square(x))))
