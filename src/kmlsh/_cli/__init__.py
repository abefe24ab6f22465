"""The `kmlsh` command. PyArrow, SciPy and the like load inside commands, so help is quick."""

from kmlsh._cli.app import main

__all__ = ["main"]
