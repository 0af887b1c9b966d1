"""The command line: arguments in, tables or JSON out."""

from . import _files, _planning  # noqa: F401  (importing them registers their commands)
from ._main import main

__all__ = ["main"]
