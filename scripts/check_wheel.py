"""Build the sdist and, from it, the wheel. Install that away from the checkout, and use it.

Run it with a Python that has nbodykit and build: scripts/run scripts/check_wheel.py
"""

from __future__ import annotations

import sys
import sysconfig
import tempfile
import zipfile
from pathlib import Path

from shell import SetupError, call
from wheels import SCRIPTS, unpack

ROOT = SCRIPTS.parent
PACKAGE = "nbodykit_hermes"


def require_whole(wheel: Path, root: Path) -> None:
    """The wheel holds every module of the checkout, the marker of types, and nothing else."""
    wanted = {path.relative_to(root).as_posix() for path in (root / PACKAGE).rglob("*.py")}
    wanted.add(f"{PACKAGE}/py.typed")
    with zipfile.ZipFile(wheel) as archive:
        found = {name for name in archive.namelist() if ".dist-info/" not in name}
    if found != wanted:
        raise SetupError(
            f"{wheel.name} lacks {sorted(wanted - found)} and has {sorted(found - wanted)} to "
            "spare; check setup.cfg and MANIFEST.in"
        )


def borrowing_environment(venv: Path) -> Path:
    """The Python of a new environment that sees this one's packages, but not the checkout.

    An editable install lives in a .pth file, and those of a borrowed folder are not read.
    """
    call(sys.executable, "-m", "venv", "--without-pip", venv)
    (packages,) = venv.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("platlib") + "\n")
    return venv / "bin" / "python"


def small_copy(quickstart: Path, folder: Path) -> Path:
    """A copy of the quickstart, alone in `folder`, that makes a small mock and draws there."""
    text = quickstart.read_text()
    changes = {
        "BoxSize=1000, Nmesh=256": "BoxSize=320, Nmesh=80",
        '"quickstart.png"': repr(str(folder / "quickstart.png")),
    }
    for old, new in changes.items():
        if old not in text:
            raise SetupError(f"{quickstart} no longer has {old}; update small_copy to match")
        text = text.replace(old, new)
    copy = folder / quickstart.name
    copy.write_text(text)
    return copy


def check(work: Path) -> None:
    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", work, ROOT)
    (sdist,), (wheel,) = work.glob("*.tar.gz"), work.glob("*.whl")
    require_whole(wheel, ROOT)

    python = borrowing_environment(work / "venv")
    call(python, "-I", "-m", "pip", "install", "--no-deps", "--ignore-installed", wheel)
    call(python, "-I", "-m", "pip", "check")
    quickstart = unpack(sdist, work / "source") / "recipes" / "quickstart.py"
    call(python, "-I", small_copy(quickstart, work))
    if not (work / "quickstart.png").exists():
        raise SetupError("the quickstart ran, but wrote no figure")
    print(f"{wheel.name}, built from {sdist.name}, installs and runs the quickstart")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="hermes-wheel-") as folder:
        try:
            check(Path(folder))
        except SetupError as error:
            sys.exit(str(error))
