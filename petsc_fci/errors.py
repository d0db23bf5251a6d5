"""The package's exceptions."""

import traceback


class FCIError(Exception):
    """Bad input or an unusable environment. Under MPI it is raised on every rank."""

    shown = False  # Whether it has been printed already.

    def mark_shown(self) -> None:
        self.shown = True


class RankFailure(FCIError):
    """Some ranks have failed, and all ranks have been told of it."""


class OutOfMemory(RankFailure):
    """An allocation has failed on some rank."""


def cause_of(error: BaseException | None) -> FCIError | None:
    """Return the `FCIError` behind an exception. Newer petsc4py wraps one from a Python type in its own."""
    while error is not None and not isinstance(error, FCIError):
        error = error.__cause__
    return error


def release_frames(error: BaseException | None) -> None:
    """Drop the variables that the tracebacks of an error and of its causes hold.

    They include references to PETSc objects, often in a cycle. Python would collect that at another time on each rank,
    and the ranks would then disagree on who destroys an object, which is collective.
    """
    while error is not None:
        traceback.clear_frames(error.__traceback__)
        error = error.__cause__ or error.__context__


def discard(error: BaseException) -> None:
    """Break the reference cycles of an error that has been dealt with."""
    release_frames(error)
    error.__traceback__ = None
    error.__cause__ = None
    error.__context__ = None
