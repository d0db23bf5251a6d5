"""``python -m petsc_fci``."""

import sys

from .errors import FCIError

if __name__ == "__main__":
    try:
        from .runtime import untrapped
    except FCIError as error:  # No usable PETSc.
        sys.exit(f"petsc_fci: {error}")
    with untrapped():
        from .driver.main import main

        sys.exit(main())
