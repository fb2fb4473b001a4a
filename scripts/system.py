"""The compilers and C libraries that the nbodykit stack is built on."""

from __future__ import annotations

import importlib.util
import os
import shutil
import subprocess
import sysconfig
from pathlib import Path

from shell import SetupError, call, say

ELSEWHERE = """\
Install them with your system's package manager, then run this again:
  Debian, Ubuntu:  apt-get install {apt}
  Fedora, RHEL:    dnf install gcc gcc-c++ make python3-devel openmpi-devel gsl-devel \\
                       fftw-devel fftw-openmpi-devel && module load mpi
  macOS:           brew install open-mpi gsl fftw
  a cluster:       load its modules for MPI, GSL and FFTW (with MPI, in both precisions)
  without root:    conda env create -f environment.yml && conda activate hermes"""


def links(header: str, *libraries: str) -> bool:
    """Whether a program that includes `header` links to `libraries`."""
    compiler = shutil.which("mpicc") or shutil.which("cc")
    if compiler is None:
        return False
    command = [compiler, "-x", "c", "-", "-o", os.devnull, *(f"-l{name}" for name in libraries)]
    program = f"#include <{header}>\nint main(void) {{ return 0; }}\n"
    return subprocess.run(command, input=program, text=True, capture_output=True).returncode == 0


def allow_mpich() -> None:
    """Let the builds that follow compile against MPICH, whose communicators are integers.

    pfft-python marks an unused communicator with NULL, as if it were a pointer. That gives 0, which
    serves as well, but GCC 14 and later refuse the conversion.
    """
    os.environ["CPPFLAGS"] = f"{os.environ.get('CPPFLAGS', '')} -Wno-error=int-conversion".strip()


def missing_packages() -> list[str]:
    """Debian's names for what is absent. Probing, not asking dpkg, lets cluster modules count."""
    python = f"python{sysconfig.get_python_version()}"
    present = {
        "build-essential": all(shutil.which(tool) for tool in ("gcc", "g++", "make")),
        "openmpi-bin": bool(shutil.which("mpiexec") or shutil.which("srun")),
        "libopenmpi-dev": bool(shutil.which("mpicc")) and links("mpi.h"),
        "libgsl-dev": bool(shutil.which("gsl-config")),
        "libfftw3-dev": links("fftw3.h", "fftw3", "fftw3f"),
        "libfftw3-mpi-dev": links("fftw3-mpi.h", "fftw3_mpi", "fftw3f_mpi", "fftw3", "fftw3f"),
        f"{python}-dev": Path(sysconfig.get_path("include"), "Python.h").exists(),
        f"{python}-venv": importlib.util.find_spec("ensurepip") is not None,
    }
    return [name for name, found in present.items() if not found]


def install_missing() -> None:
    """Install what is absent with apt, or say what to install where there is no apt."""
    missing = missing_packages()
    if not missing:
        return
    names = " ".join(missing)
    advice = f"system packages are missing: {names}\n{ELSEWHERE.format(apt=names)}"
    sudo = [] if os.geteuid() == 0 else ["sudo"]
    if not all(shutil.which(tool) for tool in ["apt-get", *sudo]):
        raise SetupError(advice)

    say(f"installing system packages{' with sudo' if sudo else ''}: {names}")
    if sudo:
        say("if you have no root, press Ctrl-C and use environment.yml, as docs/install.md says")
    as_root = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive"]
    try:
        call(*as_root, "dpkg", "--configure", "--pending")  # finishes an interrupted install
        call(*as_root, "apt-get", "update")
        call(*as_root, "apt-get", "install", "--yes", "--no-install-recommends", *missing)
    except SetupError as error:
        raise SetupError(f"{error}\n{advice}") from None
    if still := missing_packages():
        raise SetupError(
            f"apt has installed {' '.join(still)}, but the compiler cannot use them. "
            "Check that `which mpicc` names the system's MPI, not that of conda, say."
        )
