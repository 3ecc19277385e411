"""The memory limits that containers and batch systems set through Linux's control groups."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


class _Version(NamedTuple):
    """Where a version of control groups keeps its numbers."""

    usual_mount: str
    limit: str
    usage: str
    caches: tuple[str, str]
    """The entries of memory.stat that the kernel frees on demand."""


_V1 = _Version(
    "/sys/fs/cgroup/memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
_V2 = _Version("/sys/fs/cgroup", "memory.max", "memory.current", ("active_file", "inactive_file"))


def free_in_cgroups(resident: float, root: Path = Path("/")) -> float:
    """The bytes left under the tightest limit of this process's group and of those around it.

    Args:
        resident: The bytes known to be in use, for a group that does not tell its usage.
        root: The root of the file system.
    """
    free = math.inf
    for version in (_V1, _V2):
        for folder in _folders(version, root):
            # A group without a limit has no such file, or the word "max" in it.
            with suppress(OSError, ValueError):
                limit = int((folder / version.limit).read_text())
                free = min(free, max(limit - _usage(version, folder, resident), 0))
    return free


def _usage(version: _Version, folder: Path, resident: float) -> float:
    try:
        counts = dict(line.split() for line in _lines(folder / "memory.stat"))
        cached = sum(int(counts.get(name, 0)) for name in version.caches)
        return int((folder / version.usage).read_text()) - cached
    except (OSError, ValueError):
        return resident


def _folders(version: _Version, root: Path) -> Iterator[Path]:
    """The folders of the process's group and of its ancestors, as far as they are mounted."""
    group = _own_group(version, root)
    for top, mount in _mounts(version, root) or [("/", version.usual_mount)]:
        # A container may see its own group at the mount point, but under the host's name.
        inner = group.relative_to(top) if group.is_relative_to(top) else Path()
        for path in (inner, *inner.parents):
            yield root / mount.lstrip("/") / path


def _own_group(version: _Version, root: Path) -> Path:
    controller = "memory" if version is _V1 else ""
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, path = line.split(":", 2)
        if controller in controllers.split(","):
            return Path(path)
    return Path("/")


def _mounts(version: _Version, root: Path) -> list[tuple[str, str]]:
    """Pairs of a group and the folder at which it is mounted."""
    mounts = []
    for line in _lines(root / "proc/self/mountinfo"):
        place, _, system = (part.split() for part in line.partition(" - "))
        first = system[0] == "cgroup" and "memory" in system[-1].split(",")
        if first if version is _V1 else system[0] == "cgroup2":
            mounts.append((place[3], place[4]))
    return mounts


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []
