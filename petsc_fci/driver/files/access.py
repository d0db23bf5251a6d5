"""Opening a file for reading, gzipped or not, with errors that name it."""

import gzip
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...errors import FCIError
from .limit import Limit
from .temporary import register_leftover

_GZIP_MAGIC = b"\x1f\x8b\x08"
_HEAD_BYTES = 4096  # Enough to tell every format by.
_UNZIP_PIECE_BYTES = 2**24  # The limit is checked after each piece.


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
