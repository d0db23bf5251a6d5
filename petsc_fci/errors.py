"""The package's exception."""


class FCIError(Exception):
    """Bad input or an unusable environment. Under MPI it is raised on every rank."""

    shown = False  # Whether it has been printed already.


def cause_of(error: BaseException | None) -> FCIError | None:
    """Return the `FCIError` behind an exception. Newer petsc4py wraps one from a Python type in its own."""
    while error is not None and not isinstance(error, FCIError):
        error = error.__cause__
    return error


def out_of_memory(error: MemoryError) -> FCIError:
    return FCIError(f"out of memory: {str(error) or 'an allocation has failed'}")
