"""How much memory is free, and how much cache."""

import os
import platform
from contextlib import suppress
from pathlib import Path

from .collectives import Collectives


def ranks_here(ranks: Collectives) -> int:
    """Return how many ranks share this machine."""
    return ranks.gather(platform.node()).count(platform.node())


def free_bytes(ranks: Collectives) -> float:
    """Return this rank's share of what its machine, or its container, has left."""
    free = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError, IndexError):
        free = 1024 * float(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
    sharing = ranks_here(ranks)
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            resident = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
            free = min(free, float(Path(limit).read_text()) - sharing * resident)
    return free / sharing


def _last_cache_bytes() -> int:
    """Return the size of the processor's largest cache, or a common one."""
    with suppress(OSError, ValueError):
        sizes = Path("/sys/devices/system/cpu/cpu0/cache").glob("index*/size")
        return 1024 * max(int(size.read_text().strip().removesuffix("K")) for size in sizes)
    return 12 << 20


WAVEFRONT_BYTES = min(8 << 20, _last_cache_bytes() // 3)  # The data that a kernel may count on finding in cache.
