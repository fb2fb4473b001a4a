"""What ranks and threads share: errors, cores and the terminal."""

from __future__ import annotations

import pickle
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy
from mpi4py import MPI
from numpy.typing import NDArray
from tqdm import tqdm

from ._blas import serial_blas as serial_blas
from ._cores import thread_count as thread_count

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

RUNS = 8  # runs of planes for each thread, so that a slow core holds up no other
SLAB = 1 << 18  # the most cells in a slab of several planes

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
    """``comm.Split``, freed afterwards. A lone rank, which sends nothing, needs no new one."""
    if comm.size == 1 and color != MPI.UNDEFINED:
        yield comm
        return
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
    """Raise CancelledError in a worker thread whose results are no longer wanted.

    Long loops call this, since Ctrl-C reaches only the main thread.
    """
    if hasattr(_worker, "stop") and _worker.stop.is_set():
        raise CancelledError


def each_plane(function: Callable[[int], object], planes: int, threads: int) -> None:
    """Call `function` with each index below `planes`, in runs that idle threads take."""

    def run(indices: NDArray[numpy.intp]) -> None:
        for index in indices:
            function(index)

    list(threaded(run, numpy.array_split(numpy.arange(planes), RUNS * threads), threads))


def each_slab(function: Callable[[slice], object], planes: int, size: int, threads: int) -> None:
    """Call `function` with slices that cover so many `planes`, of `size` cells each.

    Unlike `each_plane`, it suits work in which one plane is too quick to repay taking the GIL.
    """
    step = max(1, min(SLAB // max(size, 1), planes // threads))
    starts = range(0, planes, step)
    each_plane(lambda n: function(slice(starts[n], starts[n] + step)), len(starts), threads)


def progress_bar(comm: MPI.Comm, show: bool, label: str, total: float) -> Any:
    """A tqdm bar that only rank 0 draws, and only if asked to."""
    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    return tqdm(desc=label, total=total, disable=not show or comm.Get_rank() > 0, bar_format=layout)
