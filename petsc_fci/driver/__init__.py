"""The command line, `python -m petsc_fci`."""

HELP_WORDS = ("-help", "-h", "--help")
