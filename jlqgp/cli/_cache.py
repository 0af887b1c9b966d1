"""Keep JAX's compiled programs between runs, in the user's cache folder."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import platformdirs

_LIMIT = 256 * 2**20  # bytes
# JAX only warns of a damaged entry, and never replaces it. The second group is the program's name.
_CACHE_WARNING = re.compile(
    r"Error (reading|writing) persistent compilation cache entry for '(.*?)':"
)


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Set JAX's environment variables for the cache, and trim it afterwards.

    JAX's own size limit is not used: it scans the folder at each write, under a lock that a
    read-only folder cannot give, and one lost time stamp stops it for good.
    """
    folder = _folder()
    try:
        wanted = not os.environ.get("JLQGP_NO_CACHE")
        if wanted and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # private: the entries are code
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ["JLQGP_PROGRAM_CACHE"] = str(folder)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    except OSError:
        pass
    yield
    if _in_use() and "jax" in sys.modules:
        trim(folder, _LIMIT)


def discard_bad_entries(warning: str) -> bool:
    """If a warning is about our cache, delete that program's entries and return True."""
    if not (_in_use() and (found := _CACHE_WARNING.match(warning))):
        return False
    with contextlib.suppress(OSError):
        for entry in _folder().iterdir():
            if entry.name.startswith(f"{found[2]}-"):
                entry.unlink(missing_ok=True)
    return True


def trim(folder: Path, limit: int) -> None:
    """Delete the least recently used entries, until the rest take at most `limit` bytes."""
    with contextlib.suppress(OSError):
        entries = [(entry, entry.stat()) for entry in folder.glob("*-cache") if entry.is_file()]
        for entry, stat in sorted(entries, key=lambda e: -max(e[1].st_atime, e[1].st_mtime)):
            limit -= stat.st_size
            if limit < 0:
                entry.unlink(missing_ok=True)


def _folder() -> Path:
    return platformdirs.user_cache_path("jlqgp", appauthor=False) / "compiled"


def _in_use() -> bool:
    """Whether JAX uses our cache folder, and not none or the user's own."""
    return os.environ.get("JAX_COMPILATION_CACHE_DIR") == str(_folder())
