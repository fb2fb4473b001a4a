"""A peer that runs in a process and an environment of its own, since its pins are not ours."""

from __future__ import annotations

import contextlib
import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any, TypeVar

import numpy

from ..common import Run

HERE = Path(__file__).resolve().parent
Entered = TypeVar("Entered", bound="Peer")


def interpreter(name: str, env: dict[str, str]) -> Path:
    """The peer's Python. Its environment is made anew if it is missing or the pins changed."""
    venv, requirements = HERE.parents[1] / f".venv-{name}", HERE / f"{name}-requirements.txt"
    python, stamp, pins = venv / "bin/python", venv / "installed.txt", requirements.read_text()
    if not (python.exists() and stamp.exists() and stamp.read_text() == pins):
        print(f"Installing {name} in {venv.name}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", "--clear", venv], check=True, env=env)
        pip = [python, "-I", "-m", "pip", "install", "--quiet", "--no-deps", "--no-compile"]
        subprocess.run([*pip, "-r", requirements], check=True, env=env)
        stamp.write_text(pins)
    return python


class Peer:
    """One worker that holds the positions. A job's first run may compile; later ones are warm.

    A subclass called Name needs the files ``name-requirements.txt`` and ``name_worker.py``. The
    second defines ``measure(position, BoxSize, Nmesh, job, options)``.
    """

    def __init__(self, position: Any, BoxSize: float, Nmesh: int) -> None:
        name = type(self).__name__.lower()
        env = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMI"))}
        command = [interpreter(name, env), "-I", HERE / "serve.py", HERE / f"{name}_worker.py"]
        wrapped = numpy.mod(position, BoxSize) % BoxSize  # the first can round up to BoxSize
        # Peers print as they are imported, so the replies have a pipe of their own.
        ours, its = os.pipe()
        streams: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "pass_fds": [its]}
        self._worker: Any = subprocess.Popen([*command, str(its)], env=env, **streams)
        os.close(its)
        self._replies = os.fdopen(ours, "rb")
        self._ask((wrapped, float(BoxSize), int(Nmesh)))

    def run(self, job: str, **options: Any) -> Run:
        """Run the worker's function `job`. The time is that from the positions to the values."""
        return Run(*self._ask((job, options)))

    def _ask(self, message: Any) -> Any:
        name = type(self).__name__
        try:
            pickle.dump(message, self._worker.stdin)
            self._worker.stdin.flush()
            reply = pickle.load(self._replies)
        except (EOFError, BrokenPipeError):
            raise RuntimeError(f"{name} exited with status {self._worker.wait()}") from None
        if isinstance(reply, str):
            raise RuntimeError(f"{name} failed:\n{reply}")
        return reply

    def __enter__(self: Entered) -> Entered:
        return self

    def __exit__(self, *exception: object) -> None:
        self._worker.kill()  # it may be an hour from the end of a job
        with contextlib.suppress(BrokenPipeError):
            self._worker.stdin.close()
        self._replies.close()
        self._worker.wait()
