"""The files that planners have: plants, event lists, status files and downtime logs."""

from ._read import read_events, read_plant
from ._write import check_writable, write_csv, write_text

__all__ = ["check_writable", "read_events", "read_plant", "write_csv", "write_text"]
