"""Finds this machine's GPUs and driver, and the limits that a container or a job sets."""

import ctypes
import os
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

Version = tuple[int, int]

_FIELDS = "uuid,memory.free,compute_cap,name"
_QUERY = ("nvidia-smi", f"--query-gpu={_FIELDS}", "--format=csv,noheader,nounits")
_DRIVER = "libcuda.so.1"
_FIRST_WITH_BFLOAT16 = (8, 0)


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


@dataclass(frozen=True)
class Gpu:
    name: str
    capability: Version
    free_bytes: int | None
    """The free memory, or None for a GPU that shares the host's memory or is partitioned."""

    @property
    def has_bfloat16(self) -> bool:
        return self.capability >= _FIRST_WITH_BFLOAT16


def visible_gpus() -> list[Gpu]:
    """Return the GPUs that this process may use, or none where nvidia-smi cannot say."""
    try:
        listing = subprocess.run(_QUERY, capture_output=True, text=True, timeout=10, check=True)
        gpus = [_parse(line) for line in listing.stdout.splitlines()]
    except (OSError, ValueError, subprocess.SubprocessError):
        return []
    if os.environ.get("CUDA_DEVICE_ORDER") != "PCI_BUS_ID":
        # CUDA numbers the fastest first, so an old card for the display is not its first.
        gpus.sort(key=lambda each: each[1].capability, reverse=True)
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible is None:
        return [gpu for _, gpu in gpus]
    names = [name.strip() for name in visible.split(",") if name.strip()]
    return [
        gpu
        for name in names
        for index, (uuid, gpu) in enumerate(gpus)
        if name == str(index) or uuid.startswith(name)
    ]


def gpus_for(device: str, count: int = 1) -> list[Gpu]:
    """Return the `count` GPUs that a run on `device` (auto, cpu, cuda or cuda:N) takes."""
    gpus = [] if device == "cpu" else visible_gpus()
    number = device.partition("cuda:")[2]
    first = int(number) if number.isdecimal() and int(number) < len(gpus) else 0
    return gpus[first : first + count]


def driver_cuda() -> Version | None:
    """Return the newest CUDA that the driver supports, or None without a driver."""
    version = ctypes.c_int()
    try:
        failed = ctypes.CDLL(_DRIVER).cuDriverGetVersion(ctypes.byref(version))
    except OSError:
        return None
    return None if failed else (version.value // 1000, version.value % 1000 // 10)


def _parse(line: str) -> tuple[str, Gpu]:
    uuid, mebibytes, capability, name = line.split(", ", 3)
    major, minor = map(int, capability.split("."))
    free = int(mebibytes) * 2**20 if mebibytes.isdecimal() else None
    return uuid, Gpu(name, (major, minor), free)
