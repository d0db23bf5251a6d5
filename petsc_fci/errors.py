"""The package's exception."""


class FCIError(Exception):
    """Bad input or an unusable environment. Under MPI it is raised on every rank."""
