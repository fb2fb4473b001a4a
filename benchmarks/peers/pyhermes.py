"""PyHermes, the paper authors' code, as a peer that runs in an environment of its own."""

from __future__ import annotations

import contextlib
import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy

from ..common import Run

HERE = Path(__file__).resolve().parent
VENV = HERE.parents[1] / ".venv-pyhermes"
REQUIREMENTS = HERE / "pyhermes-requirements.txt"


def interpreter(env: dict[str, str]) -> Path:
    """The peer's Python. Its environment is made anew if it is missing or the pins changed."""
    python, stamp, pins = VENV / "bin/python", VENV / "installed.txt", REQUIREMENTS.read_text()
    if not (python.exists() and stamp.exists() and stamp.read_text() == pins):
        print(f"Installing PyHermes in {VENV.name}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", "--clear", VENV], check=True, env=env)
        pip = [python, "-I", "-m", "pip", "install", "--quiet", "--no-deps", "--no-compile"]
        subprocess.run([*pip, "-r", REQUIREMENTS], check=True, env=env)
        stamp.write_text(pins)
    return python


class PyHermes:
    """One worker that holds the positions. A job's first run compiles; later ones are warm."""

    def __init__(self, position: Any, BoxSize: float, Nmesh: int) -> None:
        if Nmesh < 2 or Nmesh & (Nmesh - 1):
            raise ValueError(f"PyHermes needs a power of two for Nmesh, not {Nmesh}")
        env = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_"))}
        command = [interpreter(env), "-I", HERE / "pyhermes_worker.py"]
        wrapped = numpy.mod(position, BoxSize) % BoxSize  # the first can round up to BoxSize
        # It prints as it is imported, so its replies have a pipe of their own.
        ours, its = os.pipe()
        streams: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "pass_fds": [its]}
        self._worker: Any = subprocess.Popen([*command, str(its)], env=env, **streams)
        os.close(its)
        self._replies = os.fdopen(ours, "rb")
        self._ask((wrapped, float(BoxSize), int(Nmesh)))

    def run(self, job: str, **options: Any) -> Run:
        """Run "xi", "wedges" or "Q", with the options of that function in ``pyhermes_worker``.

        The time is that from the positions to the values. The value is that function's dictionary.
        """
        return Run(*self._ask((job, options)))

    def _ask(self, message: Any) -> Any:
        try:
            pickle.dump(message, self._worker.stdin)
            self._worker.stdin.flush()
            reply = pickle.load(self._replies)
        except (EOFError, BrokenPipeError):
            raise RuntimeError(f"PyHermes exited with status {self._worker.wait()}") from None
        if isinstance(reply, str):
            raise RuntimeError(f"PyHermes failed:\n{reply}")
        return reply

    def __enter__(self) -> PyHermes:
        return self

    def __exit__(self, *exception: object) -> None:
        self._worker.kill()  # it may be an hour from the end of a job
        with contextlib.suppress(BrokenPipeError):
            self._worker.stdin.close()
        self._replies.close()
        self._worker.wait()
