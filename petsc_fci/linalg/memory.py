"""How much memory is free, and how much cache."""

import math
import os
import platform
import resource
from contextlib import suppress
from pathlib import Path

from .collectives import Collectives

_KIB = 1024
_MIB = 1024 * _KIB
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIPS = Path("/proc/self/cgroup")
_MAPPED, _RESIDENT, _DATA = 0, 1, 5  # Fields of the kernel's account of a process.
_TOUCHED_SHARE = 0.8  # Of the address space that is taken. Work vectors that are never used count there too.
_COMMON_CACHE_BYTES = 12 * _MIB  # Assumed where the system does not tell.
_CACHE_SHARES = 3  # The last cache also holds other data, so a kernel counts on one share of it.
_MAX_WAVEFRONT_BYTES = 8 * _MIB  # A larger cache is likely to be shared among many cores.

_ceiling = math.inf


def ranks_here(ranks: Collectives) -> int:
    """Return how many ranks share this machine."""
    machine = platform.node()
    return ranks.gather(machine).count(machine)


def free_bytes(ranks: Collectives) -> float:
    """Return this rank's share of what its machine, its container or its job has left, within its own limits."""
    sharing = ranks_here(ranks)
    own_limit = min(_cgroup_limit() / sharing, _ceiling)
    free = min(_available_bytes() / sharing, own_limit - resident_bytes())
    for kind, field in ((resource.RLIMIT_AS, _MAPPED), (resource.RLIMIT_DATA, _DATA)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError):
                free = min(free, _TOUCHED_SHARE * (limit - _process_bytes(field)))
    return free


def set_ceiling(limit: float) -> None:
    """Have `free_bytes` take it that this process may hold no more."""
    global _ceiling
    _ceiling = limit


def resident_bytes() -> int:
    """Return what this process holds or, if the system does not tell, the most that it has held."""
    with suppress(OSError):
        return _process_bytes(_RESIDENT)
    return peak_bytes()


def peak_bytes() -> int:
    with suppress(OSError, IndexError):  # Unlike the figure below, this one is not inherited from the parent.
        return _KIB * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if platform.system() == "Darwin" else _KIB)


def _cgroup_limit() -> float:
    """Return the least limit of this process's control groups, of version 1 or 2. A batch system nests them."""
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    least = math.inf
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # Where there is none, the file is absent or says "max".
                least = min(least, float((_CGROUPS / controller / folder / name).read_text()))
    return least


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
