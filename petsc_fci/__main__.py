"""``python -m petsc_fci``."""

import sys

from .errors import FCIError

if __name__ == "__main__":
    try:
        from .driver.main import main
    except FCIError as error:  # No usable PETSc.
        sys.exit(f"petsc_fci: {error}")
    sys.exit(main())
