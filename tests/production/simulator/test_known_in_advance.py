"""Planned stops, known ends, extra shifts, end stocks and fees, on machines that never fail."""

import dataclasses

import jax
import jax.numpy as jnp
import pytest

from jlqgp import production
from jlqgp._backend.threads import Workers
from jlqgp.production._commands.advice import outlook
from jlqgp.production._commands.constraints import stage_loads
from jlqgp.production._commands.outcomes import outcomes
from jlqgp.production._statistics.sampling import seed_key
from jlqgp.production.policies import BY_NAME
from tests.production.plants import plant_from, stage

# Monday and Tuesday from 06:00 to 14:00 are hours 0 to 8 and 24 to 32. Wednesday is closed, but
# for an extra shift from hour 48 to 52. A1 has a planned stop from hour 6 to 26.
WEEK = """
horizon = 54
costs = { backlog = 2, shortfall = 3 }
stop = [{ workstation = "a1", from = 2027-01-04 12:00:00, to = 2027-01-05 08:00:00 }]
order = [{ name = "X", due = 30, quantity = QUANTITY, late_fee = 70 }]
[calendar]
start = 2027-01-04 06:00:00
shifts = ["Mon-Tue 06:00-14:00"]
extra = [{ from = 2027-01-06 06:00:00, to = 2027-01-06 10:00:00, cost = 400 }]
""" + stage(
    "A",
    "rate = 10, mtbf = inf",
    "rate = 5, mtbf = inf",
    fields="holding_cost = 0.01\nend_stock = 20",
)


def week(quantity):
    """The plant, and a status at hour 2 in which A2 is down until hour 28."""
    plant = plant_from(WEEK.replace("QUANTITY", str(quantity)))
    start = dataclasses.replace(
        production.LineState.initial(plant),
        time=jnp.array(2.0),
        status=jnp.array([0, 1]),
        until=jnp.array([jnp.nan, 28.0]),
    )
    return plant, start


@pytest.mark.slow
def test_flat_out_is_arithmetic():
    plant, start = week(150)
    figures = production.evaluate(plant, "flat-out", start=start, paths=2)
    # The stock is 40 from hour 6 to 26, 60 at 28, and 90 at 30, when the order leaves 60 owed. That
    # is 30 from hour 32 to 48, and 0 at 50. The last 4 hours end with 30, made by hour 52.
    parts = {
        "holding": 0.01 * (80 + 800 + 100 + 150 + 30 + 60),
        "backlog": 2 * (90 + 480 + 30),
        "late_fees": 70,
        "extra_shifts": 400,
    }
    found = {name: part.mean for name, part in figures.cost_parts.items() if part.mean}
    assert found == pytest.approx(parts, abs=1e-9)
    assert (figures.cost.mean, figures.output.mean) == pytest.approx(
        (sum(parts.values()), 180), abs=1e-9
    )


@pytest.mark.slow
def test_ship_times_hours_and_shifts_are_arithmetic():
    (plant, start), policy = week(150), production.FlatOutPolicy()
    figures = production.evaluate(plant, policy, start=start, paths=2)
    found = outcomes(plant, policy, figures, seed_key(0), start, Workers())
    assert found.ship_times == {"X": pytest.approx({"50": 50, "95": 50}, abs=1e-9)}
    assert found.pieces_short["X"].mean == pytest.approx(60, abs=1e-9)
    hours = {use: part.mean for use, part in found.hours["A"].items()}
    assert hours == pytest.approx({"running": 12, "starved": 0, "blocked": 0, "down": 6, "idle": 0})
    expected = outlook(plant, policy, start)
    rows = [
        (s.start, s.end, *s.pieces, *s.stock, *s.running_hours.values()) for s in expected.shifts
    ]
    wanted = [(2, 8, 40, 40, 4, 0), (24, 32, 80, -30, 6, 4), (48, 52, 60, 30, 4, 4)]
    assert rows == [pytest.approx(row, abs=1e-9) for row in wanted]
    assert [(*s.start_at, *s.done_at) for s in expected.shifts] == [(2, 6), (26, 32), (48, 52)]
    assert [s.status for s in expected.schedule if s.time == 6] == [[3, 1]]


def test_loads_count_from_the_status_and_leave_out_known_stops():
    plant, start = week(150)
    assert stage_loads(plant, start)[0][0].load == pytest.approx((150 + 20) / 180, abs=1e-9)
    later = dataclasses.replace(start, time=jnp.array(49.0), status=jnp.array([0, 0]))
    assert stage_loads(plant, later)[0][0].load == pytest.approx(20 / 45, abs=1e-9)
    closed = dataclasses.replace(later, time=jnp.array(53.0))
    assert stage_loads(plant, closed)[0][0].load == float("inf")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["target", "quota"])
def test_a_policy_that_was_made_without_the_stops_builds_ahead_of_them(name):
    # Without the stops the order could wait until Tuesday. With them, 50 pieces can be made then.
    plant, start = week(75)
    policy = BY_NAME[name]._start(dataclasses.replace(plant, planned_stops=None))
    shifts = outlook(plant, policy, start).shifts
    assert shifts[0].pieces[0] >= 25
    assert shifts[1].start_at == [26]  # nothing can run before that
    assert shifts[1].stock[0] >= 0
    assert shifts[2].stock[0] == pytest.approx(20, abs=1e-6)


@pytest.mark.slow
def test_a_late_fee_has_a_gradient():
    # One failure of exponential length may come before the order. Moving the stock by δ changes the
    # chance of being late by δ times the density of the stock at the step.
    text = "horizon = 10\ndemand = 20\norder = [{ due = 10, quantity = 5, late_fee = 100 }]"
    plant = plant_from(text + stage("A", "rate = 30, mtbf = 6, mttr = 2", fields="stock = 25"))

    def cost(level):
        policy = production.HedgingPolicy(level[None])
        return production.expected_cost(plant, policy, key=jax.random.key(0), paths=2**16)

    slope = jax.grad(cost)(jnp.array(30.0))
    difference = (cost(jnp.array(33.0)) - cost(jnp.array(27.0))) / 6
    # The kernel lies on one side, which costs some 5%, and each estimate has an error of 2%.
    assert slope == pytest.approx(float(difference), rel=0.13)
    assert difference < -0.1
