"""Write a file whole or not at all, and never over an input."""

import csv
import io
import math
import os
import secrets
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from jlqgp.production._errors import InputError

from ._source import FilePath
from ._words import FORMULA_STARTS

DRAFTS: set[Path] = set()  # being written now; a process that ends without unwinding removes them


def write_text(path: FilePath, text: str) -> None:
    """Write UTF-8 text. If the write fails or is interrupted, an existing file stays whole."""
    data = text.encode()
    try:
        if _is_stream(path):
            Path(path).write_bytes(data)
            return
        target = _target(path)
        draft = _draft(target)
        DRAFTS.add(draft)
        try:
            with open(draft, "xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
            DRAFTS.discard(draft)
    except OSError as error:
        raise _unwritable(path, error) from None


def write_toml(path: FilePath, comment: str, document: Mapping[str, object]) -> None:
    """Write a TOML file that begins with a line of comment, whole or not at all."""
    write_text(path, f"# {comment}\n{tomli_w.dumps(document)}")


def check_writable(path: FilePath) -> None:
    """Raise now the error that `write_text` would raise after long work. Changes nothing."""
    try:
        if not _is_stream(path):
            draft = _draft(_target(path))
            draft.touch(exist_ok=False)
            draft.unlink()
    except OSError as error:
        raise _unwritable(path, error) from None


def check_outputs(outputs: Iterable[FilePath | None], inputs: Iterable[FilePath]) -> None:
    """Before any long work: each output can be written, and replaces no input or other output."""
    taken = dict.fromkeys(inputs, "input")
    for path in (path for path in outputs if path is not None and not _is_stream(path)):
        for other, use in taken.items():
            if _same_file(path, other):
                raise InputError(
                    f"{path}: this command already uses that file, as its {use} {other}. "
                    "Write to another one."
                )
        check_writable(path)
        taken[path] = "output"


def write_csv(path: FilePath, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table for a spreadsheet, in which text stays text and numbers stay numbers.

    Text that would be taken for a formula gets a leading apostrophe, which our readers take off.
    None and NaN are empty cells. A byte-order mark tells Excel that the file is UTF-8.
    """
    text = io.StringIO()
    csv.writer(text).writerows([_cell(value) for value in row] for row in [headers, *rows])
    write_text(path, "\ufeff" + text.getvalue())


def _cell(value: Any) -> object:
    if hasattr(value, "item"):
        value = value.item()
    if value == -math.inf:
        value = str(value)
    if isinstance(value, str) and value.lstrip("' ").startswith(FORMULA_STARTS):
        return "'" + value
    return None if isinstance(value, float) and math.isnan(value) else value


def _is_stream(path: FilePath) -> bool:
    """Whether this is a device or a pipe, which must be written to and not replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _same_file(a: FilePath, b: FilePath) -> bool:
    try:
        return os.path.samefile(a, b)  # also where letter case does not count
    except OSError:
        return os.path.realpath(a) == os.path.realpath(b)


def _target(path: FilePath) -> Path:
    """The file to replace, which is the one behind a link."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise InputError(f"{path}: this is a folder. Give the name of a file to write.")
    if not target.parent.is_dir():
        raise InputError(f"{path}: there is no folder {Path(path).parent}. Create it first.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"{path}: the file is read-only. Write to another one.")
    return target


def _draft(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")


def _unwritable(path: FilePath, error: OSError) -> InputError:
    return InputError(
        f"{path}: cannot write the file ({error.strerror or error}). "
        "Close any program that has it open, or write it somewhere else."
    )
