"""Numba itself, and a cache of its kernels that is never stale. Only ``jit.py`` imports this, on first use."""

import fcntl
import gc
import hashlib
import inspect
import logging
import pickle
import tempfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from llvmlite import binding, ir
from numba import __version__ as numba_version
from numba import config, njit, types
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_jitable, register_model
from numba.misc.appdirs import AppDirs

# Numba's memory management is off: a kernel cannot allocate, and does not pay atomic reference counts in its loops.
# Nothing calls a kernel through a C function pointer, so none is compiled.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

_FEATURES = binding.get_host_cpu_features()
VECTOR_BYTES = 64 if _FEATURES.get("avx512f") else 32

# Whether the kernels are compiled for a processor that converts half precision. Numba holds it as unsigned integers.
_IS_FOR_HOST = config.CPU_NAME is None and config.CPU_FEATURES is None
HAS_HALVES = _IS_FOR_HOST and bool(_FEATURES.get("f16c") and config.ENABLE_AVX)


class Lanes(types.Type):
    """The type of a short vector."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype = dtype
        self.count = count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        entry = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(entry, lanes.count))


@cache
def _fingerprint() -> str:
    """Return a hash of all that a kernel may be compiled from. Numba's own stamp covers only the kernel's file."""
    here = Path(__file__)
    digest = hashlib.sha256(numba_version.encode())
    shared = [here.with_name(name) for name in ("compiler.py", "jit.py", "simd.py")]
    for path in [*shared, *sorted(here.parents[1].rglob("*kernels.py"))]:
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return True
    return False


@cache
def _cache_folders(source_folder: Path) -> list[Path]:
    """Return the folders that Numba would try for a cache, up to the first that can be written.

    Numba itself passes over the others, though one in a container image may be filled.
    """
    name = f"{source_folder.name}_{hashlib.sha1(bytes(source_folder)).hexdigest()}"
    chosen = [Path(config.CACHE_DIR, name)] if config.CACHE_DIR else []
    folders = [*chosen, source_folder / "__pycache__", Path(AppDirs("numba", False).user_cache_dir, name)]
    last = next((place for place, folder in enumerate(folders) if _is_writable(folder)), len(folders))
    return folders[: last + 1]


class _Locator:
    """What Numba asks of a kernel's place in the cache. It is written to the last of the ``folders``."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.folders = _cache_folders(Path(inspect.getfile(function)).absolute().parent)
        self._line = function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, function: Callable[..., Any], _: str) -> "_Locator":
        return cls(function)

    def get_cache_path(self) -> str:
        return str(self.folders[-1])

    def ensure_cache_path(self) -> None:
        self.folders[-1].mkdir(parents=True, exist_ok=True)

    def get_disambiguator(self) -> str:
        return str(self._line)

    def get_source_stamp(self) -> None:
        """Each file has a stamp of its own."""


class _Located(CompileResultCacheImpl):
    _locator_classes = [_Locator]


class _CacheFiles(IndexDataCacheFile):
    """One file for each signature, which says what it was compiled from.

    There is no index, so neither a write that fails halfway nor ranks that write at once can pair a signature with
    the wrong code.
    """

    def __init__(self, folders: list[Path], filename_base: str) -> None:
        super().__init__(str(folders[-1]), filename_base, None)
        self._folders = folders

    def _name_and_stamp(self, key: tuple) -> tuple[str, tuple[str, str]]:
        signature, machine, _ = key
        variant = repr((signature, machine, config.BOUNDSCHECK))
        return self._data_name(zlib.crc32(variant.encode())), (variant, _fingerprint())

    def save(self, key: tuple, data: Any) -> None:
        name, stamp = self._name_and_stamp(key)
        self._save_data(name, (stamp, self._dump(data)))

    def load(self, key: tuple) -> Any:
        name, stamp = self._name_and_stamp(key)
        for folder in self._folders:
            with suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):  # The file is absent or damaged.
                stored_stamp, data = pickle.loads((folder / name).read_bytes())
                if stored_stamp == stamp:
                    return pickle.loads(data)
        return None


class _KernelCache(FunctionCache):
    """A cache that is never stale, and whose failure costs only the time of compiling again."""

    _impl_class = _Located

    def __init__(self, function: Callable[..., Any], before_compiling: Callable[[], None]) -> None:
        super().__init__(function)
        self._before_compiling = before_compiling
        self._cache_file = _CacheFiles(_Locator(function).folders, f"{self._impl.filename_base}.whole")
        self._lock_path = Path(self.cache_path, f"{self._impl.filename_base}.lock")
        self._lock = ExitStack()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """If the kernel is missing, wait for any process that is compiling it. Otherwise keep the others waiting."""
        found = self._load_overload(signature, context)  # The public method first loads all that compiling needs.
        if found is not None:
            return found
        logging.getLogger("petsc_fci.compiling").info("compiling %s", self._name)
        self._before_compiling()
        with suppress(OSError):  # The folder may be read-only, or its file system have no locks.
            fcntl.flock(self._lock.enter_context(self._lock_path.open("a")), fcntl.LOCK_EX)
        return super().load_overload(signature, context)

    def compile(self, load_or_compile: Callable[[Any], Any], signature: Any) -> Any:
        """Compiling makes millions of objects, and collecting them as it goes would add a tenth to its time."""
        with self._lock, ExitStack() as stack:
            if gc.isenabled():
                gc.disable()
                stack.callback(gc.enable)
            return load_or_compile(signature)

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):  # The disk may be full.
            super().save_overload(signature, data)


def dispatcher(function: Callable[..., Any], before_compiling: Callable[[], None], **options: Any) -> Any:
    """Return a function that is compiled, or loaded from the cache, for each signature that it meets."""
    compiled = njit(nogil=True, **options | _OPTIONS)(function)
    compiled._cache = _KernelCache(function, before_compiling)
    compiled.compile = partial(compiled._cache.compile, compiled.compile)
    return compiled


def declare_helper(function: Callable[..., Any], is_inlined: bool) -> None:
    register_jitable(forceinline=is_inlined, **_OPTIONS)(function)


def declare_intrinsic(typer: Callable[..., Any]) -> Any:
    """Return the type by which kernels call an intrinsic."""
    declared = intrinsic(typer)
    cpu_target.typing_context.refresh()
    return cpu_target.typing_context.resolve_value_type(declared)
