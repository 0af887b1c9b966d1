"""A line of many stages runs loops where a short one has each stage written out."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jlqgp import production
from jlqgp.production._simulator.simulate import random_loop
from jlqgp.production.policies import BY_NAME
from tests.production.plants import plant_from, stage

KEY = jax.random.key(0)
TOP = "horizon = 30\ndemand = 10\n[costs]\nbacklog = 2\nshortfall = 5\n"
SAW = "rate = 8, mtbf = 12, mttr = 2"


def line(fast_stages, noise=0):
    """Two stages that fail, and before them stages that never keep them waiting."""
    fast = [
        stage(f"F{k}", "rate = 99, mtbf = inf", fields="buffer = 7") for k in range(fast_stages)
    ]
    first = stage("A", SAW, SAW, fields=f"holding_cost = 0.1\nbuffer = 12\nnoise = {noise}")
    last = stage("B", "rate = 14, mtbf = 15, mttr = 1", fields="holding_cost = 0.3\nbuffer = 30")
    return plant_from(TOP + "".join(fast) + first + last)


@pytest.mark.slow
def test_stages_that_never_hold_up_the_line_change_neither_costs_nor_gradients():
    def cost(fast_stages, stock):
        levels = jnp.append(jnp.full(fast_stages, stock[0]), stock)
        policy = production.HedgingPolicy(
            levels + 3.0 * np.maximum(fast_stages - np.arange(levels.size), 0)
        )
        return production.expected_cost(line(fast_stages), policy, key=KEY, paths=64)

    short, long = (jax.value_and_grad(cost, 1)(n, jnp.array([25.0, 17.0])) for n in (0, 13))
    np.testing.assert_allclose(np.hstack(long), np.hstack(short), rtol=1e-9)


@pytest.mark.parametrize("name", ["target", "quota", "paper"])
def test_the_code_of_a_step_does_not_grow_with_the_stages(name):
    def operations(fast_stages):
        plant = line(fast_stages, noise=0.1)
        policy = BY_NAME[name]._start(plant)
        if name == "target":
            policy = policy._like_catch_up()[0]

        def step(plant, policy):
            loop, path = random_loop(plant, policy, KEY, None), jnp.zeros(2, jnp.uint32)
            return loop.step(loop.begin(path), path)

        plant = dataclasses.replace(plant, handovers=jnp.array([8.0]))
        return len(jax.make_jaxpr(step)(plant, policy).eqns)

    # With 17 and 20 workstations, `blocked_matmul` has as many blocks.
    assert operations(14) == operations(17)
