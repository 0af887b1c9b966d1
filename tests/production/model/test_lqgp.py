"""The split form, which the simulator uses, against the paper's full problem and a closed form."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jlqgp
from jlqgp import production
from jlqgp.production._simulator.simulate import random_loop
from tests.production.plants import example, plant_from, stage

STRONG = production.PaperPolicy([3.0, 0.8], [300.0, 40.0], [20.0, 5.0], [7.0, 11.0])


def first_decision(plant, policy, state):
    loop, path = random_loop(plant, policy, jax.random.key(0), state), jnp.zeros(1, jnp.uint32)
    step = loop.step(loop.begin(path), path)[1]
    return step.decision.regular[:, 0], step.floor.capacity[:, 0]


@jax.jit
def both_forms(plant, policy, states):
    def full(state):
        problem = production.paper_problem(plant, policy, state)
        solution = jlqgp.solve(problem, ts=state.time[None], rtol=1e-11, atol=1e-13, throw=False)
        return solution.control(state.time, production.paper_state(plant, state))

    split = jax.vmap(lambda state: first_decision(plant, policy, state))(states)
    return *split, jax.lax.map(full, states)


def every_status(plant, timed):
    random = np.random.default_rng(0)
    status = np.array(list(itertools.product(range(3), repeat=len(plant.workstations.names))))
    time = random.uniform(0, 79.9, len(status))
    stock = random.uniform([0, -150], [60, 100], (len(status), 2))
    timer = time + random.uniform(0.5, 4, len(status)) if timed else np.full(len(status), 80.0)
    age = random.uniform(0, 115, status.shape)  # some are past their PM
    return production.LineState(*map(jnp.asarray, (time, stock, status, age)), timer=timer)


def assert_forms_agree(plant, policy, timed):
    states = every_status(plant, timed)
    regular, capacity, control = both_forms(plant, policy, states)
    span = np.minimum(states.timer, 80) - states.time
    demand = 145 + np.stack([0 * span, states.stock[:, 0] / span], axis=1)
    working = np.asarray(capacity > 0)
    assert not working.all()
    assert np.all(regular[~working] == 0)
    np.testing.assert_allclose((regular - demand)[working], control[working], rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("strong", [False, True])
@pytest.mark.slow
def test_split_form_equals_the_full_problem_in_every_status(strong, timed):
    plant = example("paper")
    assert_forms_agree(plant, STRONG if strong else production.PaperPolicy.for_plant(plant), timed)


@pytest.mark.slow
def test_the_forms_agree_with_weibull_lives_and_capacity_during_pm():
    wearing = "rate = 90, mtbf = 70, weibull_shape = 2.5, mttr = 4, pm_interval = 60"
    wearing += ", pm_duration = 2, pm_capacity = 0.4, age_after_pm = 0.2"
    first = stage("A", wearing, "rate = 100, mtbf = 50, mttr = 3")
    second = stage("B", "rate = 200, max_life = 150, mttr = 5", fields="noise = 2")
    assert_forms_agree(plant_from("horizon = 80\ndemand = 145" + first + second), STRONG, True)


def test_the_full_problem_has_22_states_and_20_jump_channels():
    plant = example("paper")
    problem = production.paper_problem(plant)
    assert problem.dynamics.A.shape == (22, 22)
    assert problem.dynamics.B.shape == (22, 2)
    expected = [1] * 15 + [13, 60, 0, 6, 50] + [0, 0]
    np.testing.assert_array_equal(production.paper_state(plant), expected)
    (jump,) = problem.dynamics.jumps
    failures = [1 / 157, 1 / 120, 1 / 220, 1 / 184, 1 / 120]
    maintenance = [1 / 72, 1 / 30, 0, 0, 1 / 35]
    np.testing.assert_allclose(jump.rate, [0] * 5 + failures + [0] * 5 + maintenance)


@pytest.mark.parametrize(
    ("salvage", "effort", "within"),
    [(0.0, 50.0, 1e-7), (0.14, 32000.0, 1e-7), (2.0, 5.0, 1e-7), (1e3, 1.0, 1e-5)],
)
def test_the_control_matches_the_closed_form(salvage, effort, within):
    plant = plant_from("horizon = 80\ndemand = 100" + stage("A", "rate = 150, mtbf = 50, mttr = 5"))
    policy = production.PaperPolicy([salvage], [effort], [3.0], [2.0])
    to_go, s = np.geomspace(1e-4, 80, 400), np.resize([-30.0, 20.0], 400)
    zero = jnp.zeros((400, 1))
    states = production.LineState(80 - to_go, jnp.asarray(s[:, None]), zero.astype(int), zero)
    regular = decisions(plant, policy, states)[0][:, 0]
    q, slope = np.where(s < 0, -3.0, 2.0), -100 / 50
    final = (s + (slope - q / effort) * to_go**2 / 2) / (1 + salvage * to_go / effort)
    expected = -(salvage * final + q * to_go) / effort
    np.testing.assert_allclose(regular - 100, expected, rtol=within, atol=within)


decisions = jax.jit(jax.vmap(first_decision, (None, None, 0)))
