"""What a plan by shifts costs, and how well a stored policy re-plans.

python experiments/shift_plans.py [quota] [replans] [probes] [promises]
"""

import dataclasses
import itertools
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jlqgp import production
from jlqgp._backend.threads import Workers
from jlqgp.production._tuning.tuner import Tuner

ROOT = Path(__file__).parents[1]
PLANTS = {
    "cell": ROOT / "tests/production/faults/cell.toml",
    "week": ROOT / "tests/production/faults/week.toml",
    "five-stage": ROOT / "jlqgp/production/examples/five-stage.toml",
}


def most_starts(plan: production.Plan) -> int:
    """The most times that one stage goes from standing to running in one shift."""
    most = 0
    for shift in plan.shifts:
        times = np.array([stretch.time for stretch in plan.schedule])
        inside = slice(
            np.searchsorted(times, shift.start, "right") - 1, np.searchsorted(times, shift.end)
        )
        runs = np.array([stretch.rates for stretch in plan.schedule[inside]]) > 0
        starts = runs & ~np.vstack([np.zeros_like(runs[:1]), runs[:-1]])
        most = max(most, int(starts.sum(axis=0).max()))
    return most


def quota() -> None:
    for name, path in PLANTS.items():
        plant = dataclasses.replace(production.read_plant(path), on_off=True)
        plan = production.plan(plant, paths=2**15)
        target = production.evaluate(plant, "target", paths=2**15).cost
        cost, hedging = plan.figures.cost, plan.baselines["hedging"].cost
        unmet = max(np.max(np.subtract(shift.quota, shift.pieces)) for shift in plan.shifts)
        print(
            f"{name}: {plan.policy.name} {cost}, {cost.mean / target.mean - 1:+.1%} on target "
            f"{target}; hedging {hedging}; "
            f"at most {most_starts(plan)} starts, and {unmet} pieces unmet",
            flush=True,
        )


def random_status(plant: production.Plant, random: np.random.Generator) -> production.LineState:
    """A time in the first 60 hours, random stocks and ages, and one stop, of known end or not."""
    state, stages = production.LineState.initial(plant), plant.stages
    time, stopped = random.uniform(0, 60), random.integers(state.age.size)
    until = np.full(state.age.size, np.nan)
    until[stopped] = time + random.uniform(2, 30) if random.random() < 0.7 else np.nan
    room = np.minimum(np.inf if stages.buffer is None else stages.buffer, 1000)
    return dataclasses.replace(
        state,
        time=jnp.asarray(time),
        stock=jnp.asarray(room * random.random(state.stock.size)),
        status=state.status.at[stopped].set(1),
        age=jnp.asarray(random.uniform(0, 45, state.age.size)),
        until=jnp.asarray(until),
    )


def replans() -> None:
    """The stored policy's cost above that of `tune` from the status, on paths that neither saw."""
    for (name, count), kind in itertools.product(
        [("cell", 6), ("five-stage", 1)], ["target", "quota"]
    ):
        plant, random = production.read_plant(PLANTS[name]), np.random.default_rng(1)
        stored = production.tune(plant, kind, paths=100).policy
        for _ in range(count):
            start = random_status(plant, random)
            plan = production.plan(plant, stored, start=start, paths=2**14)
            anew = production.evaluate(plant, kind, start=start, seed=1, paths=2**14).cost
            kept = production.evaluate(plant, stored, start=start, seed=1, paths=2**14).cost
            assert plan.retuned is not None
            said = "says that tuning anew pays" if plan.retuned.pays else "keeps it"
            said += "" if plan.retuned.in_full else " after a probe"
            print(f"{name}, {kind}: {kept.mean / anew.mean - 1:+.1%}; the plan {said}", flush=True)


def probes() -> None:
    """How much a probe finds of what tuning anew saves, for policies that have gone stale."""
    files = PLANTS | {"paper": ROOT / "jlqgp/production/examples/paper.toml"}
    cases = [
        ("paper", "target", 2),
        ("cell", "target", 2),
        ("cell", "quota", 2),
        ("five-stage", "target", 1),
    ]
    for name, kind, count in cases:
        plant, random = production.read_plant(files[name]), np.random.default_rng(2)
        stored = production.tune(plant, kind, paths=100).policy
        coordinates, untuned = stored._coordinates(plant), stored._start(plant)
        for _ in range(count):
            tuner = Tuner(plant, start := random_status(plant, random), 0, Workers())
            anew = production.evaluate(plant, kind, start=start, seed=1, paths=2**14).cost.mean
            # Random steps in the coordinates of tuning, in which a unit is a typical stop's loss.
            for size in (0, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 1):
                origin = coordinates.origin().items()
                stale = coordinates.policy(
                    {k: size * random.normal(size=x.shape) for k, x in origin}
                )
                kept = production.evaluate(plant, stale, start=start, seed=1, paths=2**14).cost.mean
                saving, cost = tuner.probe(stale, untuned)
                print(
                    f"{name}, {kind}: {kept / anew - 1:+.1%} on tuning anew; the probe saves "
                    f"{saving.mean / cost:+.1%} ± {saving.se / cost:.1%}",
                    flush=True,
                )


def promises() -> None:
    """The chance of being on time with the order added: at its due time, and an hour earlier."""
    for name, quantity in [("cell", 800), ("five-stage", 300)]:
        plant = production.read_plant(PLANTS[name])
        found = production.promise(plant, quantity)
        offer = found.most or found
        chances = []
        for due in (offer.due, offer.due - 1):
            demand = plant.demand
            demand = dataclasses.replace(
                demand,
                due=jnp.append(demand.due, due),
                quantity=jnp.append(demand.quantity, offer.quantity),
                order_names=(*demand.order_names, "new"),
            )
            added = dataclasses.replace(plant, demand=demand)
            late = production.evaluate(added, "flat-out", seed=1, paths=2**16).orders["new"]
            chances.append(f"{1 - late.mean:.2%}")
        print(
            f"{name}: {offer.quantity:g} of {quantity} at hour {offer.due:g}", *chances, flush=True
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)
    for case in (quota, replans, probes, promises):
        if case.__name__ in sys.argv[1:] or not sys.argv[1:]:
            case()
