"""``python -m petsc_fci``, and the command ``petsc-fci``."""

import sys

from .driver import HELP_WORDS, VERSION_WORDS
from .driver.signals import on_interruption
from .errors import FCIError


def run() -> None:
    on_interruption()
    words = sys.argv[1:]
    # PETSc would print its own help or version first, and take the -c of python -c for an option.
    sys.argv[:] = ["petsc-fci", *(word for word in words if word not in HELP_WORDS + VERSION_WORDS)]
    try:
        from .runtime import untrapped
    except FCIError as error:  # No usable PETSc.
        sys.exit(f"petsc_fci: {error}")
    on_interruption()  # PETSc has put in a handler of its own.
    with untrapped():
        from .driver.main import main

        sys.exit(main(words, handle_signals=True))


if __name__ == "__main__":
    run()
