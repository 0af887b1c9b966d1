import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jlqgp import production
from jlqgp.production._statistics.estimates import Probability
from tests.production.plants import example, plant_from, stage, stops_from


@pytest.fixture(scope="module")
def paper():
    return production.plan(example("paper"))


@pytest.mark.slow
def test_target_beats_every_baseline_on_the_papers_line(paper):
    cost, baselines = paper.figures.cost, paper.baselines
    assert (paper.policy.name, paper.recommended) == ("target", "target")
    assert set(baselines) == {"hedging", "paper", "catch-up", "demand", "flat-out"}
    assert all(f.cost.se < 0.003 * f.cost.mean for f in (paper.figures, *baselines.values()))
    assert cost.mean <= 0.98 * baselines["hedging"].cost.mean
    assert cost.mean <= 0.35 * baselines["paper"].cost.mean
    assert paper.savings["hedging"].se < cost.se / 4  # the paths are common


@pytest.mark.slow
def test_a_plans_corrected_figures_agree_with_plain_means_on_other_paths(paper):
    plain = production.evaluate(example("paper"), paper.policy, seed=1, paths=2**18)
    for name in ("cost", "tracking", "shortfall", "output", "failures"):
        ours, theirs = getattr(paper.figures, name), getattr(plain, name)
        assert abs(ours.mean - theirs.mean) < 4 * np.hypot(ours.se, theirs.se)
    # Fewer paths than these give a smaller error.
    assert paper.figures.paths < plain.paths
    assert paper.figures.cost.se < 0.6 * plain.cost.se
    assert sum(x.mean for x in paper.cost_parts.values()) == pytest.approx(paper.figures.cost.mean)


def test_reported_figures_are_those_of_the_exact_paths():
    plant, count = example("paper"), 40_001  # more than a block, and not a whole number of them
    figures = production.evaluate(plant, production.CatchUpPolicy(), seed=5, paths=count)
    paths = production.simulate(
        plant, production.CatchUpPolicy(), key=jax.random.key(5), paths=count
    )
    for name in ("cost", "tracking", "shortfall", "output", "failures"):
        values = np.asarray(getattr(paths, name))
        assert dataclasses.astuple(getattr(figures, name)) == pytest.approx(
            (values.mean(), stats.sem(values))
        )
    wilson = stats.binomtest(int(paths.miss.sum()), count).proportion_ci(method="wilson")
    assert dataclasses.astuple(figures.miss_probability) == pytest.approx(
        (np.mean(np.asarray(paths.miss)), *wilson)
    )
    quantiles = list(figures.output_quantiles.values())
    assert quantiles == pytest.approx(np.percentile(paths.output, [5, 50, 95]))


def test_a_chance_of_0_or_1_keeps_an_interval():
    assert dataclasses.astuple(Probability.of(0, 100)) == pytest.approx((0, 0, 0.036993), abs=1e-6)
    assert dataclasses.astuple(Probability.of(1, 100)) == pytest.approx((1, 0.963007, 1), abs=1e-6)


@pytest.mark.slow
def test_the_advice_is_what_the_policy_does(paper):
    plant = example("paper")
    by_stage = np.add.reduceat([load.rate for load in paper.workstations.values()], [0, 3])
    np.testing.assert_allclose(by_stage, paper.rates)
    np.testing.assert_allclose(np.array(paper.rates) / [210, 250], paper.utilisation)
    # The PMs that fall due if nothing fails, and then one failure at once.

    planned = "30,1.2,maintenance,2\n35,2.2,maintenance,2\n72,1.1,maintenance,2"
    nominal = production.replay(plant, stops_from(planned, plant), paper.policy)
    stock = {step.time: step.stock for step in nominal.steps}
    for stretch in paper.schedule[:-1]:
        np.testing.assert_allclose(stretch.stock, stock[stretch.time], atol=1e-6)
    assert paper.schedule[-1].stock == pytest.approx([0, 0], abs=1e-6)
    stopped = production.replay(plant, stops_from("0,2.1,failure,8", plant), paper.policy)
    assert paper.if_stopped["2.1"] == pytest.approx(stopped.steps[0].rates)
    assert paper.bottleneck.stage == "Stage 1"


@pytest.mark.slow
def test_the_worth_of_an_hour_of_repair_is_a_what_if(paper):
    plant, worth = example("paper"), paper.repair_worth["2.1"]
    faster = eqx.tree_at(lambda p: p.workstations.mttr, plant, plant.workstations.mttr.at[3].set(7))
    both = production.compare({"now": plant, "faster": faster}, paper.policy, seed=1, paths=30_000)
    difference = both.differences["faster"]["cost"]
    assert worth.hours == 1
    assert abs(worth.saving.mean + difference.mean) < 4 * np.hypot(worth.saving.se, difference.se)
    assert difference.mean < -10 * difference.se


@pytest.mark.slow
def test_a_plan_from_a_status_with_a_given_policy_is_not_tuned_again(paper):
    plant = example("paper")
    start = production.LineState.initial(plant)
    start = dataclasses.replace(start, time=jnp.array(70.0), status=start.status.at[3].set(1))
    plan = production.plan(plant, paper.policy, start=start, paths=5000)
    assert eqx.tree_equal(plan.policy, paper.policy)
    assert (plan.retuned.pays, plan.retuned.in_full, list(plan.losses)) == (
        False,
        False,
        ["hedging"],
    )
    assert plan.rates[1] == pytest.approx(115)
    assert (plan.workstations["2.1"].status, plan.workstations["2.1"].rate) == ("failed", 0)
    assert "2.1" not in plan.if_stopped
    assert plan.figures.output.mean < 145 * 10


@pytest.mark.slow
def test_a_probe_that_gains_leads_to_tuning_anew(paper):
    plant = example("paper")
    start = dataclasses.replace(production.LineState.initial(plant), time=jnp.array(40.0))
    lavish = dataclasses.replace(paper.policy, stock=2 * paper.policy.stock)
    plan = production.plan(plant, lavish, start=start, paths=5000)
    assert (plan.retuned.pays, plan.retuned.in_full, plan.better.tuned_anew) == (True, True, True)
    assert len(plan.losses["target"]) == 300


@pytest.fixture(scope="module")
def tandem():
    return example("tandem")


@pytest.mark.slow
def test_a_service_level_is_met_and_not_overdone(tandem):
    assert production.evaluate(tandem, "target", paths=50_000).miss_probability.low > 0.08
    plan = production.plan(tandem, service=0.95, paths=100_000)
    assert 0.035 <= plan.figures.miss_probability.mean <= 0.055
    assert plan.service.met
    assert plan.baselines["hedging"].miss_probability.mean <= 0.055
    assert plan.savings["hedging"].mean > 0


@pytest.mark.slow
def test_a_service_level_out_of_reach_says_what_can_be_reached(tandem):
    plant = eqx.tree_at(lambda p: p.demand.rates, tandem, jnp.array([26.0]))
    plan = production.plan(plant, service=0.99, paths=50_000)
    flat_out = plan.baselines["flat-out"].miss_probability.mean
    assert not plan.service.met
    assert plan.service.reachable.mean == pytest.approx(1 - flat_out)
    assert 0.1 < flat_out <= plan.figures.miss_probability.mean < flat_out + 0.02


@pytest.mark.slow
def test_without_costs_a_service_level_is_met_with_the_least_stock(tandem):
    plant = eqx.tree_at(
        lambda p: (p.costs, p.stages.holding_cost),
        tandem,
        replace_fn=lambda x: jax.tree.map(jnp.zeros_like, x),
    )
    plan = production.plan(plant, service=0.9, paths=50_000)
    assert plan.least_stock
    assert 0.08 < plan.figures.miss_probability.mean < 0.105
    assert plan.figures.cost.mean < plan.baselines["hedging"].cost.mean


@pytest.mark.slow
def test_a_baseline_that_wins_is_recommended(tandem):
    # Rates held for two days cannot follow a stock that hedging watches all the time.
    plant = dataclasses.replace(tandem, review=jnp.array(48.0))
    named = production.plan(plant, "demand", paths=20_000)
    assert (named.policy.name, named.recommended) == ("demand", "hedging")
    plan = production.plan(plant, paths=20_000)
    assert (plan.policy.name, plan.recommended) == ("hedging", "hedging")
    assert plan.savings["target"].mean > 2 * plan.savings["target"].se


@pytest.mark.parametrize("service", [0, 1, 95, -0.5, float("nan"), "95%"])
def test_a_service_level_outside_0_and_1_is_refused(tandem, service):
    with pytest.raises(production.InputError, match="between 0 and 1"):
        production.plan(tandem, service=service)


@pytest.mark.slow
def test_what_ifs_are_retuned_on_common_paths(tandem):
    spare = eqx.tree_at(lambda p: p.workstations.rate, tandem, jnp.array([40.0, 36.0]))
    result = production.compare(
        {"now": tandem, "same": tandem, "spare": spare}, "hedging", paths=30_000
    )
    assert dataclasses.astuple(result.differences["same"]["cost"]) == pytest.approx(
        (0, 0), abs=1e-6
    )
    difference, figures = result.differences["spare"]["cost"], result.figures
    assert difference.mean == pytest.approx(figures["spare"].cost.mean - figures["now"].cost.mean)
    assert difference.mean < -4 * difference.se
    assert difference.se < figures["now"].cost.se / 2
    assert result.policies["spare"].stock[1] < result.policies["now"].stock[1]


@pytest.mark.slow
def test_target_builds_just_in_time_for_an_order_and_a_closed_day():
    text = "horizon = 72\ndemand = 1\n[costs]\nbacklog = 9\nshortfall = 9\n"
    text += (
        '[calendar]\nstart = 2026-01-05\nclosed = ["Tuesday"]\n[[order]]\ndue = 40\nquantity = 66'
    )
    plant = plant_from(text + stage("A", "rate = 10, mtbf = inf", fields="holding_cost = 1"))
    # The best plan works flat out up to Monday's end, and is a few pieces short on Wednesday.
    short = np.linspace(0, 8, 801)
    built = 90 - short
    held = built**2 / 18 + 16 * (built - 8) + (8 - short) ** 2 / 2
    least = np.min(held + 9 * short**2 * (1 / 2 + 1 / 18))
    cost = production.evaluate(plant, "target", paths=2).cost.mean
    assert least <= cost < 1.01 * least
