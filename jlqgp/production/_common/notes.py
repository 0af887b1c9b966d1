"""Warnings about input that was read, though perhaps not as its author meant."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(message: str) -> None:
    """Issue a `UserWarning`, and keep its text if `collect_warnings` is active.

    A message that has been collected already is not issued again.
    """
    if (notes := _collected.get()) is not None:
        if message in notes:
            return
        notes.append(message)
    warnings.warn(message, UserWarning, stacklevel=2)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list that receives every message of `warn`. The warnings are still issued too."""
    notes: list[str] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)
