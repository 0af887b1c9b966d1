"""A GPU runs a float32 matrix product in TF32, unless the product asks for full precision."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core

from jlqgp import production
from tests.production.plants import example


def precisions(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            yield equation.params["precision"]
        for inner in core.jaxprs_in_params(equation.params):
            yield from precisions(inner)


def test_every_product_of_a_gradient_has_full_precision():
    plant = example("five-stage")
    policy = production.TargetPolicy._start(plant)

    def cost(stock, down, mttr):
        changed = eqx.tree_at(lambda p: p.workstations.mttr, plant, mttr)
        moved = eqx.tree_at(lambda p: (p.stock, p.down), policy, (stock, down))
        return production.expected_cost(changed, moved, key=jax.random.key(0), paths=8)

    def work(*weights):
        paper = production.paper_problem(plant, production.PaperPolicy.for_plant(plant))
        return cost(*weights), jax.grad(cost, (0, 1, 2))(*weights), jnp.sum(paper.cost.Sf)

    traced = jax.make_jaxpr(work)(policy.stock, policy.down, plant.workstations.mttr)
    assert set(precisions(traced.jaxpr)) == {(jax.lax.Precision.HIGHEST,) * 2}
