"""How good the schedules are: classical results, service, seeds, units and a plant with everything.

python experiments/schedules.py [CASE ...]
"""

import dataclasses
import sys
import tempfile
from pathlib import Path

import equinox as eqx
import jax

from jlqgp import production

BIELECKI_KUMAR = """
horizon = 5000
demand = 1
costs = { backlog = 10 }
[[stage]]
name = "Stage"
holding_cost = 1
workstation = [{ name = "Machine", rate = 2, mtbf = 10, mttr = 2 }]
"""
# A Weibull life of scale 1000, and stops that take no time.
AGE_REPLACEMENT = """
horizon = 20000
demand = 1
review = 100
costs = { repair = 5, maintenance = 1 }
[[stage]]
name = "Stage"
[[stage.workstation]]
name = "Press"
rate = 2
mtbf = 887.2638
weibull_shape = 2.5
mttr = 1e-6
pm_interval = 900
pm_duration = 0
"""


def example(name: str) -> production.Plant:
    with tempfile.TemporaryDirectory() as folder:
        return production.read_plant(production.init(name, out=folder).plant)


def written(text: str) -> production.Plant:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "plant.toml").write_text("format = 1\n" + text)
        return production.read_plant(path)


def in_other_units(plant: production.Plant, factor: float) -> production.Plant:
    """The same plant with `factor` times the pieces, each that much cheaper."""

    def pieces(p: production.Plant) -> tuple:
        return p.workstations.rate, p.demand.rates

    def prices(p: production.Plant) -> tuple:
        return p.stages.holding_cost, p.costs.backlog, p.costs.shortfall

    plant = eqx.tree_at(pieces, plant, replace_fn=lambda x: x * factor)
    return eqx.tree_at(prices, plant, replace_fn=lambda x: x / factor)


def show(plan: production.Plan) -> None:
    print(f"  {plan.policy.name:9} {plan.figures.cost}, misses {plan.figures.miss_probability}")
    for name, figures in plan.baselines.items():
        share = plan.figures.cost.mean / figures.cost.mean
        print(f"  {name:9} {figures.cost}, ratio {share:.3f}, saving {plan.savings[name]}")


def paper() -> None:
    show(production.plan(example("paper")))
    print("  the paper's policy, tuned:", production.tune(example("paper"), "paper").after)


def bielecki_kumar() -> None:
    tuned = production.tune(written(BIELECKI_KUMAR), "hedging")
    hourly = dataclasses.replace(
        tuned.after, mean=tuned.after.mean / 5000, se=tuned.after.se / 5000
    )
    print(f"  level {tuned.policy.stock[0]:.3f} (exact 3.248), cost an hour {hourly} (4.915)")


def age_replacement() -> None:
    tuned = production.tune(written(AGE_REPLACEMENT), maintenance=True)
    print(f"  age {tuned.pm_interval['Press']:.0f} (exact 493), cost {tuned.after} (69.24)")


def service() -> None:
    for name in ("paper", "one-stage", "tandem"):
        plan = production.plan(example(name), service=0.95)
        print(f"  {name}: {plan.figures.cost}, misses {plan.figures.miss_probability}", end="; ")
        print(f"hedging {plan.baselines['hedging'].cost}")


def seeds() -> None:
    plant = example("paper")
    for seed in range(5):
        tuned = production.tune(plant, seed=seed)
        common = production.evaluate(plant, tuned.policy, seed=99).cost
        print(f"  seed {seed}: {tuned.after}; on paths common to all five, {common}")


def units() -> None:
    for factor in (1, 1000):
        print(
            f"  pieces × {factor}:", production.tune(in_other_units(example("paper"), factor)).after
        )


def five_stage() -> None:
    show(production.plan(example("five-stage")))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    cases = (paper, bielecki_kumar, age_replacement, service, seeds, units, five_stage)
    for case in cases:
        if case.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(case.__name__, flush=True)
            case()
