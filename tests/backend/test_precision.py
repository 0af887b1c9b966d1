"""A GPU runs a float32 matrix product in TF32, unless the product asks for full precision."""

import inspect
import re

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core

import jlqgp
from jlqgp import production
from tests.production.plants import example
from tests.support import X0, affine_data, build, random_data, scalar

KEY = jax.random.key(0)
SENSOR = jlqgp.Sensor([[1.0, 0.0]], 0.1)
FULL = (jax.lax.Precision.HIGHEST,) * 2


def rounded_products(jaxpr):
    """The products that do not ask for full precision."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general" and equation.params["precision"] != FULL:
            yield str(equation)
        for inner in core.jaxprs_in_params(equation.params):
            yield from rounded_products(inner)


def problem_of(Q2, source=affine_data, **changes):
    return build(source(0), Q2=Q2, **changes)


def regimes_of(Q2):
    return jlqgp.Regimes([problem_of(Q2), problem_of(2 * Q2)], [[-1.0, 1.0], [1.0, -1.0]])


def additive(Q2):
    return problem_of(Q2, random_data, state_jumps=(), control_jumps=())


def value(problem, **options):
    solution = jlqgp.solve(problem, **options)
    return solution.value(0.25, X0).sum() + solution.control(0.25, X0).sum()


def simulated(problem, policy, **options):
    paths = jlqgp.simulate(problem, policy, X0, key=KEY, paths=200, **options)
    return paths.expected_cost + paths.cvar(0.9)


def steadied(Q2):
    policy = jlqgp.solve(problem_of(Q2))
    return simulated(problem_of(Q2), policy, control_variate=policy, covariance=Q2, bounds=(-1, 1))


def filtered(Q2):
    design = jlqgp.output_feedback(problem_of(Q2), SENSOR, X0, covariance=np.eye(2))
    return design.cost + simulated(problem_of(Q2), design, dt=0.1)


def tuned(Q2):
    def loss(cost, key):
        return value(jlqgp.Problem(additive(Q2).dynamics, cost, tf=1.0, t0=0.25))

    return jlqgp.tune(loss, jlqgp.Cost(Q2=Q2, R2=Q2), key=KEY, steps=2).weights.Q2.sum()


# Every entry point that can be traced, as a function of a weight. All but `tune` have a gradient.
TRACED = {
    "solve": lambda Q2: value(problem_of(Q2)),
    "solve, with ts": lambda Q2: value(regimes_of(Q2), ts=[0.25]),
    "solve, stiff": lambda Q2: value(problem_of(Q2), solver="stiff"),
    "solve, doubling": lambda Q2: value(additive(Q2), solver="doubling"),
    "solve, by Diffrax": lambda Q2: value(problem_of(Q2), solver=diffrax.Tsit5()),
    "solve, held": lambda Q2: value(problem_of(Q2), hold=0.5),
    "solve, held by one map": lambda Q2: value(additive(Q2), hold=0.5),
    "solve_batch": lambda Q2: jlqgp.solve_batch(jax.vmap(problem_of)(Q2[None])).S(0.25).sum(),
    "moments": lambda Q2: jlqgp.moments(regimes_of(Q2), jlqgp.solve(regimes_of(Q2)), X0).cost,
    "steady_state": lambda Q2: jlqgp.steady_state(regimes_of(Q2)).S.sum(),
    "steady_state, filtered": lambda Q2: jlqgp.steady_state(additive(Q2), sensor=SENSOR).S.sum(),
    "steady_moments": lambda Q2: (
        jlqgp.steady_moments(regimes_of(Q2), lambda t, x, regime: -Q2[0, 0] * x).average_cost
    ),
    "output_feedback": filtered,
    "simulate": steadied,
    "simulate, solving": lambda Q2: simulated(
        additive(Q2), jlqgp.QuasiPolicy(additive(Q2), review=[1.0])
    ),
    "tune": tuned,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TRACED)
def test_every_product_of_the_core_has_full_precision(name):
    function = TRACED[name] if name == "tune" else jax.value_and_grad(TRACED[name])
    assert not list(rounded_products(jax.make_jaxpr(function)(np.eye(2)).jaxpr))


def test_a_rounded_product_would_be_found():
    assert list(rounded_products(jax.make_jaxpr(jax.jit(lambda x: x @ x))(np.eye(2)).jaxpr))


def test_no_entry_point_of_the_core_is_left_out():
    functions = {name for name in jlqgp.__all__ if inspect.isfunction(getattr(jlqgp, name))}
    # These only declare, store or pass on what they are given.
    plain = {"interpolated", "piecewise", "state_dependent", "time_varying"}
    plain |= {"load", "save", "map_batch", "product_chain"}
    assert functions - plain == {name.partition(",")[0] for name in TRACED} | {"optimize"}


def test_every_product_of_the_lines_gradient_has_full_precision():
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
    assert "dot_general" in str(traced)
    assert not list(rounded_products(traced.jaxpr))


def optimized():
    jlqgp.optimize(scalar(G=0.5), 1.0, key=KEY, bounds=(-0.3, 0.3), budget=0.05)


def planned():
    production.plan(example("one-stage"), steps=1, paths=64)


@pytest.mark.slow
@pytest.mark.parametrize("command", [optimized, planned])
def test_every_program_that_a_search_compiles_has_full_precision(command, tmp_path):
    # The host drives these, so they are run. In float32 no other test has compiled their programs.
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        with jax.enable_x64(False):
            command()
    finally:
        jax.config.update("jax_dump_ir_to", "")
    text = "\n".join(file.read_text() for file in tmp_path.glob("*.mlir"))
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert not [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]
