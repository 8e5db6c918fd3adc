"""The host memory that this process may use."""

import os
from pathlib import Path

from copes.utils.hardware import cgroup_limits


def host_bytes(root: Path = Path("/")) -> int:
    """Return the machine's memory, or its container's limit. `root` holds `proc` and `sys`."""
    limits = cgroup_limits(root, "memory", ["memory.limit_in_bytes"], ["memory.max"])
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([installed, *(limit for limit, *_ in limits)])
