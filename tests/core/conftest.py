"""Compiling takes most of the time of these tests, so they ask XLA to hurry."""

import jax
import pytest
from jax._src import compiler

QUICK = {"xla_cpu_use_fusion_emitters": False}
QUICKER = QUICK | {"xla_backend_optimization_level": 0}
RUN_FOR_LONG = ("test_hard", "test_simulate", "test_regimes", "test_quasi")


@pytest.fixture(scope="session")
def xla_can_hurry():
    try:
        jax.jit(lambda x: x + 1, compiler_options=QUICKER)(1.0)
    except jax.errors.JaxRuntimeError:
        return False
    return hasattr(compiler, "get_compile_options")


@pytest.fixture(autouse=True)
def _compile_quickly(request, monkeypatch, xla_can_hurry):
    # Memory is measured on the code that users get.
    if not xla_can_hurry or "memory" in request.node.name:
        return
    usual = compiler.get_compile_options
    options = QUICK if request.path.stem in RUN_FOR_LONG else QUICKER

    def hurried(*args, env_options_overrides=None, **kwargs):
        overrides = options | dict(env_options_overrides or {})
        return usual(*args, env_options_overrides=overrides, **kwargs)

    monkeypatch.setattr(compiler, "get_compile_options", hurried)
