"""The loop of a peer's process: it times the jobs of a worker module. ``process.py`` starts it."""

from __future__ import annotations

import gc
import os
import pickle
import sys
import traceback
from importlib import util
from pathlib import Path
from time import perf_counter
from typing import Any


def memory(name: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0])


def timed(worker: Any, *arguments: Any) -> tuple[float, int, Any]:
    """The seconds, the peak memory and the value of one job."""
    Path("/proc/self/clear_refs").write_text("5")  # resets VmHWM
    held, start = memory("VmRSS"), perf_counter()
    value = worker.measure(*arguments)
    return perf_counter() - start, memory("VmHWM") - held, value


def main() -> None:
    spec: Any = util.spec_from_file_location("worker", sys.argv[1])
    spec.loader.exec_module(worker := util.module_from_spec(spec))
    replies = os.fdopen(int(sys.argv[2]), "wb")
    case = pickle.load(sys.stdin.buffer)
    reply: Any = None
    while True:
        gc.collect()  # before replying, so that the caller gets idle cores back
        pickle.dump(reply, replies)
        replies.flush()
        if not sys.stdin.buffer.peek(1):
            return
        try:
            reply = timed(worker, *case, *pickle.load(sys.stdin.buffer))
        except (Exception, SystemExit):
            reply = traceback.format_exc()


if __name__ == "__main__":
    main()
