"""Progress lines and subprocesses for the set-up scripts."""

from __future__ import annotations

import os
import shlex
import subprocess
import sys
from pathlib import Path


class SetupError(Exception):
    """A failure whose message tells the user what to do."""


def say(message: str) -> None:
    """Report progress on stderr, which leaves stdout to the user's program."""
    print(f"[scripts/run] {message}", file=sys.stderr, flush=True)


def call(*command: str | Path, **env: str) -> str:
    """Run a command with extra environment variables, and show its output only if it fails."""
    words = [str(word) for word in command]
    done = subprocess.run(
        words,
        env={**os.environ, **env},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    if done.returncode:
        tail = "\n".join(done.stdout.splitlines()[-40:])
        raise SetupError(f"this command failed: {shlex.join(words)}\n{tail}")
    return done.stdout


def pip(venv: Path, *arguments: str | Path, **env: str) -> str:
    """Run the pip of a virtual environment, with that environment first on PATH."""
    path = f"{venv / 'bin'}{os.pathsep}{os.environ['PATH']}"
    return call(venv / "bin" / "python", "-m", "pip", *arguments, PATH=path, **env)
