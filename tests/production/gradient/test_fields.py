"""No field of a plant, or of the loop's state, can get a gradient of zero unnoticed."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

from jlqgp import production
from jlqgp.production._gradient.fields import (
    differentiable_fields,
    moved_by_rates,
    refuse_other_derivatives,
)
from jlqgp.production._simulator.simulate import random_loop
from tests.production.plants import example
from tests.support import ROOT

KEY = jax.random.key(0)


def with_a_new_field(module):
    class Extended(type(module)):
        novelty: jax.Array = eqx.field(default_factory=lambda: jnp.ones(2))

    return Extended(**{f.name: getattr(module, f.name) for f in dataclasses.fields(module)})


@pytest.mark.parametrize("part", ["", "demand", "stages", "workstations", "costs", "weights"])
def test_a_new_field_of_the_plant_is_an_error_until_it_is_listed(part):
    plant, policy = example("tandem"), production.HedgingPolicy([90.0, 40.0])
    if part:
        plant = dataclasses.replace(plant, **{part: with_a_new_field(getattr(plant, part))})
    else:
        plant = with_a_new_field(plant)

    def cost(backlog):
        changed = eqx.tree_at(lambda p: p.costs.backlog, plant, backlog)
        return production.expected_cost(changed, policy, key=KEY, paths=8)

    with pytest.raises(NotImplementedError, match=r"out of date in \['novelty'\]"):
        jax.eval_shape(jax.grad(cost), plant.costs.backlog)


def test_a_new_field_of_the_loops_state_is_an_error_until_it_is_listed():
    loop = random_loop(example("tandem"), production.DemandPolicy(), KEY, None)
    state = jax.eval_shape(lambda: loop.begin(jnp.zeros(2, jnp.uint32)))
    assert moved_by_rates(loop, state, "cost").stock
    with pytest.raises(NotImplementedError, match=r"out of date in \['novelty'\]"):
        moved_by_rates(loop, with_a_new_field(state), "cost")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_array_of_a_plant_has_a_gradient_or_is_refused_by_name():
    plant = production.read_plant(ROOT / "tests/release/every-field.toml")
    allowed, (leaves, structure) = differentiable_fields(plant), jax.tree.flatten_with_path(plant)
    refused = set()
    for index, (path, value) in enumerate(leaves):
        place = jax.tree_util.keystr(path)

        def total(value, index=index):
            changed = structure.unflatten(
                [value if i == index else x for i, (_, x) in enumerate(leaves)]
            )
            return jax.tree.leaves(refuse_other_derivatives((changed, None)))[index].sum()

        if place in allowed:
            assert (jax.grad(total)(value) == 1).all()
        elif eqx.is_inexact_array(value):
            with pytest.raises(TypeError, match=f"with respect to plant{place}"):
                jax.grad(total)(value)
            refused.add(place)
    assert {".horizon", ".stages.buffer", ".calendar.opens", ".workstations.age"} < refused
