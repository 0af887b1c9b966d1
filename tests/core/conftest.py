import jax
import pytest


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    """Compiling takes most of the time here. Tests that measure memory keep the optimiser."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", "memory" not in request.node.name)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
