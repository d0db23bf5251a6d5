"""The words of the command line: lists of numbers, and slips that PETSc would pass over."""

import difflib
import math
import os
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from ..errors import FCIError
from ..options_database import unused
from ..options_table import REAL
from ..runtime import PETSc

_MAX_RANGE_STEPS = 1e6  # A longer range is a slip, and would only fill the memory.
_ROUNDING = 1e-9  # Keeps a last number that the steps reach but for rounding.
_DIGITS = 14  # Fewer than a double has, so that 3:4:0.1 holds 3.3 exactly as it is typed.

_COMMON_PETSC_OPTIONS = (
    "ksp_type",
    "ksp_rtol",
    "ksp_atol",
    "ksp_divtol",
    "ksp_max_it",
    "ksp_min_it",
    "ksp_monitor",
    "ksp_view",
    "ksp_gmres_restart",
    "ksp_converged_reason",
    "ksp_pc_side",
    "pc_type",
    "pc_python_type",
    "ksp_python_type",
    "options_file",
    "log_view",
)
# PETSc may not have asked for these yet.
_READ_AT_EXIT = ("log_", "options_", "malloc", "memory_view", "objects_", "citations", "get_total_flops", "mpi_view")
_SHARED_FAMILIES = ("factor", "fci", "poly")  # Beside the types of KSP and PC, these stand second in options' names.

_OPTION = re.compile(r"-+(?!(inf|nan)\b)[a-zA-Z]")
_PETSC_OBJECT_PREFIX = re.compile(r"(^|_)(ksp|pc|fci|mat|matstash|vec|is|sf|dm|eps|st|snes|ts|tao|viewer|draw|device)_")

# How alike two names are, by difflib's ratio, if one is taken for a slip of the other.
_ANY_SIMILARITY = 0.6  # For a word that is refused anyway.
_PETSC_SIMILARITY = 0.88  # Higher, since many of PETSc's true options are alike.
_MIN_ABBREVIATION = 3  # Fewer letters start too many names.


def number_range(text: str) -> list[float]:
    """Return one number, or those of ``first:last:step``, which includes the last. Anything else is a ValueError."""
    numbers = [REAL.convert(word) for word in text.split(":")]
    if len(numbers) == 1:
        return numbers
    first, last, step = numbers
    if step == 0:
        raise ValueError(text)
    steps = (last - first) / step
    if not 0 <= steps < _MAX_RANGE_STEPS:
        raise ValueError(text)
    count = math.floor(steps + _ROUNDING) + 1
    return [float(f"{first + k * step:.{_DIGITS}g}") for k in range(count)]


def listed(values: Sequence[float] | np.ndarray, between: str = ", ") -> str:
    return between.join(f"{value:.7g}" for value in values)


def _is_option(word: str) -> bool:
    return _OPTION.match(word) is not None


def _normalised(name: str) -> str:
    return name.lower().replace("-", "_")


def _closest(word: str, names: Sequence[str], similarity: float) -> str | None:
    matches = difflib.get_close_matches(word, names, n=1, cutoff=similarity)
    return matches[0] if matches else None


def _refuse_gnu_form(word: str, names: Sequence[str]) -> None:
    """Refuse ``--name`` and ``-name=value``."""
    if not (word.startswith("--") or "=" in word):
        return
    name, _, value = word.lstrip("-").partition("=")
    known = _closest(name.replace("-", "_"), [*names, *_COMMON_PETSC_OPTIONS], _ANY_SIMILARITY)
    meant = f"-{known or name} {value}".strip()
    raise FCIError(f"options have one dash, and a space before a value: did you mean {meant} for {word}?")


def _refuse_stray_value(word: str, before: Sequence[str]) -> None:
    """Refuse a value unless the word before it is an option."""
    if before and _is_option(before[-1]):
        return
    if len(before) > 1 and _is_option(before[-2]):
        option, value = before[-2:]
        joined = f"{option} {value.rstrip(',')},{word.lstrip(',')}"
        raise FCIError(f"no option takes {word!r}; a list has commas and no spaces: did you mean {joined}?")
    raise FCIError(f"no option takes {word!r}: did you mean -velocity {word}, or -matrix {word}?")


def refuse_stray_words(words: Sequence[str], names: Sequence[str]) -> None:
    """Refuse a value that no option takes, and an option that is not in PETSc's form."""
    for index, word in enumerate(words):
        if _is_option(word):
            _refuse_gnu_form(word, names)
        else:
            _refuse_stray_value(word, words[:index])


def unused_options() -> list[str]:
    """Return the names of the options that nothing has asked for yet."""
    return [name for name in unused() if not name.startswith(_READ_AT_EXIT)]


def _unread_options() -> list[str]:
    """Return the unused options, but for those in the environment, which may be meant for other programs."""
    shared = os.environ.get("PETSC_OPTIONS", "").split()
    return [name for name in unused_options() if f"-{name}" not in shared]


def _no_such_option(name: str, meant: str | None) -> FCIError:
    return FCIError(f"there is no option -{name}; " + (f"did you mean -{meant}?" if meant else "-help lists them"))


def _intended_option(word: str, names: Sequence[str]) -> str | None:
    """Return the option of which a word lacks the prefix ``ksp_``, is the start, or is a near miss."""
    if f"ksp_{word}" in _COMMON_PETSC_OPTIONS:
        return f"ksp_{word}"
    if len(word) >= _MIN_ABBREVIATION:
        for name in names:
            if name.startswith(word):
                return name
    return _closest(word, names, _ANY_SIMILARITY)


def refuse_unknown(names: Sequence[str]) -> None:
    """Once the driver has read its options, refuse any other that is not one of a PETSc object."""
    for name in _unread_options():
        word = _normalised(name)
        if not _PETSC_OBJECT_PREFIX.search(word):
            raise _no_such_option(name, _intended_option(word, names))


def refuse_unknown_to_solver() -> None:
    """Once the KSP has read its options, refuse the rest of its kind, unless they are for another type or for later."""
    types = [*vars(PETSc.KSP.Type).values(), *vars(PETSc.PC.Type).values(), *_SHARED_FAMILIES]
    for name in _unread_options():
        owner, _, rest = _normalised(name).partition("_")
        family = rest.partition("_")[0]
        meant = _closest(_normalised(name), _COMMON_PETSC_OPTIONS, _PETSC_SIMILARITY)
        may_be_read = family in (*types, "view", "monitor") and meant in (None, name)
        is_variant = name.startswith(tuple(f"{option}_" for option in _COMMON_PETSC_OPTIONS))
        if owner in ("ksp", "pc") and not (may_be_read or is_variant):
            raise _no_such_option(name, meant)


def options_files(words: Sequence[str]) -> Iterator[Path]:
    """Yield the files of options that some words name, and those that the files name in turn."""
    for option, value in pairwise(words):
        if option.lower().startswith("-options_file") and os.path.isfile(value):
            yield Path(value)
            lines = os.fsdecode(Path(value).read_bytes()).splitlines()
            yield from options_files([word for line in lines for word in line.partition("#")[0].split()])
