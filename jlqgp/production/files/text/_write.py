"""Write a file atomically (whole or not at all), and never over an input."""

import math
import numbers
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import tomli_w

from jlqgp._common.atomic import OwnershipError, drafting, replacing
from jlqgp.production._common.streams import (
    check_stream,
    is_stream,
    standard_stream_of,
    write_to_stream,
)
from jlqgp.production._errors import InputError

from ._formulas import guard_formulas
from ._source import FilePath

_NEEDS_QUOTES = re.compile(r'[,;|"\t\r\n]')


def write_text(path: FilePath, text: str) -> None:
    """Write a UTF-8 text file atomically.

    The text goes to a temporary file in the same folder, which then replaces the target. If the
    write fails or is interrupted, an existing file is left as it was.

    Args:
        path: the file to write, in a folder that exists. An existing file keeps its owner, group
            and permissions, and a symbolic link is followed. A device, a pipe or an open descriptor
            such as /dev/stdout is added to, wherever it leads.
        text: the whole content. Line endings are not translated.

    Returns:
        None.

    Raises:
        InputError: `path` is a folder or read-only, its folder is missing, its owner or group
            cannot be kept, or the write fails.

    Example:
        >>> from pathlib import Path
        >>> from jlqgp.production import files
        >>> files.write_text("note.txt", "Saw 1 is down.")
        >>> Path("note.txt").read_text()
        'Saw 1 is down.'
    """
    data = text.encode()
    try:
        if is_stream(path):
            write_to_stream(path, data)
            return
        with replacing(_target(path)) as file:
            file.write(data)
    except OSError as error:
        raise _unwritable(path, error) from None


def write_toml(path: FilePath, comment: str, document: Mapping[str, object]) -> None:
    """Write a TOML file that begins with a line of comment, whole or not at all."""
    write_text(path, f"# {comment}\n{tomli_w.dumps(document)}")


def check_writable(path: FilePath) -> None:
    """Check that `write_text` could write a file, before long work that would be lost.

    An empty temporary file is created beside `path` and removed again. Nothing else changes.

    Args:
        path: the file that is to be written later. It need not exist.

    Returns:
        None, if the file can be written.

    Raises:
        InputError: `path` is a folder or read-only, its folder is missing or cannot be written, or
            its owner or group cannot be kept.

    Example:
        >>> from jlqgp.production import InputError, files
        >>> files.check_writable("plan.html")
        >>> try:
        ...     files.check_writable("absent/plan.html")
        ... except InputError as error:
        ...     print(error)
        absent/plan.html: there is no folder absent. Create it first.
    """
    try:
        if is_stream(path):
            check_stream(path)
        else:
            with drafting(_target(path)):
                pass
    except OSError as error:
        raise _unwritable(path, error) from None


def check_outputs(outputs: Iterable[FilePath | None], inputs: Iterable[FilePath]) -> None:
    """Check that each output can be written, and would replace no input or other output."""
    taken = dict.fromkeys(inputs, "input")
    for path in (path for path in outputs if path is not None):
        if is_stream(path):
            check_writable(path)
            continue
        if stream := standard_stream_of(path):
            raise InputError(
                f"{path}: the {stream} of this command already goes to that file. Write to "
                "another one, or to /dev/stdout to have both in one."
            )
        for other, use in taken.items():
            if _same_file(path, other):
                raise InputError(
                    f"{path}: this command already uses that file, as its {use} {other}. "
                    "Write to another one."
                )
        check_writable(path)
        taken[path] = "output"


def write_csv(path: FilePath, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file for a spreadsheet, in which text stays text and numbers stay numbers.

    The file is written atomically, as by `write_text`. A byte-order mark tells Excel that it is
    UTF-8. Text that a spreadsheet would run as a formula, such as "=A1", gets a leading apostrophe.
    So does such a part of a text that follows a semicolon or another separator, at which a
    spreadsheet might split it. jlqgp's readers remove the apostrophes again.

    Args:
        path: the file to write.
        headers: the name of each column.
        rows: the cells of each row. NumPy and JAX scalars are written as plain numbers, and None
            and NaN as empty cells.

    Returns:
        None.

    Raises:
        InputError: the file cannot be written.

    Example:
        >>> from pathlib import Path
        >>> from jlqgp.production import files
        >>> files.write_csv("rates.csv", ["name", "rate"], [["Saw", 40], ["=A1", None]])
        >>> Path("rates.csv").read_text("utf-8-sig").splitlines()
        ['name,rate', 'Saw,40', "'=A1,"]
    """
    # A row of one empty cell needs quotes, or it would be read as a blank line.
    lines = (",".join(map(_format_cell, row)) or '""' for row in [headers, *rows])
    write_text(path, "\ufeff" + "".join(f"{line}\r\n" for line in lines))


def _format_cell(value: object) -> str:
    """A value as it is written to a CSV file. Python's writer would not quote a semicolon."""
    if item := getattr(value, "item", None):  # a NumPy or JAX scalar
        value = item()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    # A spreadsheet would take -inf for a formula, so it is guarded like text.
    if isinstance(value, numbers.Number) and value != -math.inf:
        return str(value)
    text = guard_formulas(str(value))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _same_file(a: FilePath, b: FilePath) -> bool:
    try:
        return os.path.samefile(a, b)  # also where letter case does not count
    except OSError:
        return os.path.realpath(a) == os.path.realpath(b)


def _target(path: FilePath) -> Path:
    """The file to replace, with symbolic links resolved. Raises if it cannot be replaced."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise InputError(f"{path}: this is a folder. Give the name of a file to write.")
    if not target.parent.is_dir():
        raise InputError(f"{path}: there is no folder {Path(path).parent}. Create it first.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"{path}: the file is read-only. Write to another one.")
    return target


def _unwritable(path: FilePath, error: OSError) -> InputError:
    if isinstance(error, OwnershipError):
        return InputError(f"{path}: {error.strerror}.")
    return InputError(
        f"{path}: cannot write the file ({error.strerror or error}). "
        "Close any program that has it open, or write it somewhere else."
    )
