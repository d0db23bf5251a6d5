"""Slips of the hand on the command line, which PETSc would pass over, so that another problem got solved."""

import ctypes
import difflib
import re
from collections.abc import Iterable, Sequence

from ..errors import FCIError
from ..runtime import PETSc, call

_COMMON = (
    *(
        f"ksp_{name}"
        for name in ("type", "rtol", "atol", "divtol", "max_it", "min_it", "monitor", "view", "gmres_restart")
    ),
    *(
        "ksp_converged_reason",
        "ksp_pc_side",
        "pc_type",
        "pc_python_type",
        "ksp_python_type",
        "options_file",
        "log_view",
    ),
)


def _is_option(word: str) -> bool:
    return bool(re.match(r"-+(?!(inf|nan)\b)[a-zA-Z]", word))


def refuse_stray_words(words: Sequence[str], names: Iterable[str]) -> None:
    """Refuse a value that no option takes, and an option that is not in PETSc's form."""
    for k, word in enumerate(words):
        if _is_option(word) and (word.startswith("--") or "=" in word) and word != "--help":
            name, _, value = word.lstrip("-").partition("=")
            name = (difflib.get_close_matches(name.replace("-", "_"), [*names, *_COMMON], 1) or [name])[0]
            meant = f"-{name} {value}".strip()
            raise FCIError(f"options have one dash, and a space before a value: did you mean {meant} for {word}?")
        if not _is_option(word) and not (k and _is_option(words[k - 1])):
            if k > 1 and _is_option(words[k - 2]):
                joined = f"{words[k - 2]} {words[k - 1].rstrip(',')},{word.lstrip(',')}"
                raise FCIError(f"no option takes {word!r}; a list has commas and no spaces: did you mean {joined}?")
            raise FCIError(f"no option takes {word!r}: did you mean -velocity {word}, or -matrix {word}?")


def unused_options() -> list[str]:
    """Return the names of the options that nothing has asked for yet."""
    unused = []
    for name in PETSc.Options().getAll():
        used = ctypes.c_int(0)
        call("PetscOptionsUsed", 0, name.encode(), ctypes.byref(used))
        if not used.value and not name.startswith(("log_", "options_", "malloc", "memory_view")):
            unused.append(name)
    return unused


def _refuse(name: str, close: Sequence[str]) -> None:
    if close:
        raise FCIError(f"there is no option -{name}; did you mean -{close[0]}?")


def refuse_misspellings(names: Sequence[str]) -> None:
    """Refuse an option that is nearly one of the driver's, once those have been read."""
    for name in unused_options():
        word = name.lower().replace("-", "_")
        if not re.search(r"(^|_)(ksp|pc|fci|mat|vec)_", word):
            _refuse(name, [known for known in _COMMON if known == f"ksp_{word}"])
            _refuse(name, [known for known in names if len(word) > 2 and known.startswith(word)])
            _refuse(name, difflib.get_close_matches(word, names, 1, 0.75))


def refuse_solver_misspellings() -> None:
    """The same for PETSc's commonest, once the KSP has read its own. Those of inner solvers are read later."""
    for name in unused_options():
        if not name.startswith(_COMMON) or name[:-1] in _COMMON:
            inner = re.search(r"._(ksp|pc)_", name)
            _refuse(name, [] if inner else difflib.get_close_matches(name.lower().replace("-", "_"), _COMMON, 1, 0.88))
