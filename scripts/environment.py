"""Make .venv, unless it is complete and up to date. scripts/run calls this."""

from __future__ import annotations

import fcntl
import hashlib
import os
import shutil
import sys

import system
import wheels
from shell import SetupError, call, pip, say

ROOT = wheels.SCRIPTS.parent
VENV = ROOT / ".venv"
STAMP = VENV / "hermes-stamp"
# The interpreter behind any virtual environment that this script runs in.
BASE_PYTHON = os.path.realpath(sys.executable)


def fingerprint() -> str:
    """A digest of everything that the environment is made from."""
    inputs = ["setup.cfg", "scripts/requirements.txt", "scripts/wheels.py", "scripts/build_pfft.sh"]
    facts = [str(ROOT), sys.version, *((ROOT / name).read_text() for name in inputs)]
    return hashlib.sha256("\n".join(facts).encode()).hexdigest()


def is_current() -> bool:
    """Whether the last set-up ran to its end, from the same inputs."""
    python = VENV / "bin" / "python"
    return python.exists() and STAMP.exists() and STAMP.read_text() == fingerprint()


def make() -> None:
    """Install everything. The stamp comes last, so an interrupted run is started over."""
    system.install_missing()
    system.allow_mpich()
    compiled = wheels.compiled_wheels()

    # After a finished run with this Python, update in place and keep what the user has added.
    same_python = os.path.realpath(VENV / "bin" / "python") == BASE_PYTHON
    if STAMP.exists() and same_python:
        say("updating .venv")
        STAMP.unlink()
    else:
        say("creating .venv")
        shutil.rmtree(VENV, ignore_errors=True)
        call(BASE_PYTHON, "-m", "venv", VENV)

    say("installing the pinned packages")
    pip(VENV, "install", "--no-deps", "--force-reinstall", *compiled)
    pip(VENV, "install", "--no-deps", "-r", wheels.PINS)
    say("installing nbodykit-hermes")
    pip(VENV, "install", "--no-deps", "--no-build-isolation", "--editable", ROOT)
    call(VENV / "bin" / "python", "-c", "import nbodykit.lab")
    STAMP.write_text(fingerprint())
    say("the environment is ready")


def main() -> None:
    if is_current():
        return
    with open(ROOT / ".venv.lock", "w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            say("waiting for another scripts/run to make the environment")
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not is_current():
            make()


if __name__ == "__main__":
    sys.executable = BASE_PYTHON  # .venv, from which this may be running, can be removed below
    try:
        main()
    except SetupError as error:
        say(str(error))
        sys.exit(1)
    except KeyboardInterrupt:
        say("interrupted; run the same command again to go on")
        sys.exit(130)
