"""PETSc's database of options, read through its C interface.

petsc4py would decode every value in it as UTF-8 and split it at its spaces, though most values are the host's.
"""

import ctypes
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .runtime import call, free

Options = dict[str, str]  # By their names, without the dash. An option with no value has an empty one.

_DEFAULT = 0  # The handle of the database that is in force.


def given(prefix: str, name: str) -> str | None:
    """Return the text of an option, and mark it as used: empty if it has no value, None if it is absent."""
    value = ctypes.c_char_p()
    is_set = ctypes.c_int(0)
    key = os.fsencode(f"-{prefix}{name}")
    call("PetscOptionsFindPair", _DEFAULT, None, key, ctypes.byref(value), ctypes.byref(is_set))
    return os.fsdecode(value.value or b"") if is_set.value else None


def unused() -> Options:
    """Return the options that nothing has asked for yet. They stay so."""
    count = ctypes.c_int64(0)
    names = ctypes.POINTER(ctypes.c_char_p)()
    values = ctypes.POINTER(ctypes.c_char_p)()
    results = [ctypes.byref(result) for result in (count, names, values)]
    call("PetscOptionsLeftGet", _DEFAULT, *results)
    options = {os.fsdecode(names[k]): os.fsdecode(values[k] or b"") for k in range(count.value)}
    call("PetscOptionsLeftRestore", _DEFAULT, *results)
    return options


def _used_names() -> list[str]:
    """PETSc lists these only in one string with the values, so each word that may be a name is asked about."""
    text = ctypes.c_char_p()
    call("PetscOptionsGetAll", _DEFAULT, ctypes.byref(text))
    words = (text.value or b"").split()
    free(text)
    names = []
    for word in words:
        is_used = ctypes.c_int(0)
        if word.startswith(b"-"):
            call("PetscOptionsUsed", _DEFAULT, word[1:], ctypes.byref(is_used))
        if is_used.value:
            names.append(os.fsdecode(word[1:]))
    return names


def _all_options() -> Options:
    return {name: given("", name) or "" for name in _used_names()} | unused()


def _remainder(name: str, prefix: str) -> str | None:
    """Return what follows a prefix in a name, or None if PETSc would not find the name under it.

    A numbered part of a prefix may be left out: ``-fieldsplit_x`` also serves ``fieldsplit_0_``.
    """
    prefix = prefix.lower()
    shorter = [prefix[: number.start()] + prefix[number.end() :] for number in re.finditer(r"(?<=_)\d+_", prefix)]
    return next((name[len(form) :] for form in (prefix, *shorter) if name.lower().startswith(form)), None)


def names_under(prefix: str) -> list[str]:
    """Return the names that start with a prefix, without it."""
    return [rest for name in _all_options() if (rest := _remainder(name, prefix)) is not None]


def snapshot(*prefixes: str) -> Options:
    """Return the options under some prefixes."""
    options = _all_options().items()
    return {name: value for name, value in options if any(_remainder(name, each) is not None for each in prefixes)}


def _set(name: str, value: str) -> None:
    call("PetscOptionsSetValue", _DEFAULT, os.fsencode(f"-{name}"), os.fsencode(value) or None)


@contextmanager
def restored(options: Options) -> Iterator[None]:
    """Put back, for a while, options that the host has since removed, as DOLFINx does after ``setFromOptions``."""
    present = _all_options() if options else {}
    missing = [name for name in options if name not in present]
    for name in missing:
        _set(name, options[name])
    try:
        yield
    finally:
        for name in missing:
            call("PetscOptionsClearValue", _DEFAULT, os.fsencode(f"-{name}"))


@contextmanager
def _pushed(database: int) -> Iterator[None]:
    call("PetscOptionsPush", database)
    try:
        yield
    finally:
        call("PetscOptionsPop", 0)


@contextmanager
def database_of(thing: Any) -> Iterator[bool]:
    """Put any database that ``PetscObjectSetOptions`` has given an object in force. Tell whether there is one."""
    database = ctypes.c_void_p()
    call("PetscObjectGetOptions", thing.handle, ctypes.byref(database))
    if database.value is None:
        yield False
    else:
        with _pushed(database.value):
            yield True


@contextmanager
def only(options: Options) -> Iterator[None]:
    """Put a database with just these options in force."""
    database = ctypes.c_void_p()
    call("PetscOptionsCreate", ctypes.addressof(database))
    try:
        with _pushed(database.value or 0):
            for name, value in options.items():
                _set(name, value)
            yield
    finally:
        call("PetscOptionsDestroy", ctypes.addressof(database))


def first_option(*prefixes: str) -> str | None:
    """Return an option that the user has set under one of these prefixes, if there is any."""
    for prefix in prefixes:
        for name in names_under(prefix):
            return f"-{prefix}{name}"
    return None
