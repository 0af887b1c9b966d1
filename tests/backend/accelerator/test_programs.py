import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from numpy.testing import assert_allclose, assert_array_equal

import jlqgp
from jlqgp import production
from jlqgp._backend.packing import pack, unpack
from tests.production.plants import example
from tests.support import build, random_data, scalar

KEY = jax.random.key(0)


def for_cuda(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


def loops_in(jaxpr, depth=0):
    """The primitive of each loop, and how many loops of unknown length it lies in."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in ("while", "scan"):
            yield name, depth
        for inner in core.jaxprs_in_params(equation.params):
            yield from loops_in(inner, depth + (name == "while"))


@pytest.mark.parametrize("options", [{}, {"ts": [0.25]}, {"solver": "stiff", "ts": [0.25, 0.9]}])
def test_a_solve_and_its_gradient_lower_for_cuda_with_no_call_to_the_host(options):
    def value(data):
        return jlqgp.solve(build(data), throw=False, **options).S(0.25).sum()

    module = for_cuda(jax.value_and_grad(value), random_data(0))
    assert "callback" not in module
    assert "xla_cpu" not in module


def test_the_simulators_lower_for_cuda_with_no_call_to_the_host():
    plant = example("paper")

    def work(policy, gain):
        paths = jlqgp.simulate(scalar(G=1.0), lambda t, x: -gain * x, 1.0, key=KEY, throw=False)
        cost = functools.partial(production.expected_cost, plant, key=KEY)
        return paths.cost, production.simulate(plant, policy, key=KEY).cost, jax.grad(cost)(policy)

    module = for_cuda(work, production.PaperPolicy.for_plant(plant), 0.5)
    assert "callback" not in module
    assert "xla_cpu" not in module


def test_a_step_of_a_batch_and_of_its_gradient_has_no_loop_in_it():
    def value(data):
        return jlqgp.solve_batch(jax.vmap(build)(data), ts=[0.25], throw=False).S(0.25).sum()

    data = jax.tree.map(lambda *x: np.stack(x), random_data(0), random_data(1))
    loops = list(loops_in(jax.make_jaxpr(jax.grad(value))(data).jaxpr))
    assert [depth for name, depth in loops if name == "while"] == [0, 0]
    assert {depth for _, depth in loops} == {0}


def test_a_packed_tree_has_few_arrays_and_comes_back_whole():
    tree = {
        "x": jnp.arange(6.0).reshape(2, 3),
        "row": jnp.array([7.0, 8, 9]),
        "none": jnp.zeros((0, 3)),
        "counts": (jnp.int32(4), jnp.int32(5)),
        "flags": jnp.array([True, False, True]),
    }
    assert len(pack(tree)) == 3
    restored = unpack(pack(tree), jax.tree.map(jnp.zeros_like, tree))
    jax.tree.map(functools.partial(assert_array_equal, strict=True), restored, tree)


def test_the_lines_paths_do_not_depend_on_its_lanes():
    # These paths refill the lanes of `simulate`, and take several chunks of `expected_cost`.
    plant = example("tandem")
    policy = production.HedgingPolicy(stock=[100, 40])
    options = {"key": KEY, "paths": 20_001}
    costs = production.simulate(plant, policy, **options).cost
    assert_allclose(production.expected_cost(plant, policy, **options), costs.mean(), rtol=1e-10)
    assert_allclose(production.simulate(plant, policy, key=KEY, paths=4).cost, costs[:4], 1e-10)


def test_a_command_runs_on_the_cpu_unless_a_device_was_chosen():
    def evaluated_on():
        seen = set()
        production.evaluate(
            example("one-stage"),
            production.DemandPolicy(),
            paths=10,
            progress=lambda *_: seen.add(jax.config.jax_default_device),
        )
        return seen

    assert evaluated_on() == {jax.devices("cpu")[0]}
    with jax.default_device(jax.default_backend()):
        assert evaluated_on() == {jax.default_backend()}
