"""Keep JAX's compiled programs between runs, in the user's cache folder."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import platformdirs

from jlqgp._common.private import find_exposure

_JAX_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_PROGRAM_FOLDER = "JLQGP_PROGRAM_CACHE"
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
    exposure = _choose_folder()
    yield
    if "jax" not in sys.modules:  # this command had no use for a cache
        return
    if exposure and sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(
                f"warning: compiled programs were neither loaded nor kept, because {exposure}. "
                f"Delete the cache, or set {_JAX_FOLDER} to a folder that only you can change.",
                file=sys.stderr,
            )
    elif _in_use():
        trim(_folder(), _LIMIT)


def _choose_folder() -> str | None:
    """Name the cache's folder in the environment. If it is unsafe, name none and return why."""
    os.environ.pop(_PROGRAM_FOLDER, None)
    given = os.environ.get(_JAX_FOLDER)
    if given is None and os.environ.get("JLQGP_NO_CACHE"):
        return None
    # An empty name is JAX's way to have no cache, and a bucket has no owner or mode to check.
    if given is not None and (not given or re.match(r"(?!file)\w+://", given)):
        return None
    os.environ.pop(_JAX_FOLDER, None)
    folder = _folder() if given is None else Path(os.path.realpath(given.removeprefix("file://")))
    try:
        _make_private(folder)
    except OSError:
        return None
    # The entries are code, which would run as this user.
    if exposure := find_exposure(folder):
        return exposure
    os.environ[_JAX_FOLDER] = str(folder)
    if given is None:
        os.environ[_PROGRAM_FOLDER] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        if folder.stat().st_mode & 0o077:
            with contextlib.suppress(OSError):
                folder.chmod(folder.stat().st_mode & 0o700)
    return None


def _make_private(folder: Path) -> None:
    """Make the folder, and any that is missing above it, closed to others whatever the umask."""
    if not folder.parent.exists():
        _make_private(folder.parent)
    folder.mkdir(mode=0o700, exist_ok=True)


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
        entries = [(entry, entry.stat()) for entry in folder.iterdir() if entry.is_file()]
        for entry, stat in sorted(entries, key=lambda e: -max(e[1].st_atime, e[1].st_mtime)):
            limit -= stat.st_size
            if limit < 0:
                entry.unlink(missing_ok=True)


def _folder() -> Path:
    """Our cache folder, without the symbolic links that could be changed after it is checked."""
    named = platformdirs.user_cache_path("jlqgp", appauthor=False) / "compiled"
    return Path(os.path.realpath(named))


def _in_use() -> bool:
    """Whether JAX uses our cache folder, and not none or the user's own."""
    return os.environ.get(_JAX_FOLDER) == str(_folder())
