"""Whether the code on disk is still the code that this process started with.

`jlqgp/__init__.py` imports this module before any other, so it imports nothing heavy.
"""

import contextlib
import importlib.util
import os
from pathlib import Path

# The libraries whose code can change a traced program.
LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "optimistix", "lineax", "numpy", "optax")


def source_files() -> list[str]:
    """The paths of jlqgp's modules, in a fixed order."""
    folders = os.walk(Path(__file__).parents[1])
    return sorted(
        os.path.join(folder, name)
        for folder, _, names in folders
        for name in names
        if name.endswith(".py")
    )


def is_unchanged() -> bool:
    """Whether no file of jlqgp, and none of `LIBRARIES`, was replaced since jlqgp was imported."""
    return _AT_IMPORT is not None and _stamps() == _AT_IMPORT


def _stamps() -> dict[str, tuple[int, ...]] | None:
    """The identity and time stamps of each file. None if one is missing, as in mid-upgrade."""
    with contextlib.suppress(OSError, ValueError):
        # An installer replaces every file of a library, so its first one stands for them all.
        libraries = [getattr(importlib.util.find_spec(name), "origin", None) for name in LIBRARIES]
        stats = {
            path: os.stat(path) for path in (__file__, *source_files(), *filter(None, libraries))
        }
        # The time of the last change of status is one that no program can set back.
        return {
            path: (s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for path, s in stats.items()
        }
    return None


_AT_IMPORT = _stamps()
