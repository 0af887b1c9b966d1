"""Warnings about input that was read, though perhaps not as its author meant."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(message: str) -> None:
    if (notes := _collected.get()) is not None:
        notes.append(message)
    warnings.warn(message, UserWarning, stacklevel=2)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Also keep the warnings, for a result that carries them."""
    notes: list[str] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)
