"""How kernels and their helpers are compiled and cached.

Kernels live in files whose names end in ``kernels.py``. Those import only one another, this file and ``simd.py``.
"""

import fcntl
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

from numba import __version__ as numba_version
from numba import config, njit, typeof
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile
from numba.extending import register_jitable
from numba.misc.appdirs import AppDirs

# Numba's memory management is off: a kernel cannot allocate, and does not pay atomic reference counts in its loops.
# Nothing calls a kernel through a C function pointer, so none is compiled.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@cache
def _fingerprint() -> str:
    """Return a hash of all that a kernel may be compiled from. Numba's own stamp covers only the kernel's file."""
    here = Path(__file__)
    digest = hashlib.sha256(numba_version.encode())
    for path in [here, here.with_name("simd.py"), *sorted(here.parents[1].rglob("*kernels.py"))]:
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

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CacheFiles(_Locator(function).folders, f"{self._impl.filename_base}.whole")
        self._lock_path = Path(self.cache_path, f"{self._impl.filename_base}.lock")
        self._lock = ExitStack()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """If the kernel is missing, wait for any process that is compiling it. Otherwise keep the others waiting."""
        found = super().load_overload(signature, context)
        if found is not None:
            return found
        logging.getLogger("petsc_fci.compiling").info("compiling %s", self._name)
        with suppress(OSError):  # The folder may be read-only, or its file system have no locks.
            fcntl.flock(self._lock.enter_context(self._lock_path.open("a")), fcntl.LOCK_EX)
        return super().load_overload(signature, context)

    def compile(self, load_or_compile: Callable[[Any], Any], signature: Any) -> Any:
        with self._lock:
            return load_or_compile(signature)

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):  # The disk may be full.
            super().save_overload(signature, data)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function on first use and cache the result."""
    compiled = njit(nogil=True, **options | _OPTIONS)(function)
    compiled._cache = _KernelCache(function)
    compiled.compile = partial(compiled._cache.compile, compiled.compile)
    return compiled


def bound(compiled: Any, *arguments: Any) -> Callable[..., Any]:
    """Return a kernel for arguments of just these types. It skips Numba's dispatch, which is slow on tuples."""
    return compiled.compile(tuple(map(typeof, arguments)))


def reduction(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose sums may be reordered, which lets LLVM vectorise them."""
    return kernel(function, fastmath={"reassoc", "contract", "nsz"})


def inlined(function: Callable[..., Any]) -> Any:
    """Let kernels call a function, at no cost at run time. From Python it stays a plain function.

    LLVM inlines it, so it is compiled once for each set of argument types. Numba's own ``inline="always"`` would
    compile it again at every call, which takes much longer.
    """
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Like `inlined`, for a function that is large or seldom reached. LLVM may leave it as a call."""
    return register_jitable(forceinline=False, **_OPTIONS)(function)  # Or it would take after its caller.
