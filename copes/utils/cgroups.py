"""The limits that a container or a job puts on this process."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path


def cgroup_limits(
    root: Path, controller: str, version_1: Sequence[str], version_2: Sequence[str]
) -> Iterator[list[int]]:
    """Yield the numbers in these files, for each cgroup around this process that sets a limit.

    `root` holds `proc` and `sys`.
    """
    for line in _read(root / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        # Version 2 names no controller.
        if controllers and controller not in controllers.split(","):
            continue
        mount = root / "sys/fs/cgroup" / controllers
        if controllers and not mount.exists():
            mount = mount.with_name(controller)
        # Slurm limits a job, not its steps, and a container may see its own group as the top one.
        own = Path(group.lstrip("/"))
        for level in (own, *own.parents):
            names = version_1 if controllers else version_2
            texts = [_read(mount / level / name).split() for name in names]
            words = [word for text in texts for word in text]
            if all(texts) and all(word.isdecimal() and int(word) for word in words):
                yield list(map(int, words))


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
