"""Opening files: optional libraries, errors that name the file, and writes that are all or nothing."""

import gzip
import math
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from importlib import import_module
from itertools import count
from pathlib import Path
from typing import Any

from ...errors import FCIError

_LEFTOVERS: set[Path] = set()


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import a library that only an extra installs."""
    try:
        return import_module(module)
    except ImportError:
        raise FCIError(f"{purpose} needs {module.split('.')[0]}: pip install 'petsc_fci[{extra}]'") from None


@dataclass(frozen=True)
class Limit:
    """The bytes that may be used, to hold what a file declares against before anything is allocated."""

    available: float = math.inf

    def check(self, shape: Sequence[int], each: float = 24) -> None:
        """Refuse an array that does not fit at so many bytes an entry, which allows for a conversion to double."""
        if (needed := each * math.prod(map(float, shape))) > self.available:
            raise FCIError(
                f"its {' x '.join(map(str, shape))} values need about {needed / 2**30:.3g} GiB of memory, "
                f"and {self.available / 2**30:.3g} GiB is available: see -memory"
            )

    def check_sparse(self, rows: int, entries: int) -> None:
        self.check((rows,), 100)
        self.check((entries,), 40)


def remove_leftovers() -> None:
    """Delete every temporary file, for a process that is about to end at once."""
    for path in list(_LEFTOVERS):
        shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink(missing_ok=True)


@contextmanager
def _unzipped(path: Path, limit: Limit) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder, gzip.open(path) as packed:
        _LEFTOVERS.add(Path(folder))
        plain = Path(folder, path.stem if path.suffix.lower() == ".gz" else path.name)
        with plain.open("wb") as file:
            while piece := packed.read(2**24):
                limit.check((file.tell() + len(piece),), 1)
                file.write(piece)
        yield plain


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        if not (head := file.read(4096)):
            raise FCIError("the file is empty")
    return head


@contextmanager
def reading(path: Path, limit: Limit) -> Iterator[tuple[Path, bytes]]:
    """Give a file, unzipped if need be, and its first bytes. Turn whatever goes wrong into one line that names it."""
    try:
        with (
            _unzipped(path, limit) if _head(path).startswith(b"\x1f\x8b\x08") else nullcontext(path) as source,
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")
            yield source, _head(source)
    except FCIError as error:
        raise FCIError(f"{path}: {error}") from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise FCIError(f"{path}: {error.strerror}") from None
    except MemoryError:
        raise FCIError(f"{path}: its contents do not fit in memory") from None
    except Exception as error:  # Every library has its own exceptions for a damaged file.
        raise FCIError(f"{path}: truncated or damaged ({' '.join(str(error).split())})") from None


class PendingFile:
    """A temporary file beside its destination. Creating it proves the place writable; `commit` puts it there."""

    def __init__(self, option: str, path: Path) -> None:
        self._label, self._destination = f"{option} {path}", path.resolve()
        if self._destination.exists() and not (self._destination.is_file() and os.access(self._destination, os.W_OK)):
            raise FCIError(f"{self._label} cannot be written: it is not a writable regular file")
        with self.writing():
            handle, name = tempfile.mkstemp(path.suffix, f".{path.stem[:100]}.", self._destination.parent)
        os.close(handle)
        self.path = Path(name)
        _LEFTOVERS.add(self.path)

    @contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise FCIError(f"{self._label} cannot be written: {error.strerror or error}") from None

    def commit(self) -> None:
        mask = os.umask(0)
        os.umask(mask)
        with self.writing():
            with self.path.open("rb") as file:
                os.fsync(file.fileno())
            self.path.chmod(self._destination.stat().st_mode if self._destination.exists() else 0o666 & ~mask)
            self.path.replace(self._destination)

    def commit_aside(self) -> Path:
        """Keep a file that is not complete, beside its destination and under a name that nothing has."""
        home = self._destination
        names = (home.with_name(f"{home.stem}.partial{k or ''}{home.suffix}") for k in count())
        self._destination = next(name for name in names if not name.exists())
        self.commit()
        return self._destination

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)
