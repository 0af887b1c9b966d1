"""Limits on the size of input. Each is far above real use, and is checked before heavy work."""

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
