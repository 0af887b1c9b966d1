# Each name is imported when it is first used.

from ._read import read_events, read_plant
from ._status import read_status, write_status
from .logs._fit import Fit, fit
from .plant._check import Check, check
from .plant._init import Example, init
from .text._write import check_writable, write_csv, write_text

__all__ = [
    "Check",
    "Example",
    "Fit",
    "check",
    "check_writable",
    "fit",
    "init",
    "read_events",
    "read_plant",
    "read_status",
    "write_csv",
    "write_status",
    "write_text",
]
