"""Warnings about input that was read, though perhaps not as its author meant."""

import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

from .words import counted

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


class NumberedRows(Protocol):
    """One or more tables, as far as a message needs them to point at some rows."""

    @property
    def name(self) -> str: ...

    def numbered(self, rows: Iterable[int]) -> str: ...


def warn_of_rows(
    source: NumberedRows, rows: Collection[int], noun: str, finding: str, remedy: str = ""
) -> None:
    """If there are any rows, warn of them, as in 'log.csv: 2 stops left out: rows 3, 7.'"""
    if rows:
        count = counted(len(rows), noun)
        warn(f"{source.name}: {count} {finding}: {source.numbered(rows)}. {remedy}".rstrip())


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list that receives every message of `warn`. The warnings are still issued too."""
    notes: list[str] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)
