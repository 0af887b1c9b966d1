"""Compiling takes most of the tests' time, so they share it and ask XLA to hurry."""

import gc

import jax
import pytest
from jax._src import compiler

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 20, 100)  # JAX's caches make each full collection slow

# These tune the same plants, so one process runs them all, on the code that users get.
TUNING = ("production/test_tuning.py", "production/test_plan.py", "cli/test_planning.py")
# These run for long enough that optimised code pays.
LONG = (
    "core/test_hard.py",
    "core/test_simulate.py",
    "core/test_regimes.py",
    "core/test_quasi.py",
    "production/test_simulate.py",
    "production/test_gradient.py",
    "production/test_random_plants.py",
    "production/test_real_plants.py",
)
# Both cores are busy anyway, so cutting a program up to compile it in parallel only adds work.
WHOLE = {"xla_cpu_parallel_codegen_split_count": 1}
QUICK = WHOLE | {"xla_cpu_use_fusion_emitters": False}
QUICKER = QUICK | {"xla_backend_optimization_level": 0}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        path = item.nodeid.partition("::")[0]
        group = "report" if "/report/" in path else path  # its files share their results
        item.add_marker(pytest.mark.xdist_group("tuning" if path.endswith(TUNING) else group))


@pytest.fixture(scope="session")
def xla_can_hurry():
    try:
        jax.jit(lambda x: x + 1, compiler_options=QUICKER)(1.0)
    except jax.errors.JaxRuntimeError:
        return False
    return hasattr(compiler, "get_compile_options")


@pytest.fixture(autouse=True)
def _compile_quickly(request, monkeypatch, xla_can_hurry):
    path = request.path.as_posix()
    if not xla_can_hurry:
        return
    usual = compiler.get_compile_options
    options = QUICK if path.endswith(LONG) else QUICKER
    # Memory is measured on the code that users get.
    if (
        "takes_memory" in request.node.name
        or "memory_is" in request.node.name
        or path.endswith(TUNING)
    ):
        options = WHOLE

    def hurried(*args, env_options_overrides=None, **kwargs):
        overrides = options | dict(env_options_overrides or {})
        return usual(*args, env_options_overrides=overrides, **kwargs)

    monkeypatch.setattr(compiler, "get_compile_options", hurried)
