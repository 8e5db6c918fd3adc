"""The host memory that this process may use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def host_bytes() -> int:
    """The machine's memory, or the limit of its container or job."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _cgroup_limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min(limits)


def _cgroup_limit_files() -> Iterator[Path]:
    """Yield those of this process's cgroup and its ancestors: Slurm limits a job, not its steps."""
    own: dict[str, str] = {}
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), group)
    # Version 2, which names no controller, and version 1.
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        path = Path(own.get(controller, "").lstrip("/"))
        for folder in (path, *path.parents):
            yield _CGROUPS / controller / folder / name
