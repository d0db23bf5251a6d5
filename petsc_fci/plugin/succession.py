"""What a Python type has been told and has built belongs to its PETSc object, and not to one context.

While ``-pc_python_type`` or ``-ksp_python_type`` is in the database, petsc4py replaces the context at every
``KSPSetFromOptions``: it constructs a new one, destroys the old one, and then creates the new one.
"""

import weakref
from typing import Any

from ..hooks import forget, watch
from ..options_database import database_of, given
from ..runtime import ask

_unattached: "weakref.WeakSet[Context]" = weakref.WeakSet()  # The latest to be constructed, until it is created.


class Context:
    """A context that hands all its state on to the one that the options put in its place.

    The two then share that state, so a host may go on using either.
    """

    def __init__(self) -> None:
        self._predecessor: tuple[Context, int] | None = None  # With the identity of its PETSc object.
        _unattached.clear()
        _unattached.add(self)

    @property
    def is_blank(self) -> bool:
        """Whether the host has set nothing on it."""
        return True

    def release(self) -> None:
        """Free all that has been built."""

    def first_create(self, owner: Any) -> None:
        """Prepare a PETSc object that has had no context of this type."""

    def succeed(self, predecessor: "Context", owner: Any) -> None:
        """Hold a context that has been destroyed, until `create` shows whether this one is to take its place."""
        if self._predecessor is not None:
            self._predecessor[0].release()
        self._predecessor = predecessor, ask("PetscObjectGetId", owner)

    def create(self, owner: Any) -> None:
        _unattached.discard(self)
        watch(owner)
        if self._predecessor is not None:
            (predecessor, identity), self._predecessor = self._predecessor, None
            if identity == ask("PetscObjectGetId", owner) and _is_named_by_option(owner):
                self.__dict__ = predecessor.__dict__
                return
            predecessor.release()
        self.first_create(owner)

    def destroy(self, owner: Any) -> None:
        forget(owner)
        heir = next(iter(_unattached), None)
        if heir is not None and isinstance(self, type(heir)) and heir.is_blank:
            heir.succeed(self, owner)
        else:
            self.release()

    def reset(self, owner: Any) -> None:
        self.release()


def _is_named_by_option(owner: Any) -> bool:
    with database_of(owner):
        return given(owner.getOptionsPrefix() or "", f"{type(owner).__name__.lower()}_python_type") is not None
