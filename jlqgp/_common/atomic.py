"""Writing a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

# The temporary files that are being written now. After Ctrl-C the command line may exit without
# running `finally` blocks, so it removes these itself.
DRAFTS: set[Path] = set()


def draft_of(target: Path) -> Path:
    """A temporary name in the target's folder, since a rename is atomic only on one file system."""
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[BinaryIO]:
    """Yield a temporary file. If all goes well it replaces the target, with its permissions."""
    draft = draft_of(target)
    DRAFTS.add(draft)
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
        DRAFTS.discard(draft)
