"""How much memory is free, and how much cache."""

import os
import platform
import resource
from contextlib import suppress
from pathlib import Path

from .collectives import Collectives

_KIB = 1024
_MIB = 1024 * _KIB
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")  # Versions 2 and 1.
_MAPPED, _RESIDENT, _DATA = 0, 1, 5  # Fields of the kernel's account of a process.
_COMMON_CACHE_BYTES = 12 * _MIB  # Assumed where the system does not tell.
_CACHE_SHARES = 3  # The last cache also holds other data, so a kernel counts on one share of it.
_MAX_WAVEFRONT_BYTES = 8 * _MIB  # A larger cache is likely to be shared among many cores.


def ranks_here(ranks: Collectives) -> int:
    """Return how many ranks share this machine."""
    machine = platform.node()
    return ranks.gather(machine).count(machine)


def free_bytes(ranks: Collectives) -> float:
    """Return this rank's share of what its machine, or its container, has left, within its own limits."""
    free = _available_bytes()
    sharing = ranks_here(ranks)
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limit = float(Path(path).read_text())
            free = min(free, limit - sharing * _process_bytes(_RESIDENT))
    free /= sharing
    for kind, field in ((resource.RLIMIT_AS, _MAPPED), (resource.RLIMIT_DATA, _DATA)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError):
                free = min(free, limit - _process_bytes(field))
    return free


def _available_bytes() -> float:
    """Return what the machine has left or, if it does not tell, all that it has."""
    with suppress(OSError, ValueError, IndexError):
        after_label = Path("/proc/meminfo").read_text().split("MemAvailable:")[1]
        return _KIB * float(after_label.split()[0])
    return float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))


def _process_bytes(field: int) -> int:
    pages = int(Path("/proc/self/statm").read_text().split()[field])
    return pages * os.sysconf("SC_PAGE_SIZE")


def _last_cache_bytes() -> int:
    """Return the size of the processor's largest cache, or a common one."""
    with suppress(OSError, ValueError):
        paths = Path("/sys/devices/system/cpu/cpu0/cache").glob("index*/size")
        return _KIB * max(int(path.read_text().strip().removesuffix("K")) for path in paths)
    return _COMMON_CACHE_BYTES


# The data that a kernel may count on finding in cache.
WAVEFRONT_BYTES = min(_MAX_WAVEFRONT_BYTES, _last_cache_bytes() // _CACHE_SHARES)
