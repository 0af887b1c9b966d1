"""What must hold on any plant. Shapes are fixed and values drawn, so that little is compiled."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jlqgp import production
from jlqgp.production._model import plant as parts
from jlqgp.production._simulator.ledger import USES_OF_TIME, account
from jlqgp.production._simulator.simulate import random_loop
from jlqgp.production.policies import BY_NAME
from tests.production.plants import assert_mean

from . import small_steps

pytestmark = pytest.mark.slow

STAGE = (0, 0, 1, 2, 2)
HORIZON = 24.0


def build(values, choose, featured, noisy=True):
    """`values(n, low, high)` draws numbers, and `choose(n)` flags."""

    def either(n, a, b):
        return np.where(choose(n), a, b)

    age, uniform = values(5, 0, 10), choose(5)
    stations = parts.Workstations(
        names=tuple("abcde"),
        stage=STAGE,
        rate=values(5, 6, 20) * np.array([1, 1, 2, 1, 1]),
        age=age,
        max_life=np.where(uniform, age + values(5, 5, 60), np.inf),
        mtbf=np.where(uniform, np.inf, values(5, 8, 40)),
        mttr=values(5, 0.5, 4),
        pm_interval=either(5, values(5, 5, 20), np.inf),
        pm_duration=values(5, 0.3, 2),
        weibull_shape=np.where(uniform, 1, values(5, 0.8, 3)),
    )
    stages = parts.Stages(tuple("ABC"), values(3, 0.05, 0.5), np.zeros(3))
    demand = parts.Demand(np.zeros(1), values(1, 0, 30), np.zeros(0), np.zeros(0), ())
    extra = {}
    if featured:
        stations = dataclasses.replace(
            stations,
            pm_capacity=either(5, values(5, 0, 0.9), 0),
            age_after_repair=either(5, values(5, 0, 0.6), 0),
            age_after_pm=either(5, values(5, 0, 0.5), 0),
            repair_cv=either(5, values(5, 0.2, 1.5), either(5, 0.0, 1.0)),
            pm_cv=either(5, values(5, 0.2, 1.5), either(5, 0.0, 1.0)),
            ages_by_usage=choose(5),
            random_pm=choose(5),
        )
        room = either(3, values(3, 0, 40), np.inf) + np.array([0, 0, 30])
        stages = dataclasses.replace(
            stages,
            stock=np.minimum(values(3, 0, 20), room) - np.array([0, 0, 5]),
            buffer=room,
            good_share=either(3, values(3, 0.8, 1), 1.0),
            noise=either(3, values(3, 0, 0.6), 0.0) if noisy else None,
        )
        t = np.round(np.cumsum(values(6, 1, 3.9)), 1)
        orders = np.array([t[3], HORIZON]), values(2, 5, 40), ("first", "last")
        demand = parts.Demand(np.array([0, t[1]]), values(2, 2, 16), *orders)
        extra = {"calendar": parts.Calendar(np.array([0.5, t[4]]), np.array([t[3] + 0.5, 23]))}
        extra["crews"] = 2 if noisy else 1
    weights = parts.Weights(*10 ** values(12, -2, 2).reshape(4, 3))
    costs, times = parts.Costs(*values(4, 0.5, 5)), (values(1, 0.5, 6)[0], values(1, 0.3, 1)[0])
    plant = parts.Plant(HORIZON, demand, stages, stations, costs, weights, *times, **extra)
    return jax.tree.map(lambda x: jnp.asarray(np.asarray(x)), plant)


@st.composite
def plants(draw, featured, noisy):
    def many(n, elements):
        return np.array(draw(st.lists(elements, min_size=n, max_size=n)))

    def values(n, low, high):
        return many(n, st.floats(low, high, allow_subnormal=False))

    return build(values, lambda n: many(n, st.booleans()), featured, noisy)


@eqx.filter_jit
def record(loop):
    path = jnp.arange(16, dtype=jnp.uint32)

    def advance(now, _):
        after, step = loop.step(now, path)
        return after, (step, after.stock, now.clocks.crews_at_work(loop.line))

    end, steps = jax.lax.scan(advance, loop.begin(path), length=600)
    return loop.running(end), end, *steps


def check_invariants(plant, policy, seed):
    loop = random_loop(plant, policy, jax.random.key(seed), None)
    running, end, steps, stock, crews = jax.tree.map(np.asarray, record(loop))
    assert not running
    np.testing.assert_allclose(steps.hours.sum(axis=0), HORIZON, rtol=1e-12)
    assert steps.hours.min() >= 0

    # In real pieces, from the plant's own figures.
    w, stages = jax.tree.map(np.asarray, (plant.workstations, plant.stages))
    good = np.ones(3) if stages.good_share is None else stages.good_share
    per_start = np.cumprod(good[::-1])[::-1]
    rates, stock = steps.rates / per_start[:, None], stock / (per_start / good)[:, None]
    in_pm = 0 if w.pm_capacity is None else w.pm_capacity[:, None]
    top = w.rate[:, None] * np.choose(steps.floor.status, [1, 0, in_pm])
    capacity = np.einsum("kw,swp->skp", np.arange(3)[:, None] == np.array(STAGE), top)
    if plant.calendar is not None:
        middle = (steps.floor.time + steps.hours / 2)[..., None]
        working = np.any((plant.calendar.opens <= middle) & (middle <= plant.calendar.closes), -1)
        capacity *= (np.asarray(working) | (steps.hours < 1e-9))[:, None]
    assert rates.min() >= 0
    assert np.all(rates <= capacity * (1 + 1e-12))
    assert stock[:, :-1].min() >= 0
    if stages.buffer is not None:
        assert np.all(stock <= stages.buffer[:, None] + 1e-9)
    if plant.crews is not None:
        assert crews.max() <= plant.crews
        assert np.sum(steps.floor.status == parts.MAINTENANCE, axis=1).max() <= plant.crews

    demand = plant.demand
    sold = np.diff(np.append(demand.starts, HORIZON)) @ demand.rates + demand.quantity.sum()
    np.testing.assert_allclose(
        stock[-1, -1], stages.stock[-1] + end.totals.output - sold, atol=1e-8
    )
    if stages.noise is None:
        started = np.sum(rates * steps.hours[:, None], axis=0)
        taken = np.vstack([started[1:], np.full(16, sold)])
        expected = stages.stock[:, None] + good[:, None] * started - taken
        np.testing.assert_allclose(stock[-1], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "featured", "noisy"),
    [
        ("paper", False, False),
        ("target", False, False),
        ("rules", False, False),
        ("paper", True, False),
        ("target", True, True),
        ("rules", True, False),
    ],
)
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(data=st.data(), seed=st.integers(0, 1000))
def test_buffers_rates_crews_and_pieces_stay_in_bounds(name, featured, noisy, data, seed):
    plant = data.draw(plants(featured, noisy))
    if name == "rules":
        name = data.draw(st.sampled_from(["demand", "flat-out", "catch-up", "hedging"]))
    policy = BY_NAME[name]._start(plant)
    if name in ("hedging", "target"):
        shift = np.random.default_rng(seed).normal(0, 20, policy.stock.shape)
        policy = dataclasses.replace(policy, stock=policy.stock + shift)
    check_invariants(plant, policy, seed)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_means_agree_with_a_simulator_in_small_steps(seed):
    random = np.random.default_rng(seed)
    draws = lambda n, low, high: random.uniform(low, high, n), lambda n: random.random(n) < 0.6
    plant = dataclasses.replace(build(*draws, featured=True), review=jnp.array(0.08))
    levels = np.array([45.0, 35.0, 20.0])
    policy = production.HedgingPolicy(levels)
    exact = production.simulate(plant, policy, key=jax.random.key(seed), paths=3000)
    stepped = small_steps.run(plant, small_steps.Hedging(levels), 3000, 0.02, seed)
    for name, theirs in stepped.metrics.items():
        assert_same_means(getattr(exact, name), theirs)


def assert_same_means(exact, stepped):
    """The paths are on the first axis, and each column is compared."""
    columns = (np.reshape(x, (len(x), -1)).T for x in (exact, stepped))
    for ours, theirs in zip(*columns, strict=True):
        assert_mean(ours, theirs.mean(), theirs.std() / np.sqrt(len(theirs)) + 1e-9)


def with_all_that_is_planned(seed):
    """A random plant with kinds of failure, planned stops, shifts, fees and an overdue order."""
    random = np.random.default_rng(seed)
    draw, flags = random.uniform, lambda n: random.random(n) < 0.6
    plant = build(lambda n, low, high: draw(low, high, n), flags, featured=True, noisy=False)
    kinds = parts.FailureKinds(
        names=("jam", "tool", "jam", "belt"),
        workstation=(0, 0, 2, 4),
        mtbf=draw(4, 20, 4),
        weibull_shape=np.where([False, True, True, flags(1)[0]], draw(1.5, 3, 4), 1),
        mttr=draw(0.3, 1.5, 4),
        repair_cv=np.where(flags(4), draw(0.2, 1.2, 4), 1),
        needs_crew=np.array([False, True, *flags(2)]),
        cost=np.where(flags(4), draw(1, 9, 4), np.nan),
        age=draw(0, 8, 4),
    )
    begins, demand = np.round(draw(1, 18, 3), 1), plant.demand
    stations = dataclasses.replace(
        plant.workstations,
        pm_interval=plant.workstations.pm_interval.at[::2].set(draw(5, 12, 3)),
        needs_crew=flags(5),
    )
    plant = dataclasses.replace(
        plant,
        workstations=stations,
        failure_kinds=kinds,
        planned_stops=parts.PlannedStops(np.array([0, 2, 2]), begins, begins + np.array([3, 1, 2])),
        stages=dataclasses.replace(
            plant.stages, end_stock=np.minimum(draw(0, 15, 3), plant.stages.buffer)
        ),
        demand=dataclasses.replace(
            demand,
            rates=demand.rates / 2,
            due=np.append(0, demand.due),
            quantity=np.append(draw(15, 30), demand.quantity),
            order_names=("overdue", *demand.order_names),
            late_fee=draw(5, 50, 3),
        ),
        extra_shifts=parts.ExtraShifts(np.array([21.0]), np.array([23.0]), draw(5, 50, 1)),
        handovers=np.array([4.0, 21.0]),
        review=jnp.array(0.9),
        on_off=True,
    )
    return jax.tree.map(lambda x: jnp.asarray(np.asarray(x)), plant)


@eqx.filter_jit
def sheet_at(loop, time, stock, status, age):
    """The sheet that the policy writes in each of these states, in real pieces."""
    line, path = loop.line, jnp.arange(len(stock), dtype=jnp.uint32)
    now = loop.begin(path)
    now = dataclasses.replace(
        now,
        time=now.time + time,
        segment=0 * now.segment + line.timeline.index_at(time + 1e-9),
        stock=(stock * line.finished_per_stock).T,
        clocks=dataclasses.replace(now.clocks, status=status.T.astype(jnp.int32), age=age.T),
    )
    sheet = loop.controller.decide(line, loop._floor(now), now.wake, None).memory
    return sheet.left.T / line.finished_per_start, sheet.start.T


@pytest.mark.parametrize(
    ("name", "seed"), [("hedging", 0), ("hedging", 1), ("quota", 2), ("quota", 3)]
)
def test_every_planned_feature_agrees_with_a_simulator_in_small_steps(name, seed):
    plant, key, count = with_all_that_is_planned(seed), jax.random.key(seed), 1536
    levels = np.array([45.0, 35.0, 20.0])
    policy = production.HedgingPolicy(levels) if name == "hedging" else BY_NAME[name]._start(plant)
    loop, rule = random_loop(plant, policy, key, None), small_steps.Hedging(levels)
    if name == "quota":
        rule = small_steps.Foreman(
            lambda f: map(
                np.asarray, sheet_at(loop, jnp.asarray(f.time), f.stock, f.status, f.age)
            ),
            np.append(plant.calendar.opens, plant.handovers),
            float(plant.review),
        )
    # Start times are multiples of five minutes, and every other time one of six.
    stepped = small_steps.run(plant, rule, count, 1 / 60, seed)
    exact = production.simulate(plant, policy, key=key, paths=count)
    for metric, theirs in stepped.metrics.items():
        assert_same_means(getattr(exact, metric), theirs)

    figures = production.evaluate(plant, policy, seed=seed, paths=count)
    assert figures.cost_parts.keys() == stepped.parts.keys()
    assert sum(part.mean for part in figures.cost_parts.values()) == pytest.approx(
        float(exact.cost.mean()), rel=1e-12
    )
    for part, ours in figures.cost_parts.items():
        assert_mean(stepped.parts[part], ours.mean, ours.se + 1e-9)

    ledger = account(loop, jnp.arange(count, dtype=jnp.uint32))
    worked = float(np.sum(plant.calendar.closes - plant.calendar.opens))
    np.testing.assert_allclose(ledger.hours.sum(axis=0), worked, rtol=1e-12)
    assert ledger.hours.min() >= -1e-12
    for use, theirs in stepped.hours.items():
        assert_same_means(ledger.hours[USES_OF_TIME.index(use)].T, theirs)
    short, shipped = (x[: plant.demand.due.size].T for x in (ledger.short, ledger.shipped))
    shipped = np.where(short > 0, np.minimum(shipped, HORIZON), plant.demand.due)
    assert_same_means(shipped, stepped.shipped)
