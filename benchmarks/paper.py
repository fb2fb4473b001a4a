"""The sizes of Yue et al. 2024, each run once. It needs 12 GiB of memory and 3.5 GB of disk."""

from __future__ import annotations

import tempfile
from functools import partial
from typing import Any

from mpi4py import MPI
from nbodykit.batch import TaskManager
from nbodykit.source.catalog import BigFileCatalog

from .common import Q, in_memory, once, resident, rms, settled, table, xi
from .mocks import Clusters

PARTICLES, CATALOGS = 280_000_000, 50
CLUSTERS = 10_000, 15  # their number and width: wide enough to hold the triangles


def particles() -> None:
    """Streamed from a file; a tenth of them shows that memory does not grow with their number."""
    rows = []
    for size in (PARTICLES // 10, PARTICLES):
        mock = Clusters(size, *CLUSTERS, 1, MPI.COMM_WORLD)
        with tempfile.TemporaryDirectory() as folder:
            mock.save(folder, ["Position"])
            cat = BigFileCatalog(folder, header="Header")
            jobs = {
                "xi, Nmesh 1024": partial(xi, cat, 1024),
                "three-sphere Q, Nmesh 512": partial(Q, cat, 512, spheres=3),
            }
            for name, job in jobs.items():
                run, whole = once(job), resident("VmHWM") / 2**30
                corr = run.value.corr
                if "Q" in corr:
                    check = f"sampling error {rms(corr['Q_sampling_error']):.4f}"
                else:
                    ratio = corr["corr"][:3] / mock.expected_xi()[:3]
                    check = f"within {abs(ratio - 1).max():.1%} of the closed form to 15 Mpc/h"
                rows.append([name, f"{size:.1e}", run.seconds, whole, check])
    table(["From a BigFileCatalog", "Particles", "Seconds", "Peak GiB of the process", ""], rows)


def catalogs() -> None:
    def measure(seed: int) -> tuple[float, int, int, int]:
        comm: Any = tasks.comm
        mock = Clusters(400_000, *CLUSTERS, seed, comm)
        # Without callbacks the rows stay out of nbodykit's cache, which would grow to 100 MB.
        halos = in_memory(mock.compute(mock["Position"], callbacks=()), comm)
        seconds, peak = once(lambda: (xi(halos), Q(halos))).seconds, resident("VmHWM")
        return seconds, peak, settled(), MPI.COMM_WORLD.rank

    with TaskManager(cpus_per_task=1, use_all_cpus=True) as tasks:
        costs = tasks.map(measure, range(CATALOGS))
    if MPI.COMM_WORLD.rank == 0:
        rows = [
            [n + 1, rank, seconds, round(peak / 2**20), round(held / 2**20)]
            for n, (seconds, peak, held, rank) in enumerate(costs)
            if n < 3 or n % 10 == 9
        ]
        table(["Catalog", "Rank", "Seconds for xi and Q", "Peak MiB", "MiB held after"], rows)
        print(f"\n{CATALOGS} catalogs took {sum(each[0] for each in costs):.0f} s")


if __name__ == "__main__":
    particles() if MPI.COMM_WORLD.size == 1 else catalogs()
