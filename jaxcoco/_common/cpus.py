"""How many cores this process can keep busy."""

import contextlib
import functools
import math
import os
from pathlib import Path

CGROUP = Path("/sys/fs/cgroup")
QUOTAS = ["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]  # of versions 2 and 1


def cores() -> int:
    """A container may see all of its host's, and yet be given the time of only a few."""
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(seen, _quota(CGROUP) or seen)


@functools.cache
def _quota(folder: Path) -> int | None:
    for names in QUOTAS:
        with contextlib.suppress(OSError, ValueError):  # no such file, or the quota is "max"
            quota, period = map(int, " ".join((folder / a).read_text() for a in names).split())
            if quota > 0:
                return math.ceil(quota / period)
    return None
