"""A rank's call of Corrfunc, in place of nbodykit's, which fails where a rank has no objects."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy
from nbodykit.algorithms.pair_counters.corrfunc.base import CorrfuncResult

from .._parallel import collectively
from ._aligned import restore_aligned_pairs

ROWS = ("X", "Y", "Z", "RA", "DEC", "CZ", "weights")  # the arguments that end in 1 and in 2


def corrfunc_counts(comm: Any, function: Callable[..., Any], keywords: dict[str, Any]) -> Any:
    """This rank's counts. Collective, so that an error reaches every rank."""
    keywords = dict(keywords)
    empty = not (len(keywords["weights1"]) and len(keywords["weights2"]))
    if empty:  # then two made-up objects give a table of the right shape
        for name in keywords.keys() & {f"{row}{n}" for row in ROWS for n in (1, 2)}:
            keywords[name] = numpy.array([0.01, 0.02]) * keywords["binfile"][-1]
    box = numpy.array(keywords.get("boxsize", numpy.inf))
    if 2 * max(keywords["binfile"][-1], keywords.get("pimax", 0)) >= box.min():
        wider = (box * (1 + 1e-13)).tolist()  # Corrfunc refuses to reach half the box itself
        keywords["boxsize"] = tuple(wider) if box.ndim else wider
    with collectively(comm):
        try:
            # OpenMP's workers live as long as the thread that started them, and a process that is
            # forked from that thread waits for them forever. So a thread of its own makes the call.
            with ThreadPoolExecutor(1) as thread:
                counts = thread.submit(_count, function, keywords).result()
        except RuntimeError as error:
            _restore_signals()
            raise RuntimeError(
                "Corrfunc failed, or was interrupted; it has printed the cause above"
            ) from error
    if empty:
        counts.data[...] = 0
    return counts


def _count(function: Callable[..., Any], keywords: dict[str, Any]) -> Any:
    weights = [keywords[f"weights{n}"] for n in (1, 2)]
    if keywords["weight_type"] == "pair_product" and not any(map(numpy.ptp, weights)):
        # Corrfunc takes a quarter less time without weights.
        unweighted = {**keywords, "weights1": None, "weights2": None, "weight_type": None}
        counts = CorrfuncResult(function(**unweighted))
        counts.data["weightavg"] = weights[0][0] * weights[1][0] * (counts.data["npairs"] > 0)
    else:
        counts = CorrfuncResult(function(**keywords))
    if "nmu_bins" in keywords:
        restore_aligned_pairs(counts.data.reshape(-1, keywords["nmu_bins"]), keywords)
    return counts


def _restore_signals() -> None:
    """Put back Python's signal handlers.

    When Corrfunc ends early it leaves its own in place, and those ignore Ctrl-C.
    """
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if (handler := signal.getsignal(number)) is not None:
                signal.signal(number, handler)
