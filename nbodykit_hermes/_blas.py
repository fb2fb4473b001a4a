"""Keeping BLAS to one thread while ours run, and leaving it as it was afterwards."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _in_new_thread(function: Callable[[], Any]) -> Any:
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


class _ProcessLimit:
    """The limit on those libraries, such as OpenBLAS, that have one setting for the whole process.

    The first measurement to begin sets it, and the last to end lifts it. Both are done in a thread
    of their own, so that they leave alone the libraries that have a setting for each thread.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: list[int] = []  # the thread of each measurement that is under way
        self._limiter: Any = None

    def acquire(self) -> None:
        with self._lock:
            if self._limiter is None:
                self._limiter = _in_new_thread(lambda: _libraries().limit(limits=1))
            self._holders.append(threading.get_ident())

    def release(self) -> None:
        with self._lock:
            self._holders.remove(threading.get_ident())
            self._lift_if_idle()

    def after_fork(self) -> None:
        """Forget the other threads, which do not exist in a child process."""
        self._lock = threading.Lock()
        self._holders = [each for each in self._holders if each == threading.get_ident()]
        self._lift_if_idle()

    def _lift_if_idle(self) -> None:
        if self._limiter is not None and not self._holders:
            limiter, self._limiter = self._limiter, None
            _in_new_thread(limiter.restore_original_limits)


_process_limit = _ProcessLimit()
os.register_at_fork(after_in_child=_process_limit.after_fork)


@contextmanager
def serial_blas() -> Iterator[None]:
    """A context in which BLAS starts no threads, since ours already fill this rank's cores."""
    _process_limit.acquire()
    try:
        with _libraries().limit(limits=1):  # for those with a setting for each thread
            yield
    finally:
        _process_limit.release()
