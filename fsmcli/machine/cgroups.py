"""The limits that Linux control groups, of version 1 or 2, set for a container or a batch job.

A limit on any ancestor of the process's group binds it too. Other systems have none of these files, and so no limits.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

OWN_PROCESS = Path("/proc/self")


class _MemoryFiles(NamedTuple):
    """The names that one version of control groups uses."""

    limits: tuple[str, ...]
    usage: str
    file_cache: tuple[str, ...]
    """The entries of memory.stat that count as usage, although the kernel frees them on demand."""


_MEMORY_FILES = (
    _MemoryFiles(("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
    _MemoryFiles(("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file")),
)


def cpu_quotas(process: Path = OWN_PROCESS) -> list[float]:
    """The CPU time that each limited group may use, as a number of cores."""
    quotas = []
    for group in _groups(process, "cpu"):
        words = _read(group / "cpu.max").split()
        if not words:
            words = [_read(group / "cpu.cfs_quota_us"), _read(group / "cpu.cfs_period_us")]
        with suppress(ValueError, ZeroDivisionError):  # Version 2 writes "max" for no limit, and version 1 writes -1.
            quota, period = map(int, words)
            if quota > 0:
                quotas.append(quota / period)
    return quotas


def free_memory(process: Path = OWN_PROCESS) -> list[int]:
    """For each limit on memory, the bytes that the processes under it have not yet taken."""
    free = []
    for group in _groups(process, "memory"):
        statistics = dict(re.findall(r"(\w+) (\d+)", _read(group / "memory.stat")))
        for files in _MEMORY_FILES:
            usage = _read(group / files.usage)
            limits = [_read(group / name) for name in files.limits]
            # In version 1, this entry also shows the limit of an ancestor that a container hides.
            limits.append(statistics.get("hierarchical_memory_limit", ""))
            in_use = 0
            if usage.isdecimal():
                file_cache = sum(int(statistics.get(name, 0)) for name in files.file_cache)
                in_use = max(0, int(usage) - file_cache)
            free += [max(0, int(limit) - in_use) for limit in limits if limit.isdecimal()]
    return free


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's group and of its visible ancestors, wherever `controller` may be in force."""
    memberships = re.findall(r"^\d+:([^:]*):(.*)$", _read(process / "cgroup"), re.MULTILINE)
    for controllers, group_name in memberships:
        if not controllers:
            mounts = _mounts(process, "cgroup2")
        elif controller in controllers.split(","):
            mounts = _mounts(process, "cgroup", controller)
        else:
            continue
        group = PurePosixPath(group_name)
        for root, mount_point in mounts:
            # A container mounts only its own part of the tree.
            if group.is_relative_to(root) and ".." not in group.parts:
                below_root = group.relative_to(root)
                yield from (mount_point / folder for folder in (below_root, *below_root.parents))


def _mounts(process: Path, file_system: str, option: str | None = None) -> Iterator[tuple[str, Path]]:
    """The group at the root, and the mount point, of each mount of this file system that has this option."""
    pattern = rf"^\S+ \S+ \S+ (\S+) (\S+) .*- {file_system} \S* (\S+)$"
    for root, mount_point, options in re.findall(pattern, _read(process / "mountinfo"), re.MULTILINE):
        if option is None or option in options.split(","):
            yield _unescaped(root), Path(_unescaped(mount_point))


def _unescaped(path: str) -> str:
    """In mountinfo, a space or a backslash is written as a backslash and three octal digits."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _read(path: Path) -> str:
    """The text of a file, or no text if it cannot be read."""
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""
