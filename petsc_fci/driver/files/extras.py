"""Libraries that only an extra of the package installs."""

from importlib import import_module
from typing import Any

from ...errors import FCIError


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import a module, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise FCIError(f"{purpose} needs {library}: pip install 'petsc_fci[{extra}]'") from None
