"""Opening files: optional libraries, errors that name the file, and writes that are all or nothing."""

import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from ..errors import FCIError


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import a library that only an extra installs."""
    try:
        return import_module(module)
    except ImportError:
        raise FCIError(f"{purpose} needs {module.split('.')[0]}: pip install 'petsc_fci[{extra}]'") from None


@contextmanager
def reading(path: Path) -> Iterator[bytes]:
    """Give a file's first bytes, and turn whatever goes wrong in reading it into one line that names it."""
    try:
        with path.open("rb") as file:
            head = file.read(4096)
        if not head:
            raise FCIError("the file is empty")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield head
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

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)
