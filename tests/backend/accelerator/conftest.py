"""These tests are of an accelerator's ways. They need one, or `JLQGP_AS_GPU` to stand in for it."""

import pytest

from jlqgp._backend.accelerator import is_accelerator


@pytest.fixture(autouse=True)
def _on_an_accelerator():
    if not is_accelerator():
        pytest.skip("there is no accelerator, and JLQGP_AS_GPU is not set")
