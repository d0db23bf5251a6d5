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
from itertools import count
from pathlib import Path
from secrets import token_hex
from typing import Any

from ...errors import FCIError
from .text import HEAD_LENGTH

GIBIBYTE = 2**30

# Allowances in bytes, which leave room for a conversion to double.
_DENSE_ENTRY_BYTES = 24
_SPARSE_ROW_BYTES = 100
_SPARSE_ENTRY_BYTES = 40

_MAX_STEM_LENGTH = 100  # Leaves room in a file name for the temporary's random part.

_leftovers: set[Path] = set()
inputs: set[Path] = set()  # Every file that the run has read.

_GZIP_MAGIC = b"\x1f\x8b\x08"
_UNZIP_PIECE_BYTES = 2**24  # The limit is checked after each piece.


@dataclass(frozen=True)
class Limit:
    """The bytes that may be used, to hold what a file declares against before anything is allocated."""

    available: float = math.inf

    def check(self, shape: Sequence[int], entry_bytes: float = _DENSE_ENTRY_BYTES) -> None:
        """Refuse an array that does not fit at a given number of bytes an entry."""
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


def remove_leftovers() -> None:
    """Delete every temporary file, for a process that is about to end at once."""
    for path in list(_leftovers):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)


class PendingFile:
    """A temporary file beside its destination. Creating it proves the place writable; `commit` puts it there."""

    def __init__(self, option: str, path: Path) -> None:
        self._label = f"{option} {path}"
        self._destination = path.resolve()
        if os.path.exists(path) and not (path.is_file() and os.access(path, os.W_OK)):
            raise FCIError(f"{self._label} cannot be written: it is not a writable regular file")
        self.path = self._destination.with_name(f".{path.stem[:_MAX_STEM_LENGTH]}.{token_hex(4)}{path.suffix}")
        with self.writing():
            self.path.touch(exist_ok=False)
        _leftovers.add(self.path)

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
            self.path.replace(self._destination)

    def commit_aside(self) -> Path:
        """Keep a file that is not complete, beside its destination and under a name that nothing has."""
        home = self._destination
        names = (home.with_name(f"{home.stem}.partial{number or ''}{home.suffix}") for number in count())
        self._destination = next(name for name in names if not name.exists())
        self.commit()
        return self._destination

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)


def head_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(HEAD_LENGTH)


@contextmanager
def _unzipped(path: Path, limit: Limit) -> Iterator[Path]:
    """Give the file itself, or a temporary copy of its contents if it is gzipped."""
    if not head_of(path).startswith(_GZIP_MAGIC):
        yield path
        return
    name = path.stem if path.suffix.lower() == ".gz" else path.name
    with tempfile.TemporaryDirectory() as folder, gzip.open(path) as packed:
        _leftovers.add(Path(folder))
        plain = Path(folder, name)
        with plain.open("wb") as file:
            while piece := packed.read(_UNZIP_PIECE_BYTES):
                limit.check((file.tell() + len(piece),), entry_bytes=1)
                file.write(piece)
        yield plain


@contextmanager
def reading(path: Path, limit: Limit) -> Iterator[Path]:
    """Give a file, unzipped if need be. Turn whatever goes wrong into one line that names it."""
    inputs.add(path)
    try:
        with _unzipped(path, limit) as source, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if not head_of(source):
                raise FCIError("the file is empty")
            yield source
    except FCIError as error:
        raise FCIError(f"{path}: {error}") from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise FCIError(f"{path}: {error.strerror}") from None
    except MemoryError:
        raise FCIError(f"{path}: its contents do not fit in memory") from None
    except Exception as error:  # Every library has its own exceptions for a damaged file.
        one_line = " ".join(str(error).split())
        raise FCIError(f"{path}: truncated or damaged ({one_line})") from None
