import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from numpy.testing import assert_allclose

import jlqgp
from jlqgp._backend.accelerator import working_memory
from tests.support import scalar

KEY = jax.random.key(0)


def loop_widths(jaxpr):
    """The longest last axis among the arrays that each loop of unknown length carries."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            yield max(x.aval.shape[-1] if x.aval.shape else 0 for x in equation.outvars)
        for inner in core.jaxprs_in_params(equation.params):
            yield from loop_widths(inner)


def test_under_jit_only_a_gradient_is_cut_up_for_its_tape():
    # The tapes of these paths, at over 50 kB each, cannot all fit. Their other work easily does.
    paths = int(working_memory() / 25_000)

    def cost(gain):
        problem = scalar(G=1.0)
        run = jlqgp.simulate(problem, lambda t, x: -gain * x, 1.0, key=KEY, paths=paths, dt=0.05)
        return run.expected_cost

    def exact(gain):
        rest = 1 / (2 * gain)
        return (1 + gain**2) / 2 * (rest + (1 - rest) * rest * (1 - jnp.exp(-2 * gain)))

    jitted = jax.jit(cost)
    assert max(loop_widths(jax.make_jaxpr(jitted)(2.0).jaxpr)) == paths
    gradient = jax.jit(jax.value_and_grad(jitted))
    assert paths / 4 < max(loop_widths(jax.make_jaxpr(gradient)(2.0).jaxpr)) <= paths / 2
    compiled = gradient.lower(2.0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < working_memory()
    value, slope = compiled(2.0)
    assert_allclose(value, jitted(2.0), rtol=1e-12)
    # One path's slope has a deviation of under 0.5, and the step adds a bias of under 0.002.
    assert_allclose(slope, jax.grad(exact)(2.0), atol=4 * 0.5 / paths**0.5 + 0.002)


def slopes_of_S(q, horizons):
    def total(q):
        problems = jax.vmap(lambda q, tf: scalar(Q2=q, tf=tf))(q, horizons)
        return jlqgp.solve_batch(problems, ts=[0.0], throw=False).S(0.0).sum()

    return jax.grad(total)(q)


def test_the_gradient_of_members_that_take_unlike_steps():
    # The longest horizons take more steps than the forward pass records.
    q = jnp.linspace(0.5, 2, 40)
    horizons = jnp.geomspace(0.1, 100, 40)
    exact = jax.grad(lambda q: jnp.sum(jnp.sqrt(q) * jnp.tanh(jnp.sqrt(q) * horizons)))(q)
    assert_allclose(jax.jit(slopes_of_S)(q, horizons), exact, rtol=1e-5)


def test_the_gradient_of_a_batch_is_planned_within_the_devices_memory():
    # The stacks of these members alone, at 4.6 kB each, would take more.
    each = jax.ShapeDtypeStruct((int(working_memory() / 4000),), float)
    compiled = jax.jit(slopes_of_S).lower(each, each).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < working_memory()


def test_a_result_that_the_device_cannot_hold_is_refused_with_its_size():
    def never(*_):
        raise AssertionError

    ts = np.linspace(0, 1, 1000)
    options = {"paths": int(working_memory() / 20_000), "memory": np.inf, "progress": never}
    with pytest.raises(ValueError, match=r"would take \d.*that the device has room for.*the CPU"):
        jlqgp.simulate(scalar(), lambda t, x: -x, 1.0, key=KEY, ts=ts, **options)


def test_a_member_that_the_device_cannot_work_on_is_refused_with_its_size():
    problems = jax.vmap(lambda q: scalar(Q2=q))(jnp.ones(2))
    steps = int(working_memory() / 40)
    with pytest.raises(ValueError, match=r"just one of 2 problems would take \d.*the CPU"):
        jlqgp.solve_batch(problems, ts=[0.0], hold=0.1, max_steps=steps)


@pytest.mark.parametrize("chunk", [3, 7, 8])
def test_a_batch_stays_on_its_device(chunk):
    # An array that had been to the host would come back uncommitted.
    items = jax.device_put(jnp.arange(7.0), jax.devices()[0])
    with jax.transfer_guard_device_to_host("disallow"):
        squares = jlqgp.map_batch(jnp.square, items, chunk=chunk, devices=jax.devices()[:1])
    assert squares.committed
    assert_allclose(squares, np.arange(7.0) ** 2)
