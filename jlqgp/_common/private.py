"""Whether a folder is safe to load code from: nobody else can have put anything into it."""

import os
import stat
from pathlib import Path

_WRITABLE = stat.S_IWGRP | stat.S_IWOTH
_ENTERABLE = stat.S_IXGRP | stat.S_IXOTH


def find_exposure(folder: Path) -> str | None:
    """Why another user could change what the folder holds, or None if none could.

    `folder` must hold no symbolic link, as after `Path.resolve`. Windows has no owners and modes to
    check, and keeps a user's folders private by itself.
    """
    if os.name != "posix":
        return None
    try:
        return _check_folder(folder) or _check_parents(folder) or _check_entries(folder)
    except OSError as error:
        return f"{folder} cannot be checked ({error.strerror})"


def _check_folder(folder: Path) -> str | None:
    found = folder.lstat()
    if found.st_uid != os.geteuid():
        return f"{folder} belongs to another user"
    return f"other users can write to {folder}" if found.st_mode & _WRITABLE else None


def _check_parents(folder: Path) -> str | None:
    """Whoever can write to a folder above could put another in this one's place."""
    # In a container, the system's folders may show as those of an unknown user.
    trusted = {os.geteuid(), 0, os.stat(folder.anchor).st_uid}
    for parent in folder.parents:
        found = parent.lstat()
        if found.st_uid not in trusted:
            return f"{parent} belongs to another user"
        shared = stat.S_IWOTH if _is_personal_group(found.st_gid) else _WRITABLE
        # In a sticky folder, such as /tmp, only an entry's owner can rename it.
        if found.st_mode & shared and not found.st_mode & stat.S_ISVTX:
            return f"other users can write to {parent}"
    return None


def _check_entries(folder: Path) -> str | None:
    """Closing a folder does not remove what was put there while it was open."""
    can_enter = folder.lstat().st_mode & _ENTERABLE
    for entry in folder.iterdir():
        try:
            found = entry.lstat()
        except FileNotFoundError:  # another run has just removed it
            continue
        if found.st_uid not in (os.geteuid(), 0):
            return f"{entry} belongs to another user"
        if can_enter and found.st_mode & _WRITABLE:
            return f"other users can write to {entry}"
    return None


def _is_personal_group(group: int) -> bool:
    """Whether the group is the user's alone, as those are that Debian makes for each user."""
    import grp  # which Windows lacks, as it does the next
    import pwd

    try:
        user = pwd.getpwuid(os.geteuid())
        found = grp.getgrgid(group)
    except KeyError:
        return False
    return found.gr_name == user.pw_name and set(found.gr_mem) <= {user.pw_name}
