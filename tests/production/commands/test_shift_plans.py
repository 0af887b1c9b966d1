"""Plans for a planner's own plants, which the first release got wrong."""

import dataclasses
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jlqgp import production
from jlqgp._backend.threads import Workers
from jlqgp.production._commands.advice import known_stops, outlook
from jlqgp.production._commands.constraints import repair_worth, stage_loads
from jlqgp.production._statistics.sampling import seed_key
from tests.production.plants import EXAMPLES, FAULTS
from tests.support import ROOT, compilations

pytestmark = pytest.mark.filterwarnings("ignore:.*no age is given")


def read(name, status=None):
    plant = production.read_plant(FAULTS / f"{name}.toml")
    return (plant, production.read_status(FAULTS / f"{status}.toml", plant)) if status else plant


@pytest.fixture(scope="module")
def stored():
    """A policy for the cell that the first release tuned."""
    return production.read_policy(FAULTS / "cell-policy.toml", read("cell"))


@pytest.mark.slow
def test_a_stored_policy_uses_the_known_end_of_a_stop(stored):
    plant, start = read("cell", "cell-wed")
    assert outlook(plant, stored, start).workstations["VMC 1"].rate == 36
    assert production.evaluate(plant, stored, start=start, paths=30_000).orders["B"].high < 0.02


def test_loads_are_those_of_what_is_left():
    assert stage_loads(*read("cell", "cell-fri"))[0][0].load == pytest.approx(
        1500 / (16 * 72 * 90 / 93)
    )
    plant, start = read("week", "week-wed")
    assert dataclasses.astuple(known_stops(plant, start)[0]) == ("Lathe 2", "failed", 49, 54)
    # The orders from Wednesday on, less the finished stock, in 47 hours.
    assert stage_loads(plant, start)[0][-1].load == pytest.approx(
        (2950 - 560) / (47 * 100 * 45 / 48)
    )


@pytest.mark.parametrize("path", [EXAMPLES / "five-stage.toml", FAULTS / "random-pm.toml"])
def test_plan_and_check_agree_on_the_loads(path):
    checked, plant = production.check(path), production.read_plant(path)
    loads, tightest = stage_loads(plant, production.LineState.initial(plant))
    assert [x.load for x in loads] == pytest.approx([x["load"] for x in checked.stages], rel=1e-9)
    assert loads[tightest].stage == checked.bottleneck


@pytest.mark.slow
def test_no_rate_is_a_trickle(stored):
    plant = read("cell")
    start = production.LineState.initial(plant)
    # A stock that fades slowly asks for a rate of nearly nothing.
    slow = dataclasses.replace(stored, stock=-0.2 * stored.knots[None] + 25)
    rates = {}
    for trickle in (None, [0.1]):
        schedule = outlook(plant, dataclasses.replace(slow, trickle=trickle), start).schedule
        rates[bool(trickle)] = [s.rates[0] for s in schedule if s.rates[0] and s.time < 96]
        assert schedule[-1].stock == pytest.approx([0], abs=1e-6)
    assert min(rates[False]) < 0.5
    assert min(rates[True]) >= 7.2 - 1e-9


@pytest.mark.slow
def test_the_worth_of_a_faster_repair_leaves_out_the_bills():
    plant, policy = read("cell"), production.FlatOutPolicy()
    # Flat out and with nothing to hold, more uptime can change the bills alone.
    stages = dataclasses.replace(plant.stages, holding_cost=jnp.zeros(1), stock=jnp.array([9e3]))
    worth = repair_worth(
        dataclasses.replace(plant, stages=stages), policy, seed_key(0), 30_000, None, Workers()
    )
    assert dataclasses.astuple(worth["VMC 1"].saving) == (0, 0)
    # A machine that starts up is up for 80 · a + (1 − a) / (λ + μ) hours, but for e^−27.
    uptime = [80 * 90 / (90 + r) + r / (90 + r) / (1 / 90 + 1 / r) for r in (2, 3)]
    bills = worth["VMC 1"].bills
    assert bills.mean == pytest.approx(250 * (uptime[0] - uptime[1]) / 90, abs=4 * bills.se)


@pytest.mark.slow
def test_a_shift_plan_for_the_cell_is_nearly_as_cheap_and_can_be_followed(stored):
    plant = dataclasses.replace(read("cell"), on_off=True)
    plan = production.plan(plant, paths=8192)
    assert (plan.policy.name, plan.recommended, plan.better) == ("quota", "quota", None)
    assert plan.figures.cost.mean < 1.15 * production.evaluate(plant, stored, paths=8192).cost.mean
    assert {stretch.constrained[0] for stretch in plan.schedule} == {0, 1}
    assert runpy.run_path(str(ROOT / "experiments/shift_plans.py"))["most_starts"](plan) == 1
    assert [(s.start, s.end) for s in plan.shifts] == [
        (24 * day, 24 * day + 16) for day in range(5)
    ]
    assert all(shift.pieces == shift.quota for shift in plan.shifts)
    assert sum(shift.pieces[0] for shift in plan.shifts) == 2100
    for shift in (shift for shift in plan.shifts if shift.quota[0]):
        assert 12 * shift.start_at[0] == pytest.approx(round(12 * shift.start_at[0]))
        assert shift.running_hours["VMC 2"] == pytest.approx(shift.quota[0] / 72)
    assert sum(x.mean for x in plan.cost_parts.values()) == pytest.approx(
        plan.figures.cost.mean, abs=1e-9
    )
    assert sum(x.mean for x in plan.hours["Milling"].values()) == pytest.approx(80, abs=1e-9)


@pytest.mark.slow
def test_next_weeks_plan_compiles_nothing(tmp_path):
    text = 'run = "on-off"\n' + (FAULTS / "cell.toml").read_text()
    next_week = text.replace("01-04", "01-11").replace("01-05", "01-13").replace("01-08", "01-15")
    next_week = next_week.replace("VMC", "Mill").replace("Milling", "Cell 2").replace('"B"', '"D"')
    next_week = next_week.replace("[costs]", 'closed = ["Tuesday"]\n[costs]')
    next_week += '[[order]]\nname = "C"\ndue = 2027-01-14\nquantity = 200\n'

    def plan(text):
        (tmp_path / "plant.toml").write_text(text)
        plant = production.read_plant(tmp_path / "plant.toml")
        result = production.plan(plant, paths=64, steps=1)
        production.write_policy(tmp_path / f"{len(text)}.toml", plant, result.policy)
        return result

    assert len(plan(text).shifts) == 5
    with compilations() as seen:
        result = plan(next_week)
    assert not seen
    assert list(result.figures.orders) == list(result.ship_times) == ["A", "C", "D"]
    assert [list(shift.running_hours) for shift in result.shifts] == [["Mill 1", "Mill 2"]] * 4
    assert sum(shift.pieces[0] for shift in result.shifts) == 2300


@pytest.mark.slow
def test_a_stored_policy_that_no_longer_fits_is_told_so():
    plant, start = read("cell", "cell-wed")
    stale = production.QuotaPolicy([0, 8], [[0, 0]], [300], [0], [1], [0], [0])
    plan = production.plan(plant, stale, start=start, paths=4096, steps=40)
    assert plan.retuned.pays
    assert (plan.better.tuned_anew, plan.better.figures.cost) == (True, plan.retuned.cost)
    assert plan.better.figures.orders["B"].mean < 0.1 < plan.figures.orders["B"].mean


@pytest.mark.slow
@pytest.mark.parametrize("name", ["short-repairs", "no-demand"])
def test_a_tuned_policy_is_no_worse_than_catching_up(name):
    plant = read(name)
    policies = [
        production.tune(plant, kind, paths=2, steps=20).policy for kind in ("hedging", "target")
    ]
    key = jax.random.key(3)
    catch_up = production.simulate(plant, production.CatchUpPolicy(), key=key, paths=16384).cost
    for policy in policies:
        cost = production.simulate(plant, policy, key=key, paths=16384).cost
        # They differ only on the few paths where the stops of both stages overlap.
        assert np.quantile(cost - catch_up, 0.99) < 1e-9
        assert cost.mean() <= 1.001 * catch_up.mean()


@pytest.mark.slow
def test_the_gradient_of_a_shift_plan_against_wide_differences():
    plant = read("cell")
    policy = production.QuotaPolicy([0, 80], [[0, 60]], [55], [20], [0.9], [0.3], [0])

    def cost(policy):
        return production.expected_cost(plant, policy, key=jax.random.key(0), paths=2**13)

    # The cost is a staircase in each weight, for pieces are whole and starts five minutes apart. So
    # its rise over many stairs is compared with the integral of the gradient.
    for name, span in [("pace", -20.0), ("cushion", 80.0), ("lead", 1.0)]:

        def moved(share, name=name, span=span):
            return dataclasses.replace(policy, **{name: getattr(policy, name) + share * span})

        slopes = [getattr(jax.grad(cost)(moved(x)), name) for x in np.arange(0.05, 1, 0.1)]
        rise = cost(moved(1.0)) - cost(moved(0.0))
        np.testing.assert_allclose(span * np.mean(slopes), rise, rtol=0.1)
