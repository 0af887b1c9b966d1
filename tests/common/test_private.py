"""Which folders code may be loaded from."""

import os

import pytest

from jlqgp._common.private import find_exposure

from .test_atomic import OTHER, as_root

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")


@pytest.fixture
def entry(tmp_path):
    path = tmp_path.resolve() / "above" / "cache" / "entry"
    path.parent.parent.mkdir(0o755)
    path.parent.mkdir(0o755)
    path.touch(0o644)
    assert find_exposure(path.parent) is None
    return path


@pytest.mark.parametrize(
    ("level", "mode"), [(0, 0o666), (1, 0o777), (1, 0o770), (1, 0o1777), (2, 0o777)]
)
def test_what_others_can_write_to_is_named(entry, level, mode):
    path = [entry, *entry.parents][level]
    path.chmod(mode)
    assert find_exposure(entry.parent) == f"other users can write to {path}"


@as_root
@pytest.mark.parametrize("level", [0, 1, 2])
def test_what_another_user_owns_is_named(entry, level):
    path = [entry, *entry.parents][level]
    os.chown(path, OTHER, -1)
    assert find_exposure(entry.parent) == f"{path} belongs to another user"


def test_what_others_cannot_reach_is_safe(entry):
    entry.chmod(0o666)
    entry.parent.chmod(0o700)
    entry.parent.parent.chmod(0o1777)
    assert find_exposure(entry.parent) is None
