"""What makes a result again: the files that were read, and the versions."""

import hashlib
from collections.abc import Iterable, Mapping
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import NamedTuple

from jlqgp.production.files.text._source import FilePath, decode, read_bytes

_SHOWN_BYTES = 200_000


class Source(NamedTuple):
    name: str
    sha256: str | None
    text: str | None  # of a small TOML file


def sources(read: Mapping[Path, bytes | None]) -> list[Source]:
    found = []
    for path, data in read.items():
        if data is None:
            found.append(Source(str(path), None, None))
            continue
        shown = path.suffix.lower() == ".toml" and len(data) <= _SHOWN_BYTES
        text = decode(data, path) if shown else None
        found.append(Source(str(path), hashlib.sha256(data).hexdigest(), text))
    return found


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
