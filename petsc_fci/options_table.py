"""Typed, checked PETSc options, which `-help` lists."""

import difflib
import math
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from .errors import FCIError
from .options_database import Options, database_of, given, names_under, only, restored, snapshot
from .runtime import Comm, PETSc

_listed: set[tuple[str, str]] = set()


@dataclass(frozen=True)
class Kind:
    """A set of values: how to describe it, and how to convert to it. ``convert`` raises ValueError outside it."""

    text: str
    convert: Callable[[Any], Any]


def _checked(text: str, convert: Callable[[Any], Any], valid: Callable[[Any], bool]) -> Kind:
    def check(raw: Any) -> Any:
        value = convert(raw)
        if not valid(value):
            raise ValueError
        return value

    return Kind(text, check)


def choice(*names: str) -> Kind:
    return _checked("one of " + ", ".join(names), lambda raw: str(raw).lower(), lambda name: name in names)


def integer(low: int, high: int) -> Kind:
    return _checked(f"an integer from {low} to {high}", lambda raw: int(str(raw)), lambda value: low <= value <= high)


def real(text: str, valid: Callable[[float], bool]) -> Kind:
    return _checked(text, float, lambda value: math.isfinite(value) and valid(value))


def several(kind: Kind, text: str, valid: Callable[[tuple], bool] = bool) -> Kind:
    def convert(raw: Any) -> tuple:
        items = [item.strip() for item in raw.split(",")] if isinstance(raw, str) else raw
        return tuple(kind.convert(item) for item in items)

    return _checked(text, convert, valid)


def _flag(raw: Any) -> bool:
    word = str(raw).lower()
    if word in ("", "true", "1", "yes", "on"):
        return True
    if word in ("false", "0", "no", "off"):
        return False
    raise ValueError


FLAG = Kind("true or false", _flag)
TEXT = _checked("a name", str, bool)
REAL = real("a number", lambda _: True)
POSITIVE = real("a positive number", lambda value: value > 0)
NOT_NEGATIVE = real("a number that is not negative", lambda value: value >= 0)
COMPLEX = _checked("a complex number", lambda raw: complex(str(raw).replace("i", "j")), lambda z: math.isfinite(abs(z)))


@dataclass(frozen=True)
class Option:
    name: str
    kind: Kind
    default: Any
    help: str


def _as_typed(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(map(str, value))
    return "unset" if value is None else str(value)


class Settings:
    """The values of a table of options, whose names all start with ``stem``."""

    def __init__(self, title: str, stem: str, table: Iterable[Option]) -> None:
        self._title = title
        self._stem = stem
        self._table = {option.name: option for option in table}
        self._values: dict[str, Any] = {}
        self.prefix = ""
        self._kept: Options = {}  # Those that are read later, when the host may have removed them.
        self._has_own_database = False
        self.version = 0  # Counts changes, so that an owner knows when to set up again.

    def __getitem__(self, name: str) -> Any:
        return self._values.get(name, self._table[name].default)

    def __contains__(self, name: str) -> bool:
        """Whether the user has chosen a value."""
        return self[name] != self._table[name].default

    def take_prefix(self, prefix: str | None) -> None:
        self.prefix = prefix or ""

    def record_change(self) -> None:
        """Take in a change of something that is set beside the table."""
        self.version += 1

    def flag(self, name: str) -> str:
        """Return an option's name as the user types it."""
        return f"-{self.prefix}{self._stem}{name}"

    def set(self, name: str, raw: Any) -> None:
        """Check and store a value. None restores the default."""
        option = self._table[name]
        try:
            value = option.default if raw is None else option.kind.convert(raw)
        except (ValueError, TypeError):
            raise FCIError(f"{self.flag(name)} must be {option.kind.text}, not {raw!r}") from None
        if value != self[name]:
            self.version += 1
        self._values[name] = value

    def read_for(self, owner: Any, of_children: Iterable[str] = (), others: Iterable[str] = ()) -> None:
        """Take values from the database of a PETSc object, and keep the options under some more stems for later.

        A change in those ``of_children``, which are the sub-solvers, counts as a change of the settings.
        """
        with database_of(owner) as self._has_own_database:
            self.read(owner.getOptionsPrefix(), owner.getComm())
            children = snapshot(*(self.prefix + stem for stem in of_children))
            self.version += not children.items() <= self._kept.items()
            self._kept |= children | snapshot(*(self.prefix + stem for stem in others))

    def in_force(self) -> AbstractContextManager[None]:
        """Return a context in which PETSc's database has the options that `read_for` has kept."""
        return only(self._kept) if self._has_own_database else restored(self._kept)

    def read(self, prefix: str | None, comm: Comm) -> None:
        """Take values from PETSc's database, and print the table under ``-help``."""
        self.take_prefix(prefix)
        for name in self._table:
            text = given(self.prefix + self._stem, name)
            if text is not None:
                self.set(name, text)
        if self._stem:  # Without one, the names are shared with all of PETSc.
            self._refuse_unknown()
        if given("", "help") is not None:
            self.print_help(comm)

    def _refuse_unknown(self) -> None:
        for name in names_under(self.prefix + self._stem):
            if name.lower() not in self._table:
                close = difflib.get_close_matches(name, self._table, 1)
                hint = f"did you mean {self.flag(close[0])}?" if close else "-help lists them"
                raise FCIError(f"there is no option {self.flag(name)}; {hint}")

    def print_help(self, comm: Comm) -> None:
        """Print the table, once for each prefix."""
        if (self._title, self.prefix) not in _listed:
            _listed.add((self._title, self.prefix))
            lines = [f"{self._title} options:"]
            for name, option in self._table.items():
                lines.append(f"  {self.flag(name)} <{_as_typed(self[name])}>: {option.help} ({option.kind.text})")
            PETSc.Sys.Print("\n".join(lines), comm=comm)
