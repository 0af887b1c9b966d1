"""Everything that the command line prints. Names from a user's files are never read as markup."""

import json
import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TextIO

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
# A cell that starts with a number, or is empty, a dash or "off".
_NUMERIC = re.compile(r"[-+−<>≥≤ ]*(\d|inf\b)|[-–]?$|off$")
_UNLIMITED_WIDTH = 10_000  # so that a table sent to a file or a pipe is never wrapped


def print_json(result: Mapping[str, object]) -> None:
    """Print one strict JSON object. A number that is not finite becomes null."""
    print(json.dumps(_plain(result), indent=2, allow_nan=False))


def print_table(
    title: str, headers: Sequence[str], rows: Iterable[Sequence[object]], note: str = ""
) -> None:
    """Print a table, any note and a blank line. Numeric columns but the first are aligned right."""
    cells = [[_printable(_cell(value), sys.stdout) for value in row] for row in rows]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        numeric = index > 0 and all(_NUMERIC.match(row[index]) for row in cells)
        heading = Text(_printable(header, sys.stdout))
        table.add_column(heading, justify="right" if numeric else "left", overflow="fold")
    for row in cells:
        table.add_row(*map(Text, row))
    console = Console(width=None if sys.stdout.isatty() else _UNLIMITED_WIDTH)
    with console.capture() as drawn:
        if title:
            console.print(Text(_printable(title, sys.stdout), style="bold"))
        console.print(table)
        if note:
            console.print(Text(_printable(note, sys.stdout)))
    print(drawn.get())


def number(value: float, digits: int = 6) -> str:
    """A number with so many significant digits, and never with an exponent if it is large."""
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:,.{digits}g}"


def say(text: str = "") -> None:
    """Print a line on standard output."""
    print(_printable(text, sys.stdout))


def complain(text: str) -> None:
    """Print a line on standard error."""
    print(_printable(text, sys.stderr), file=sys.stderr)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Yield `report(task, done, total)`, which draws on standard error if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda task, done, total: None
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    console = Console(stderr=True)
    bars: dict[str, TaskID] = {}
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:

        def report(task: str, done: int, total: int) -> None:
            if task not in bars:
                bars[task] = progress.add_task(_printable(task, sys.stderr))
            progress.update(bars[task], completed=done, total=total)

        yield report


def _plain(value: object) -> object:
    """A value with arrays as lists and numbers that are not finite as None, as JSON needs."""
    if tolist := getattr(value, "tolist", None):  # a NumPy or JAX array
        value = tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cell(value: object) -> str:
    if value is None:
        return "-"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _printable(text: str, stream: TextIO) -> str:
    """Escape control characters, and any character that the stream cannot encode."""
    text = _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)
    encoding = stream.encoding or "utf-8"
    return (
        text.replace("±", "±" if "±".encode(encoding, "ignore") else "+/-")
        .encode(encoding, "backslashreplace")
        .decode(encoding)
    )
