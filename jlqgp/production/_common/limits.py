"""Limits on the size of input. Each is far above real use, and is checked before heavy work."""

from jlqgp.production._errors import InputError

TOML_BYTES = 1_000_000
TABLE_BYTES = 100_000_000
UNPACKED_BYTES = 500_000_000  # of a workbook, which is a zip archive
ROWS = 2_000_000
CELLS = 30_000_000
STAGES = 100
WORKSTATIONS = 1000
LOG_WORKSTATIONS = 5000
FAILURE_KINDS = 20  # of one workstation
ORDERS = 5000  # up to the horizon
ORDER_BOOK_ROWS = 100_000
PLANNED_STOPS = 1000
DEMAND_STEPS = 5000
TABLES = 10  # of workstations, in one plant
SHIFTS = 100
CLOSURES = 5000
HORIZON = 1e7  # hours
EVENTS = 5_000_000  # the expected number on one simulated path
# No finite number may be larger than this, and none that must be positive smaller than its inverse.
MAGNITUDE = 1e15
ROUNDING = 1e-6  # by which a simulated stock, rate or time may stray past its bound


def check_count(
    count: int, limit: int, things: str, place: object, remedy: str = "Merge some."
) -> None:
    """Refuse more than `limit` of some things."""
    if count > limit:
        raise InputError(
            f"{place}: {count:,} {things} are more than the limit of {limit:,}. {remedy}"
        )
