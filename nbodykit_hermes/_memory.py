"""How much memory the ranks can still get, so that too large a mesh is refused in time.

Where the system overcommits, taking too much gets the process killed without a message. psutil does
not serve here: it reports the node's memory, and not the limits of control groups.
"""

from __future__ import annotations

import ctypes
import gc
import math
import mmap
import os
import resource
from pathlib import Path
from typing import Any

from ._cgroups import control_groups, text_of
from ._cores import gathered_on_node

ROOT = Path("/")
UNCHECKED = 1 << 26  # bytes a rank that need no check, and that may be freed but not given back
HUGE_PAGE = 1 << 21  # bytes


def release(array: Any) -> None:
    """Give the system the whole pages of a contiguous array that will never be read again."""
    assert array.flags.c_contiguous
    start = -(-array.ctypes.data // HUGE_PAGE) * HUGE_PAGE
    length = (array.ctypes.data + array.nbytes - start) // HUGE_PAGE * HUGE_PAGE
    if length > 0:
        madvise = ctypes.CDLL(None).madvise
        madvise(ctypes.c_void_p(start), ctypes.c_size_t(length), mmap.MADV_DONTNEED)


def require_memory(comm: Any, shared: float, own: float, what: str, cure: str) -> None:
    """Refuse work that needs `shared` bytes over the ranks, and `own` on each. Collective."""
    need = shared / comm.size + own
    if need <= UNCHECKED or need <= room(comm):
        return
    gc.collect()
    if need > (left := room(comm)):
        ranks = f" on each of {comm.size} ranks" if comm.size > 1 else ""
        raise MemoryError(
            f"{what} needs at least {size_of(need)} of memory{ranks}, but only {size_of(left)} "
            f"can be had; {cure}"
        )


def size_of(count: float) -> str:
    """A number of bytes in words.

    >>> size_of(3 << 29)
    '1.5 GiB'
    """
    power = min(max(int(math.log2(max(count, 1)) // 10), 2), 5)
    return f"{count / 1024**power:.4g} {'  MGTP'[power]}iB"


def room(comm: Any) -> float:
    """The most bytes that all ranks can each add to what they hold. Collective.

    What other jobs hold is not counted, since they may let go of it.
    """
    status, pools = _sizes("proc/self/status"), _pools()
    held = max(status.get("RssAnon", 0) + status.get("VmSwap", 0) - UNCHECKED, 0)
    neighbors = gathered_on_node(comm, (held, list(pools)))
    rooms = [math.inf]
    for name, size in pools.items():
        users = [each for each, theirs in neighbors if name in theirs]
        rooms.append((size - sum(users)) / len(users))
    for limit, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (size := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
            rooms.append(size - status.get(used, 0) + UNCHECKED)
    return max(0.0, comm.allreduce(min(rooms), op=min))


def _pools() -> dict[str, float]:
    """The sizes, with any swap, of the node and of each control group that this process is in."""
    system = _sizes("proc/meminfo")
    if "MemTotal" not in system:  # without /proc, swap may grow on demand; allow as much again
        return {"node": 2 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")}
    swap = system.get("SwapTotal", 0)
    pools = {"node": float(system["MemTotal"] + swap)}
    for name, (folder, version) in control_groups(ROOT, "memory").items():
        if version == 1:
            size = _limit(folder / "memory.limit_in_bytes") + swap
            size = min(size, _limit(folder / "memory.memsw.limit_in_bytes"))
        else:
            size = _limit(folder / "memory.max") + min(swap, _limit(folder / "memory.swap.max"))
        if size < pools["node"]:
            pools[name] = size
    return pools


def _limit(path: Path) -> float:
    word = text_of(path).strip()
    return int(word) if word.isdigit() else math.inf


def _sizes(path: str) -> dict[str, int]:
    """In bytes, the entries of a file with lines such as "MemTotal: 1024 kB"."""
    rows = (line.split() for line in text_of(ROOT / path).splitlines() if line.endswith(" kB"))
    return {row[0].rstrip(":"): 1024 * int(row[1]) for row in rows if row[1].isdigit()}
