"""A production line whose workstations fail and need maintenance."""
