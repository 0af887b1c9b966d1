"""The plant file: its fields, its calendar and its workstation tables, with `check` and `init`."""
