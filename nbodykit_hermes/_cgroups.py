"""The Linux control groups through which containers and batch systems limit a process."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path


def control_groups(root: Path, controller: str) -> dict[str, tuple[Path, int]]:
    """The folder and the version, 1 or 2, of this process's groups and of all their ancestors.

    `controller` is "cpu" or "memory", and `root` is that of the file system. Each key names one
    group for all processes of a node, even if their containers give different groups one path.
    """
    groups = {}
    for line in text_of(root / "proc/self/cgroup").splitlines() or ["0::/"]:
        _, controllers, path = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        version = 1 if controllers else 2
        usual = {controllers, controller} if controllers else {""}
        mounts = [("/", f"/sys/fs/cgroup/{name}") for name in usual]
        for top, mount in [*mounts, *_mounts(root, controller, version)]:
            for group in (Path(path), *Path(path).parents):
                if group.is_relative_to(top):
                    folder = root / mount.lstrip("/") / group.relative_to(top)
                    try:
                        status = folder.stat()
                    except OSError:
                        continue
                    groups[f"group {version} {status.st_ino}"] = folder, version
    return groups


def _mounts(root: Path, controller: str, version: int) -> Iterator[tuple[str, str]]:
    """For each mount of a hierarchy, the group at its top and the folder where that appears."""
    for line in text_of(root / "proc/self/mountinfo").splitlines():
        place, _, system = line.partition(" - cgroup2 " if version == 2 else " - cgroup ")
        if system and (version == 2 or controller in system.split()[-1].split(",")):
            top, folder = place.split()[3:5]
            yield top, folder


def text_of(path: Path) -> str:
    """What a file of the system says; nothing if it cannot be read."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
