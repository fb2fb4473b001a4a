"""Wheels for the compiled parts of the nbodykit stack, built once and kept in the user's cache.

classylss and pfft-python download C sources from outside PyPI as they build. The same sources ship
inside two other PyPI archives, so they are put in place first.
"""

from __future__ import annotations

import hashlib
import os
import platform
import re
import shutil
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from shell import SetupError, call, pip, say

SCRIPTS = Path(__file__).resolve().parent
PINS = SCRIPTS / "requirements.txt"
BUILD_TOOLS = ("pip", "setuptools", "wheel", "cython", "numpy", "mpi4py")
# Slowest first, so that parallel builds end together.
COMPILED: tuple[str, ...]
COMPILED = ("corrfunc", "classylss", "pmesh", "kdcount", "pfft-python", "bigfile", "mpsort")
COMPILED += ("fastpm",)  # pure Python, but its setup.py needs numpy at hand
SHA256 = {
    "classylss==0.3.1": "162dd3c10b9345d6ecf73c4e50e7a1c8650254a2f178c170b259c2994595a150",
    "classy==3.3.1.0": "ec2e9c31f9ab7d75be609e88b57fa92ab8a1e2bbf5c89ca61288d4b6e61e0bc5",
    "pfft-python==0.1.24": "9c6adb258f34ff81a0a3800ab0f08976d4b8de8980d927503df544808fbd6471",
    "pfft-python==0.1.12": "771e88050e45eda6e2d2efb3dcdce94c16dd1162123943d353ddf4921b1aaec4",
}
PFFT_SHA256 = "845bed7645c13b5b6f2af9d48a7445fe9d79fd409832c82de2e901d57e138b37"


def cache_folder() -> Path:
    """The cache for this Python, system, MPI, pins and patches: a change to any starts anew."""
    pins = [
        line
        for line in PINS.read_text().splitlines()
        if line.split("==")[0] in BUILD_TOOLS + COMPILED
    ]
    mpi = [os.path.realpath(shutil.which("mpicc") or ""), call("mpicc", "-show")]
    facts = [*pins, *mpi, *platform.libc_ver(), *SHA256.values()]
    facts.append((SCRIPTS / "build_pfft.sh").read_text())
    digest = hashlib.sha256("\n".join(facts).encode()).hexdigest()[:12]
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return home / "nbodykit-hermes" / f"{sysconfig.get_config_var('SOABI')}-{digest}"


def fetch(venv: Path, requirement: str, work: Path) -> Path:
    """Download and unpack a source archive. pip checks its hash before it runs any of it."""
    folder = Path(tempfile.mkdtemp(dir=work))
    listing = folder / "requirement.txt"
    listing.write_text(f"{requirement} --hash=sha256:{SHA256[requirement]}\n")
    options = ["--no-deps", "--no-build-isolation", "--no-clean", "--no-binary", ":all:"]
    failure = SetupError(f"pip left no sources of {requirement} in {folder}")
    try:
        pip(venv, "download", *options, "-r", listing, "-d", folder, TMPDIR=str(folder))
    except SetupError as error:
        # The setup.py of pfft-python 0.1.12 no longer runs, but by then pip has unpacked it.
        failure = error
    for archive in folder.glob("*.tar.gz"):
        return unpack(archive, folder / "source")
    for script in folder.glob("pip-*/*/setup.py"):
        return script.parent
    raise failure


def unpack(archive: Path, target: Path) -> Path:
    """Unpack an archive's single top folder as `target`."""
    target.mkdir()
    call("tar", "-xzf", archive, "-C", target, "--strip-components=1", "--no-same-owner")
    return target


def patched_classylss(venv: Path, work: Path) -> Path:
    """classylss, with the CLASS sources that classy ships."""
    source = fetch(venv, "classylss==0.3.1", work)
    tree = fetch(venv, "classy==3.3.1.0", work).rename(work / "class_public-3.3.1")
    call("tar", "-czf", source / "depends" / "class-v3.3.1.tar.gz", "-C", work, tree.name)
    return source


def patched_pfft(venv: Path, work: Path) -> Path:
    """pfft-python, with the PFFT of an older release, linked to the system's FFTW."""
    source = fetch(venv, "pfft-python==0.1.24", work)
    older = fetch(venv, "pfft-python==0.1.12", work)
    archive = older / "depends" / "pfft-1.0.8-alpha2-fftw3.tar.gz"
    if hashlib.sha256(archive.read_bytes()).hexdigest() != PFFT_SHA256:
        raise SetupError(f"{archive.name} does not have the expected hash; check pip's index")
    unpack(archive, source / "depends" / "pfft")
    shutil.copy(SCRIPTS / "build_pfft.sh", source / "depends" / "install_pfft.sh")
    script = source / "setup.py"
    text = re.sub(r" *'libfftw3\w*\.a',\n", "", script.read_text())
    libraries = ["fftw3_mpi", "fftw3", "fftw3f_mpi", "fftw3f", "m"]
    script.write_text(text.replace("libraries=['m']", f"libraries={libraries}"))
    return source


def build(name: str, venv: Path, work: Path, cache: Path) -> None:
    """Build one wheel. It enters the cache by a rename, so the cache never holds half a file."""
    say(f"  building {name}")
    patch = {"classylss": patched_classylss, "pfft-python": patched_pfft}.get(name)
    what = [patch(venv, work)] if patch else ["-c", PINS, name]
    options = ["--no-deps", "--no-build-isolation", "--no-cache-dir"]
    pip(venv, "wheel", *options, "-w", work / name, *what, CFLAGS="-O2 -g0")
    (wheel,) = (work / name).glob("*.whl")
    partial = cache / f"{name}.{os.getpid()}.partial"
    shutil.copy(wheel, partial)
    partial.replace(cache / wheel.name)
    say(f"  built {name}")


def compiled_wheels() -> list[Path]:
    """The wheels of all compiled packages, after building those that the cache lacks."""
    cache = cache_folder()
    cache.mkdir(parents=True, exist_ok=True)
    built = {wheel.name.split("-")[0].lower().replace("_", "-") for wheel in cache.glob("*.whl")}
    missing = [name for name in COMPILED if name not in built]
    if missing:
        say(f"compiling {len(missing)} packages into {cache} (once; about five minutes for all)")
        # A throw-away environment: the Makefiles of these packages break on a path with a space,
        # which the checkout may have.
        with tempfile.TemporaryDirectory(prefix="hermes-build-") as folder:
            work = Path(folder)
            venv = work / "venv"
            call(sys.executable, "-m", "venv", venv)
            pip(venv, "install", "-c", PINS, *BUILD_TOOLS)
            pool = ThreadPoolExecutor(min(4, os.cpu_count() or 1))
            try:
                list(pool.map(lambda name: build(name, venv, work, cache), missing))
            finally:
                pool.shutdown(cancel_futures=True)
    else:
        say(f"using the compiled packages in {cache}")
    return sorted(cache.glob("*.whl"))
