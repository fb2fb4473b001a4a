"""What ranks and threads share: errors, cores and the terminal."""

from __future__ import annotations

import math
import os
import pickle
import threading
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy
from mpi4py import MPI
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# How launchers tell the number of ranks on this node, which a sub-communicator cannot see.
RANKS_ON_NODE = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE")
THREAD_LIMITS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
RUNS = 8  # for each thread, so that a slow core holds up no other
SLAB = 1 << 18  # cells

_worker = threading.local()


@contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    try:
        yield
    except Exception as error:
        comm.allgather(_portable(error))
        raise
    for rank, other in enumerate(comm.allgather(None)):
        if other is not None:
            raise other from RuntimeError(f"the error below arose on rank {rank}")


def _portable(error: Exception) -> Exception:
    """The error itself if it survives pickling, else its text."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def summed(comm: MPI.Comm, array: NDArray[Any]) -> NDArray[Any]:
    """The sum of an array over the ranks, with the same bits on each."""
    total = numpy.empty(array.shape, array.dtype)
    comm.Reduce(numpy.ascontiguousarray(array), total)
    comm.Bcast(total)
    return total


@contextmanager
def split(comm: MPI.Comm, color: int, key: int) -> Iterator[Any]:
    """``comm.Split``, freed afterwards."""
    part = comm.Split(color, key)
    try:
        yield part
    finally:
        if part:
            part.Free()


def exchange(comm: MPI.Comm, sent: list[NDArray[Any]], received: list[NDArray[Any]]) -> None:
    """Send each rank its block, and fill each of the views `received` from its rank."""
    begin_exchange(comm, sent, received)()


def begin_exchange(
    comm: MPI.Comm, sent: list[NDArray[Any]], received: list[NDArray[Any]]
) -> Callable[[], None]:
    """Start an `exchange`, and return the function that completes it.

    `comm` must not be the user's, whose own messages could be taken for these.
    """
    others = [(comm.rank + step) % comm.size for step in range(1, comm.size)]
    # A contiguous block travels as it is, and any other through a copy.
    outgoing = {rank: numpy.ascontiguousarray(sent[rank]) for rank in others if sent[rank].size}
    incoming = {
        rank: view if view.flags.c_contiguous else numpy.empty(view.shape, view.dtype)
        for rank in others
        if (view := received[rank]).size
    }
    requests = [comm.Irecv(block, rank) for rank, block in incoming.items()]
    requests += [comm.Isend(block, rank) for rank, block in outgoing.items()]
    received[comm.rank][...] = sent[comm.rank]

    def complete() -> None:
        MPI.Request.Waitall(requests)
        outgoing.clear()
        for rank, block in incoming.items():
            if block is not received[rank]:
                received[rank][...] = block

    return complete


def _first_setting(names: Iterable[str]) -> int | None:
    """The leading count in the first of these environment variables that holds one."""
    for name in names:
        word = os.environ.get(name, "").replace("(", ",").split(",")[0].strip()
        if word.isdigit() and int(word) > 0:
            return int(word)
    return None


def _cores_of_node() -> float:
    """The machine's cores, or the container's quota if that is less."""
    cores = os.cpu_count() or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(cores, int(quota) / int(period))
    except (OSError, ValueError):
        return cores


def thread_count(comm: MPI.Comm) -> int:
    """This rank's share of the cores: each core is split among the ranks that may run on it."""
    if hasattr(os, "sched_getaffinity"):
        mine = os.sched_getaffinity(0)
    else:
        mine = set(range(os.cpu_count() or 1))
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    users = Counter(core for cores in node.allgather(mine) for core in cores)
    ranks = max(node.Get_size(), _first_setting(RANKS_ON_NODE) or 1)
    node.Free()
    share = min(math.fsum(1 / users[core] for core in mine), _cores_of_node() / ranks)
    return max(1, int(min(share + 1e-9, _first_setting(THREAD_LIMITS) or math.inf)))


@cache
def _native_pools() -> Any:
    return ThreadpoolController()


def serial_blas() -> Any:
    """A context in which BLAS starts no threads, since ours already fill this rank's cores."""
    return _native_pools().limit(limits=1, user_api="blas")


def threaded(
    function: Callable[[Item], Outcome], items: Iterable[Item], threads: int
) -> Generator[Outcome, None, None]:
    """``map`` on a pool of threads, for functions that spend their time outside the GIL."""
    if threads == 1:
        yield from map(function, items)
        return
    stop = threading.Event()
    pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=(_worker, "stop", stop))
    try:
        yield from pool.map(function, items)
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def checkpoint() -> None:
    """End this thread's work if nobody waits for it: Ctrl-C reaches the main thread alone."""
    if hasattr(_worker, "stop") and _worker.stop.is_set():
        raise CancelledError


def each_plane(function: Callable[[int], object], planes: int, threads: int) -> None:
    """Call `function` with each index below `planes`, in runs that idle threads take."""

    def run(indices: NDArray[numpy.intp]) -> None:
        for index in indices:
            function(index)

    list(threaded(run, numpy.array_split(numpy.arange(planes), RUNS * threads), threads))


def each_slab(function: Callable[[slice], object], planes: int, size: int, threads: int) -> None:
    """The same for runs of planes of `size` cells, if one is too quick to repay taking the GIL."""
    step = max(1, min(SLAB // max(size, 1), planes // threads))
    starts = range(0, planes, step)
    each_plane(lambda n: function(slice(starts[n], starts[n] + step)), len(starts), threads)


def progress_bar(comm: MPI.Comm, show: bool, label: str, total: float) -> Any:
    """A tqdm bar that only rank 0 draws, and only if asked to."""
    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    return tqdm(desc=label, total=total, disable=not show or comm.Get_rank() > 0, bar_format=layout)
