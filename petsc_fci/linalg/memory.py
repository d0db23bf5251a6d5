"""How much memory is free, and how much cache."""

import math
import os
import platform
import re
import resource
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from ..runtime import PETSc
from .collectives import Collectives

_KIB = 1024
_MIB = 1024 * _KIB
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIPS = Path("/proc/self/cgroup")
_MAPPED, _RESIDENT, _DATA = 0, 1, 5  # Fields of the kernel's account of a process.
_TOUCHED_SHARE = 0.8  # Of the address space that is taken. Work vectors that are never used count there too.
_SMALL_BYTES = 4 * _MIB  # For less, it is not worth asking the system what is free.
_LOCAL_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "PMI_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)
# By controller, for versions 2 and 1: the files of a control group's limit and use, and the prefix in its statistics.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
_COMMON_CACHE_BYTES = 12 * _MIB  # Assumed where the system does not tell.
_CACHE_SHARES = 3  # The last cache also holds other data, so a kernel counts on one share of it.
_MAX_WAVEFRONT_BYTES = 8 * _MIB  # A larger cache is likely to be shared among many cores.

_ceiling = math.inf
_counted = 0  # The ranks on this machine, once all ranks have counted them together.


def processes_here(ranks: Collectives) -> int:
    """Return how many ranks of the job share this machine, whether or not they are among ``ranks``."""
    global _counted
    world_size = PETSc.COMM_WORLD.getSize()
    if 1 < ranks.size == world_size and not ranks.all(_counted):
        machine = ranks.mpi.Split_type(import_module("mpi4py.MPI").COMM_TYPE_SHARED)
        _counted = machine.Get_size()
        machine.Free()
    mpi = sys.modules.get("mpi4py.MPI")
    job_size = world_size if mpi is None else mpi.COMM_WORLD.Get_size()  # PETSc's world may be a part of the job.
    if _counted and job_size == world_size:
        return _counted
    return max(_counted, _processes_by_launcher() or min(job_size, os.cpu_count() or job_size))


def _processes_by_launcher() -> int:
    """Return what the launcher says, or 0. Ranks that solve apart, as for shots in parallel, cannot ask one another."""
    for name in _LOCAL_SIZE_VARIABLES:
        count = re.match(r"\d+", os.environ.get(name, ""))
        if count:
            return int(count[0])
    return 0


def free_bytes(ranks: Collectives) -> float:
    """Return this rank's share of what its machine, its container or its job has left, within its own limits."""
    shared = min(_available_bytes(), _cgroup_free_bytes())
    free = min(shared / processes_here(ranks), _ceiling - resident_bytes())
    for kind, field in ((resource.RLIMIT_AS, _MAPPED), (resource.RLIMIT_DATA, _DATA)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError):
                free = min(free, _TOUCHED_SHARE * (limit - _process_bytes(field)))
    return free


def room_for(ranks: Collectives, wanted: float) -> float:
    """Return the bytes that are free on every rank, or infinity if so little is ``wanted`` that it surely fits."""
    if ranks.max(wanted) <= _SMALL_BYTES:
        return math.inf
    return max(ranks.min(free_bytes(ranks)), 0)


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


def _cgroup_free_bytes() -> float:
    """Return the least that any of this process's control groups has left. A batch system nests them."""
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    least = math.inf
    for controller, (limit_file, use_file, prefix) in _CGROUP_FILES.items():
        own = Path(groups[controller].lstrip("/"))
        for group_path in (own, *own.parents):
            folder = _CGROUPS / controller / group_path
            with suppress(OSError, ValueError):  # Where there is no limit, the file is absent or says "max".
                limit = float((folder / limit_file).read_text())
                least = min(least, limit - _cgroup_used_bytes(folder, use_file, prefix))
    return least


def _cgroup_used_bytes(folder: Path, use_file: str, prefix: str) -> float:
    """Return what all processes of a control group hold, apart from cached files, which the system can drop."""
    try:
        used = float((folder / use_file).read_text())
    except (OSError, ValueError):
        return resident_bytes()
    with suppress(OSError, ValueError):
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        used -= sum(float(counts.get(prefix + name, 0)) for name in ("active_file", "inactive_file"))
    return used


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
