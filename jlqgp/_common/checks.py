"""Checks of plain arguments: counts and batch sizes."""

from collections.abc import Iterable

import numpy as np


def check_count(value: object, name: str, least: int = 1) -> int:
    """The value as an `int`. Raise unless it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a Python integer of at least {least}, got {value!r}.")
    return int(value)


def batch_length(lengths: Iterable[tuple[str, int]]) -> int:
    """The length that the batch axes of all these named arrays share."""
    names: dict[int, list[str]] = {}
    for name, length in lengths:
        names.setdefault(length, []).append(name)
    if len(names) != 1:
        found = (
            "; ".join(f"{size} in {', '.join(group)}" for size, group in names.items()) or "none"
        )
        raise ValueError(f"The batch axes disagree: {found}. Give them all the same length.")
    return next(iter(names))
