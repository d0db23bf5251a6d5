"""Temporary files: those that make a write all or nothing, and their removal if the process is stopped."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...errors import FCIError

_MAX_STEM_LENGTH = 100  # Leaves room in a file name for the temporary's random part.
_NEW_FILE_MODE = 0o666  # What open() gives a new file, before the umask.

_leftovers: set[Path] = set()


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
