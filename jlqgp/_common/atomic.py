"""Writing a file whole or not at all, for the same people as before."""

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

# The temporary files that are being written now. After Ctrl-C the command line may exit without
# running `finally` blocks, so it removes these itself.
DRAFTS: set[Path] = set()
_ACCESS_LIST = "system.posix_acl_access"  # Linux's attribute for the rights of further users


class OwnershipError(PermissionError):
    """This user cannot give a new file the owner and group of the one that it would replace."""


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[BinaryIO]:
    """Yield a temporary file. If all goes well, it replaces the target."""
    with drafting(target) as (draft, file):
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()  # Windows renames no open file
        os.replace(draft, target)


@contextlib.contextmanager
def drafting(target: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """Yield the name and stream of an empty file, with the target's owner, group and rights.

    It lies in the target's folder, since a rename is atomic only on one file system. It is removed
    afterwards.
    """
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")
    old = target.stat() if target.exists() else None
    # Whoever opens a file keeps that access. So it is closed to others until its group is right.
    mode = 0o666 if old is None else old.st_mode & 0o600
    DRAFTS.add(draft)
    try:
        with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as file:
            if old is not None and os.name == "posix":
                _copy_owner(old, file.fileno())
                _copy_access_list(target, file.fileno())
                _copy_mode(old, file.fileno())
            yield draft, file
    finally:
        draft.unlink(missing_ok=True)
        DRAFTS.discard(draft)


def _copy_owner(old: os.stat_result, descriptor: int) -> None:
    new = os.fstat(descriptor)
    if (new.st_uid, new.st_gid) == (old.st_uid, old.st_gid):
        return
    try:
        os.fchown(descriptor, old.st_uid, old.st_gid)
    except OSError as error:
        raise OwnershipError(
            errno.EPERM,
            "the file belongs to another user or group, and replacing it would make it yours. "
            "Write to another one, or delete it first",
        ) from error


def _copy_access_list(target: Path, descriptor: int) -> None:
    """Give the draft the target's list, in place of any that it has inherited from the folder."""
    if not hasattr(os, "getxattr"):
        return
    if (entries := _read_access_list(target)) is not None:
        os.setxattr(descriptor, _ACCESS_LIST, entries)
    elif _read_access_list(descriptor) is not None:
        os.removexattr(descriptor, _ACCESS_LIST)


def _read_access_list(file: Path | int) -> bytes | None:
    try:
        return os.getxattr(file, _ACCESS_LIST)
    except OSError as error:
        if error.errno in (errno.ENODATA, errno.ENOTSUP):
            return None
        raise


def _copy_mode(old: os.stat_result, descriptor: int) -> None:
    # A file system with one mode for all files, such as FAT, may refuse even to set that one.
    if os.fstat(descriptor).st_mode != old.st_mode:
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
