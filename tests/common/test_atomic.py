"""A replaced file is open to the same people as before, and so is its draft."""

import os
import stat
import struct

import pytest

from jlqgp._common.atomic import replacing
from jlqgp.production import InputError, files

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")
as_root = pytest.mark.skipif(os.name != "posix" or os.geteuid(), reason="gives files away")
OTHER = 12345  # a user and a group


def access(path):
    found = path.stat()
    return found.st_uid, found.st_gid, stat.S_IMODE(found.st_mode)


@pytest.fixture
def target(tmp_path):
    (tmp_path / "plan.csv").write_text("old")
    return tmp_path / "plan.csv"


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
@pytest.mark.parametrize("owner", [-1, pytest.param(OTHER, marks=as_root)])
def test_the_draft_and_the_new_file_have_the_old_access(target, owner, mode):
    os.chown(target, owner, owner)
    target.chmod(mode)
    before = access(target)
    with replacing(target) as file:
        (draft,) = set(target.parent.iterdir()) - {target}
        assert access(draft) == before
        file.write(b"new")
    assert (access(target), target.read_text()) == (before, "new")


def test_a_new_file_follows_the_umask(target):
    with replacing(target.with_name("new")):
        pass
    assert access(target.with_name("new")) == access(target)


@as_root
@pytest.mark.parametrize("write", [files.check_writable, lambda path: files.write_text(path, "")])
def test_a_file_whose_owner_cannot_be_kept_is_left_alone(target, monkeypatch, write):
    def refuse(*_):
        raise PermissionError

    os.chown(target, OTHER, OTHER)
    monkeypatch.setattr(os, "fchown", refuse)  # as it is for anyone but root
    with pytest.raises(InputError, match=r"plan\.csv: the file belongs to another user.*delete it"):
        write(target)
    assert (list(target.parent.iterdir()), target.read_text()) == ([target], "old")


@pytest.mark.parametrize("inherited", [False, True])
def test_the_rights_of_further_users_are_those_of_the_old_file(target, inherited):
    # Linux's form of: the owner may write, OTHER may read, and nobody else may do either.
    entries = [(0x01, 6, -1), (0x02, 4, OTHER), (0x04, 0, -1), (0x10, 4, -1), (0x20, 0, -1)]
    rights = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    holder, kind = (target.parent, "default") if inherited else (target, "access")
    try:
        os.setxattr(holder, f"system.posix_acl_{kind}", rights)
    except (AttributeError, OSError):
        pytest.skip("this file system has no access lists")
    with replacing(target):
        pass
    kept = [os.getxattr(target, name) for name in os.listxattr(target) if "acl" in name]
    assert kept == ([] if inherited else [rights])
