"""How many cores a rank may use, by its affinity, its control groups and its Slurm allocation.

``dask.system.cpu_count`` does not serve here. It misses the quotas of parent control groups, knows
nothing of Slurm, and gives every rank of a node all the cores.
"""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ._cgroups import control_groups, text_of

ROOT = Path("/")
# How launchers tell the number of ranks on this node, which a sub-communicator cannot see.
RANKS_ON_NODE = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE")
CORES_ON_NODE = ("SLURM_CPUS_ON_NODE", "SLURM_JOB_CPUS_PER_NODE")
CORES_OF_RANK = ("SLURM_CPUS_PER_TASK",)
THREAD_LIMITS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS")


def thread_count(comm: MPI.Comm) -> int:
    """This rank's share of the cores. Collective.

    Each core is split among the ranks that may run on it, and each quota among those under it.
    """
    cores = os.cpu_count() or 1
    mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(cores))
    quotas = {"node": min(cores, _first_setting(CORES_ON_NODE) or cores), **_quotas()}
    neighbors = gathered_on_node(comm, [*mine, *quotas])
    users = Counter(name for names in neighbors for name in names)
    ranks = max(len(neighbors), _first_setting(RANKS_ON_NODE) or 1)
    shares = [math.fsum(1 / users[core] for core in mine)]
    for name, quota in quotas.items():
        # What all visible ranks share is taken to be shared by those outside `comm` too.
        shares.append(quota / (ranks if users[name] == len(neighbors) else users[name]))
    shares += [_first_setting(names) or math.inf for names in (CORES_OF_RANK, THREAD_LIMITS)]
    return max(1, int(min(shares) + 1e-9))


def gathered_on_node(comm: MPI.Comm, item: Any) -> list[Any]:
    """The items of all those ranks of `comm` that run on this node. Collective."""
    if comm.size == 1:
        return [item]
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    try:
        return node.allgather(item)
    finally:
        node.Free()


def _quotas() -> dict[str, float]:
    """The CPU time, in cores, that each limited control group of this process may use."""
    quotas = {}
    for name, (folder, version) in control_groups(ROOT, "cpu").items():
        files = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        words = [word for file in files for word in text_of(folder / file).split()]
        # Without a limit, the quota is "max" or -1.
        if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
            quotas[name] = int(words[0]) / int(words[1])
    return quotas


def _first_setting(names: Iterable[str]) -> int | None:
    """The leading count in the first of these environment variables that holds one."""
    for name in names:
        word = os.environ.get(name, "").replace("(", ",").split(",")[0].strip()
        if word.isdigit() and int(word) > 0:
            return int(word)
    return None
