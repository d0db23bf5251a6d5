"""Safe access to files: reads within a limit on memory, with errors that name the file, and all-or-nothing writes."""

import gzip
import math
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from ...errors import FCIError

GIBIBYTE = 2**30

# Allowances in bytes, which leave room for a conversion to double.
_DENSE_ENTRY_BYTES = 24
_SPARSE_ROW_BYTES = 100
_SPARSE_ENTRY_BYTES = 40

_MAX_STEM_LENGTH = 100  # Leaves room in a file name for the temporary's random part.
_NEW_FILE_MODE = 0o666  # What open() gives a new file, before the umask.

_leftovers: set[Path] = set()

_GZIP_MAGIC = b"\x1f\x8b\x08"
_HEAD_BYTES = 4096  # Enough to tell every format by.
_UNZIP_PIECE_BYTES = 2**24  # The limit is checked after each piece.


@dataclass(frozen=True)
class Limit:
    """The bytes that may be used, to hold what a file declares against before anything is allocated."""

    available: float = math.inf

    def check(self, shape: Sequence[int], entry_bytes: float = _DENSE_ENTRY_BYTES) -> None:
        """Refuse an array that does not fit at so many bytes an entry."""
        needed = entry_bytes * math.prod(map(float, shape))
        if needed > self.available:
            raise FCIError(
                f"its {' x '.join(map(str, shape))} values need about {needed / GIBIBYTE:.3g} GiB of memory, "
                f"and {self.available / GIBIBYTE:.3g} GiB is available: see -memory"
            )

    def check_sparse(self, rows: int, entries: int) -> None:
        self.check((rows,), _SPARSE_ROW_BYTES)
        self.check((entries,), _SPARSE_ENTRY_BYTES)


UNLIMITED = Limit()


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import a module, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise FCIError(f"{purpose} needs {library}: pip install 'petsc_fci[{extra}]'") from None


def register_leftover(path: Path) -> None:
    """Have `remove_leftovers` delete a file or a folder."""
    _leftovers.add(path)


def remove_leftovers() -> None:
    """Delete every temporary file, for a process that is about to end at once."""
    for path in list(_leftovers):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)


def _umask() -> int:
    """Return the process's umask, which can be read only by setting it."""
    mask = os.umask(0)
    os.umask(mask)
    return mask


class PendingFile:
    """A temporary file beside its destination. Creating it proves the place writable; `commit` puts it there."""

    def __init__(self, option: str, path: Path) -> None:
        self._label = f"{option} {path}"
        self._destination = path.resolve()
        if self._destination.exists():
            writable = self._destination.is_file() and os.access(self._destination, os.W_OK)
            if not writable:
                raise FCIError(f"{self._label} cannot be written: it is not a writable regular file")
        prefix = f".{path.stem[:_MAX_STEM_LENGTH]}."
        with self.writing():
            handle, name = tempfile.mkstemp(suffix=path.suffix, prefix=prefix, dir=self._destination.parent)
        os.close(handle)
        self.path = Path(name)
        register_leftover(self.path)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turn a failure to write into one line that names the option and the file."""
        try:
            yield
        except OSError as error:
            raise FCIError(f"{self._label} cannot be written: {error.strerror or error}") from None

    def commit(self) -> None:
        with self.writing():
            with self.path.open("rb") as file:
                os.fsync(file.fileno())
            if self._destination.exists():
                self.path.chmod(self._destination.stat().st_mode)
            else:
                self.path.chmod(_NEW_FILE_MODE & ~_umask())
            self.path.replace(self._destination)

    def commit_aside(self) -> Path:
        """Keep a file that is not complete, beside its destination and under a name that nothing has."""
        home = self._destination
        aside = home.with_name(f"{home.stem}.partial{home.suffix}")
        number = 0
        while aside.exists():
            number += 1
            aside = home.with_name(f"{home.stem}.partial{number}{home.suffix}")
        self._destination = aside
        self.commit()
        return aside

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head:
        raise FCIError("the file is empty")
    return head


@contextmanager
def _unzipped(path: Path, limit: Limit) -> Iterator[Path]:
    """Give the file itself, or a temporary copy of its contents if it is gzipped."""
    if not _head(path).startswith(_GZIP_MAGIC):
        yield path
        return
    name = path.stem if path.suffix.lower() == ".gz" else path.name
    with tempfile.TemporaryDirectory() as folder, gzip.open(path) as packed:
        register_leftover(Path(folder))
        plain = Path(folder, name)
        with plain.open("wb") as file:
            while piece := packed.read(_UNZIP_PIECE_BYTES):
                limit.check((file.tell() + len(piece),), entry_bytes=1)
                file.write(piece)
        yield plain


@contextmanager
def reading(path: Path, limit: Limit) -> Iterator[tuple[Path, bytes]]:
    """Give a file, unzipped if need be, and its first bytes. Turn whatever goes wrong into one line that names it."""
    try:
        with _unzipped(path, limit) as source, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield source, _head(source)
    except FCIError as error:
        raise FCIError(f"{path}: {error}") from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise FCIError(f"{path}: {error.strerror}") from None
    except MemoryError:
        raise FCIError(f"{path}: its contents do not fit in memory") from None
    except Exception as error:  # Every library has its own exceptions for a damaged file.
        one_line = " ".join(str(error).split())
        raise FCIError(f"{path}: truncated or damaged ({one_line})") from None
