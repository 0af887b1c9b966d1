"""What a report records so that its result can be reproduced: input files and versions."""

import hashlib
from collections.abc import Iterable, Mapping
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import NamedTuple

from jlqgp.production.files.text._source import FilePath, read_bytes


class InputFile(NamedTuple):
    """An input file as the report lists it."""

    name: str
    sha256: str | None  # None for a pipe


def sources(read: Mapping[Path, bytes | None]) -> list[InputFile]:
    """The checksum of each file that was read. Its text, with any comments, stays off the page."""
    return [
        InputFile(str(path), None if data is None else hashlib.sha256(data).hexdigest())
        for path, data in read.items()
    ]


def read_again(files: Iterable[FilePath]) -> dict[Path, bytes | None]:
    """The content of each file, or None for a pipe, which cannot be read twice."""
    return {
        path: None if path.exists() and not path.is_file() else read_bytes(path, 2**31)
        for path in map(Path, files)
    }


def versions() -> dict[str, str]:
    try:
        return {name: version(name) for name in ("jlqgp", "jax")}
    except PackageNotFoundError:
        return {"jlqgp": "unknown (not installed)"}
