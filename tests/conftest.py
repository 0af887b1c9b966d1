"""Settings for all tests. Compiling takes most of their time, so they share what is compiled.

Nothing here changes the code that XLA generates, and nothing of JAX is patched.
"""

import gc
import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # source lines, for XLA's profiler alone
gc.set_threshold(200_000, 20, 100)  # JAX's caches make each full collection slow

# Tests that use the same compiled programs, or the same results, run in one process.
GROUPS = {
    "tests/production/report/": "report",
    "tests/production/commands/test_plan.py": "plans",
    "tests/cli/test_planning.py": "plans",
}
# These start first, so that no core is left alone with a long one at the end.
LONGEST = (
    "tests/cli/test_cache.py",
    "plans",
    "tests/test_docs.py",
    "tests/backend/test_devices.py",
)


def pytest_configure(config):
    """Keep JAX's compilation cache in pytest's, for all workers and the programs that they start.

    It finds a program by its whole text and the compiler's settings, so it cannot be out of date.
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or not hasattr(config, "cache"):
        return
    settings = {
        "jax_compilation_cache_dir": str(config.cache.mkdir("jax")),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    for name, value in settings.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    def group(item):
        path = item.nodeid.partition("::")[0]
        return next((name for start, name in GROUPS.items() if path.startswith(start)), path)

    items.sort(key=lambda item: group(item) not in LONGEST)
    for item in items:
        item.add_marker(pytest.mark.xdist_group(group(item)))
