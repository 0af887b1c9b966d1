import pytest


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    """A test that starts the program must not fill the user's own cache."""
    monkeypatch.setenv("JLQGP_NO_CACHE", "1")
