import dataclasses
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jlqgp import production
from jlqgp.production._gradient.expected_cost import mean_score
from jlqgp.production._simulator.objective import Objective
from tests.production.plants import assert_mean, example, plant_from, stage
from tests.support import compilations

KEY = jax.random.key(0)
PAPER = np.log([[0.14, 0.17], [32000, 32000], [0.12, 0.14], [0.08, 0.1]])
STRONG = np.log([[0.14, 0.17], [300, 300], [20, 20], [20, 20]])


@jax.jit
def by_log_weights(logs, plant, key, start):
    def cost(logs):
        policy = production.PaperPolicy(*jnp.exp(logs))
        return production.expected_cost(plant, policy, key=key, paths=8192, start=start)

    return jax.value_and_grad(cost)(logs)


def gradients(logs, count):
    plant = example("paper")
    start = production.LineState.initial(plant)
    return np.array(
        [by_log_weights(logs, plant, key, start)[1] for key in jax.random.split(KEY, count)]
    )


def differences(logs):
    """Central differences on common paths, for each of the eight weights, and their errors."""

    def costs(step):
        policy = production.PaperPolicy(*np.exp(logs + step.reshape(4, 2)))
        paths = production.simulate(example("paper"), policy, key=jax.random.key(9), paths=200_000)
        return np.asarray(paths.cost)

    slopes = np.array([(costs(step) - costs(-step)) / 0.04 for step in 0.02 * np.eye(8)])
    return slopes.mean(axis=1), stats.sem(slopes, axis=1)


@pytest.mark.parametrize(
    ("logs", "reference"),
    [
        (PAPER, "-127.1 -4.87 126.9 5.00 -0.33 -0.14 0.51 0.01"),
        (STRONG, "-3993 1728 -1712 -1416 -1352 -799 6866 488"),
    ],
    ids=["the paper's weights", "strong weights"],
)
@pytest.mark.slow
def test_each_entry_of_the_gradient_matches_an_independent_simulators(logs, reference):
    found = gradients(logs, 40).reshape(-1, 8)
    # The reference is itself a difference on random paths. Its error is taken to be that of ours.
    errors = np.hypot(stats.sem(found), differences(logs)[1])
    for own, error, digits in zip(found.mean(axis=0), errors, reference.split(), strict=True):
        tolerance = 4 * error + 0.5 * 10.0 ** -len(digits.partition(".")[2])
        assert own == pytest.approx(float(digits), abs=tolerance)
        assert tolerance < 0.6 * abs(float(digits))  # so that neither 0 nor its double would pass


@pytest.mark.slow
def test_the_jump_in_q_is_counted_at_other_weights():
    logs = np.log([[0.5, 0.3], [200, 500], [30, 10], [8, 25]])
    for own, slope, error in zip(
        gradients(logs, 40).reshape(-1, 8).T, *differences(logs), strict=True
    ):
        assert_mean(own, slope, error)


@pytest.mark.slow
def test_the_value_is_the_exact_mean_and_new_values_do_not_recompile():
    def request(factor):
        plant = example("tandem")
        mttr = jnp.asarray(factor * np.asarray(plant.workstations.mttr))
        plant = eqx.tree_at(lambda p: p.workstations.mttr, plant, mttr)
        return plant, production.HedgingPolicy(factor * np.array([90.0, 40.0]))

    # Outside `jit`, for a caller's own `jit` would hide any compilation.
    production.expected_cost(*request(1.0), key=KEY, paths=600)
    other, key = request(1.1), jax.random.key(3)
    with compilations() as seen:
        value = production.expected_cost(*other, key=key, paths=600)
    assert not seen
    exact = production.simulate(*other, key=key, paths=600).cost
    assert float(value) == pytest.approx(float(exact.mean()), rel=1e-10)


@pytest.mark.parametrize("status", [[1, 1, 2, 0, 0], [0, 0, 0, 1, 1], [1, 1, 1, 1, 1], [0] * 5])
@pytest.mark.parametrize("demand", [145.0, 400.0, 0.0])
@pytest.mark.slow
def test_a_dead_stage_and_too_much_demand_are_ordinary(status, demand):
    plant = eqx.tree_at(lambda p: p.demand.rates, example("paper"), jnp.array([demand]))
    start = production.LineState.initial(plant)
    start = dataclasses.replace(start, status=start.status + np.array(status))
    value, gradient = by_log_weights(STRONG, plant, KEY, start)
    assert value >= 0
    assert np.isfinite(value)
    assert np.isfinite(gradient).all()


def busy_plant():
    """Blocking, starvation, shifts, an order, yield, a crew and ageing by use."""
    wears = 'rate = 30, mtbf = 25, weibull_shape = 2, mttr = 2, aging = "usage"'
    first = stage(
        "A", wears, "rate = 9, mtbf = 30, mttr = 1", fields="holding_cost = 0.1\nbuffer = 25"
    )
    serviced = "rate = 33, mtbf = 30, mttr = 2, pm_interval = 12.3, pm_duration = 1"
    second = stage("B", serviced, fields="holding_cost = 0.3\nyield = 0.9")
    top = "horizon = 40\ndemand = 11\ncrews = 1\n[costs]\nbacklog = 2\nshortfall = 5\n"
    top += '[calendar]\nstart = 2026-01-05\nshifts = ["01:00-21:00"]\n'
    return plant_from(top + "[[order]]\ndue = 30.5\nquantity = 150" + first + second)


@pytest.mark.slow
def test_target_gradients_equal_differences_on_the_same_paths():
    """Every weight, the solve's effort and salvage too, and the plant's rates, demand and costs."""
    plant, random = busy_plant(), np.random.default_rng(0)
    policy = production.TargetPolicy._start(plant)
    names = [name for name in policy.weights() if name not in ("knots", "trickle")]  # not tuned
    point = {n: getattr(policy, n) + 0.1 * random.random(getattr(policy, n).shape) for n in names}
    fields = ["workstations.rate", "demand.rates", "demand.quantity", "stages.holding_cost"]
    fields += [f"costs.{name}" for name in ("backlog", "shortfall", "repair", "maintenance")]
    places = operator.attrgetter(*fields)
    point |= dict(zip(fields, places(plant), strict=True))

    @jax.jit
    @jax.value_and_grad
    def cost(point):
        own = eqx.tree_at(places, plant, [point[field] for field in fields])
        moved = dataclasses.replace(policy, **{name: point[name] for name in names})
        return production.expected_cost(own, moved, key=KEY, paths=100)

    gradient = cost(point)[1]
    for name, value in point.items():
        way = random.normal(size=value.shape)
        # These two pass through the solve, whose tolerance of 1e-8 would drown a shorter step.
        h, within = (1e-3, 2e-3) if name in ("effort", "salvage") else (1e-6, 1e-4)
        high, low = (float(cost(point | {name: value + step * way})[0]) for step in (h, -h))
        assert high != low, name
        slope = float(np.sum(gradient[name] * way))
        assert slope == pytest.approx((high - low) / (2 * h), rel=within), name


def test_a_path_longer_than_the_tape_has_the_same_gradient():
    plant = example("tandem")

    def cost(stock, steps):
        policy = production.HedgingPolicy(stock)
        return mean_score(plant, policy, None, Objective("tracking"), KEY, 600, steps, None)

    stock = jnp.array([90.0, 40.0])
    gradient = jax.grad(cost)(stock, 3)  # three steps on the tape, and one checkpoint
    for k, way in enumerate(1e-5 * np.eye(2)):
        slope = (cost(stock + way, 3) - cost(stock - way, 3)) / 2e-5
        assert float(gradient[k]) == pytest.approx(float(slope), rel=1e-5)


@pytest.mark.slow
def test_forward_mode_gives_the_slope_of_the_gradient():
    plant = example("tandem")

    @jax.jit
    def gradient_and_slope(stock, way):
        def cost(stock):
            policy = production.HedgingPolicy(stock)
            return production.expected_cost(plant, policy, key=KEY, paths=64, objective="tracking")

        return jax.jvp(jax.grad(cost), (stock,), (way,))

    stock, way = jnp.array([90.0, 40.0]), jnp.array([1.0, -2.0])
    high, low = (gradient_and_slope(stock + h * way, way)[0] for h in (1e-5, -1e-5))
    assert np.all(high != low)
    np.testing.assert_allclose(gradient_and_slope(stock, way)[1], (high - low) / 2e-5, rtol=1e-5)


@pytest.mark.slow
def test_the_gradient_for_pm_age_and_mtbf_counts_the_stops_that_change_kind():
    """With no downtime and a long horizon, the cost an hour is the age-replacement formula."""
    station = (
        "rate = 1, mtbf = 100, weibull_shape = 2, mttr = 1e-9, pm_interval = 90, pm_duration = 0"
    )
    plant = plant_from(
        "horizon = 20000\ndemand = 0\n[costs]\nrepair = 5\nmaintenance = 1" + stage("A", station)
    )

    def formula(figures):
        interval, mtbf = figures
        ages = jnp.linspace(0, interval, 2001)
        alive = jnp.exp(-np.pi / 4 * (ages / mtbf) ** 2)
        return 20000 * (5 - 4 * alive[-1]) / jnp.trapezoid(alive, ages)

    @jax.jit
    @jax.grad
    def simulated(figures, key):
        own = eqx.tree_at(lambda p: p.workstations.mtbf, plant, figures[1:])
        policy = production.DemandPolicy(pm_interval=figures[:1])
        return production.expected_cost(own, policy, key=key, paths=64)

    figures = jnp.array([90.0, 100.0])
    found = np.array([simulated(figures, key) for key in jax.random.split(KEY, 12)])
    for own, expected in zip(found.T, jax.grad(formula)(figures), strict=True):
        assert_mean(own, expected)
        assert own.std() < 0.3 * abs(expected)


def test_gradients_that_would_be_wrong_are_refused():
    plant, policy = example("tandem"), production.HedgingPolicy([90.0, 40.0])

    def by_horizon(horizon):
        return production.expected_cost(
            dataclasses.replace(plant, horizon=horizon), policy, key=KEY
        )

    with pytest.raises(TypeError, match=r"no gradient with respect to plant\.horizon"):
        jax.grad(by_horizon)(plant.horizon)
    with pytest.raises(TypeError, match="expected_cost instead"):
        jax.grad(lambda p: production.simulate(plant, p, key=KEY, paths=8).cost.mean())(policy)
