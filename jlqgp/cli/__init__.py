"""The command line: arguments in, tables or JSON out."""

from ._process import main, run

__all__ = ["main", "run"]
