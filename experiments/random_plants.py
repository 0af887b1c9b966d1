"""Run the commands on seeded random plants, and check what must hold on any of them.

    python experiments/random_plants.py commands FIRST LAST   # no traceback, and sheets add up
    python experiments/random_plants.py promises FIRST LAST   # no promise harms another order

Each plant has a shape of its own, and so compiles anew. With `--one-shape`, every plant has every
option somewhere and only the values differ, so that little is compiled. `--untuned` plans with
no steps of tuning, and not with two.
"""

import contextlib
import io
import json
import math
import sys
import tempfile
import tomllib
import traceback
import warnings
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import tomli_w

from jlqgp import production
from jlqgp._backend.threads import Workers
from jlqgp.cli import main
from jlqgp.production._commands.outcomes import follow_paths

Choice = TypeVar("Choice")
Table = dict[str, Any]


class Dice:
    """The draws for one plant."""

    def __init__(self, seed: int, one_shape: bool) -> None:
        self.random = np.random.default_rng(seed)
        self.one_shape = one_shape

    def size(self, low: float, high: float) -> float:
        """A number with three digits, whose logarithm is uniform."""
        return float(f"{math.exp(self.random.uniform(math.log(low), math.log(high))):.3g}")

    def pick(self, *choices: Choice) -> Choice:
        return choices[self.random.integers(len(choices))]

    def uses(self, chance: float = 0.5, needed: bool = True) -> bool:
        """Whether to use an option. One that is `needed` for the one shape always is there."""
        return (self.one_shape and needed) or self.random.random() < chance

    def options(self, needed: bool = True, **values: object) -> Table:
        return {name: value for name, value in values.items() if self.uses(0.35, needed)}


def draw_workstation(dice: Dice, name: str, rate: float, has_all: bool) -> Table:
    station: Table = {"name": name, "rate": rate, "mttr": dice.size(0.1, 6)}
    life = "wears" if dice.one_shape and has_all else dice.pick("never", "uniform", "wears", "luck")
    if life == "uniform":
        station["max_life"] = dice.size(100, 300)
    else:
        station["mtbf"] = math.inf if life == "never" else dice.size(15, 300)
    if life == "wears":
        station["weibull_shape"] = dice.pick(0.5, 1.5, 2.5, 8)
    if dice.uses(needed=has_all):
        station |= {"pm_interval": dice.size(15, 80), "pm_duration": dice.pick(0, 0.5, 3)}
        station |= dice.options(
            has_all, pm_timing="random", pm_capacity=0.4, age_after_pm=0.3, pm_cv=dice.pick(0, 2)
        )
    station |= dice.options(
        has_all,
        age=dice.size(1, 40),
        aging="usage",
        crew=False,
        age_after_repair=dice.pick(0.5, 1),
        repair_cv=dice.pick(0, 0.4, 3),
    )
    if has_all if dice.one_shape else dice.uses(0.2):
        jam = {"name": "Jam", "mtbf": dice.size(8, 30), "mttr": dice.size(0.05, 1)}
        station["failure"] = [jam | dice.options(False, crew=False, cost=9, weibull_shape=2)]
    return station


def draw_stage(dice: Dice, number: int, rate: float) -> Table:
    count = 3 - number if dice.one_shape else dice.pick(1, 1, 2)
    own = rate * dice.pick(1, 1, 1.2, 2, 200) / count
    names = [f"W{number}.{j}" for j in range(count)]
    is_first = number == 1
    stage: Table = {
        "name": f"S{number}",
        "holding_cost": dice.pick(0, 0.002, 0.05),
        "workstation": [draw_workstation(dice, name, own, name == "W1.0") for name in names],
    }
    room = rate * dice.pick(0, 1, 8, 40, 40)
    if dice.uses(0.4, is_first):
        stage["buffer"] = max(room, rate / 10) if dice.one_shape and is_first else room
    stage["stock"] = min(dice.pick(0, round(3 * rate)), room)
    more = {"yield": dice.pick(0.5, 0.97), "end_stock": min(rate, stage.get("buffer", rate))}
    if not dice.one_shape:  # noise makes a path ten times as long
        more["noise"] = rate / 20
    return stage | dice.options(is_first, **more)


def draw_plant(dice: Dice, on_off: bool) -> Table:
    """A plant whose orders take from a fifth to twice the capacity of its slowest stage."""
    horizon = 72 if dice.one_shape else dice.pick(3, 16, 48, 72, 100.5)
    rate = dice.size(0.5, 2000)
    count = 2 if dice.one_shape else dice.pick(1, 2, 2, 3)
    plant: Table = {
        "horizon": horizon,
        "run": "on-off" if on_off else "variable",
        "review": 1 if dice.one_shape else dice.pick(0.5, 1, 200),
        "costs": {"backlog": dice.pick(0.05, 5)}
        | dice.options(False, shortfall=4, repair=300, maintenance=80),
        "stage": [draw_stage(dice, k + 1, rate) for k in range(count)],
    }
    plant |= dice.options(crews=1)
    share = 1.0
    if dice.uses():
        shifts = dice.pick(["00:00-08:00", "08:00-16:00"], ["00:00-08:00", "06:00-09:30"])
        share = 0.5
        extra = {"from": horizon * 0.9, "to": horizon * 0.95, "cost": 50}
        plant["calendar"] = {"start": "2027-01-11", "shifts": shifts} | dice.options(extra=[extra])
    demand = dice.pick(0.2, 0.5, 0.7, 0.9, 1.2, 2) * rate * share
    steady = dice.pick(0, 0, 0.3, 1) * demand
    plant["demand"] = steady
    if dice.uses(0.3):
        plant["demand"] = [{"from": 0, "rate": steady}, {"from": horizon / 3, "rate": steady / 2}]
    if dice.uses(0.8):
        # Few due times, so that some fall together, at a shift's end or at the horizon.
        dues = [dice.pick(*range(1, 10)) * horizon / 9 for _ in range(dice.pick(2, 3, 6))]
        each = max(demand - steady, demand / 10) * horizon / len(dues)
        plant["order"] = [
            {"name": f"O{i}", "due": due, "quantity": math.ceil(each * dice.size(0.2, 2))}
            | dice.options(not i, late_fee=400)
            for i, due in enumerate(dues)
        ]
    if dice.uses(0.3):
        begins = dice.pick(0, 0.3, 0.8) * horizon
        ends = begins + dice.pick(0.05, 0.05, 1) * horizon
        plant["stop"] = [
            {"workstation": dice.pick("W1.0", f"W{count}.0"), "from": begins, "to": ends}
        ]
    return plant


def draw_status(dice: Dice, plant: Table) -> Table:
    time = dice.pick(0, 1, 1, 2, 2, 2.9, 3, 4.1, 8.99) * plant["horizon"] / 9
    entries = []
    stock = {}
    for stage in plant["stage"]:
        pieces = round(stage["workstation"][0]["rate"] * dice.pick(0, 0.01, 2))
        stock[stage["name"]] = min(pieces, stage.get("buffer", math.inf))
        for station in stage["workstation"]:
            entry: Table = {"name": station["name"], "age": dice.size(0.5, 90)}
            if dice.uses(0.2, needed=not entries):
                entry["status"] = dice.pick("failed", "failed", "maintenance")
                end = time + dice.pick(0, 0.5, 3, 3, 500)
                entry |= dice.options(not entries, since=time - dice.size(0.1, 30), until=end)
            entries.append(entry)
    if dice.uses(0.2, needed=False):
        stock[plant["stage"][-1]["name"]] = -dice.size(1, 300)
    status = {"time": time, "workstation": entries, "stock": stock}
    if dice.uses(needed=False):
        orders = plant.get("order", [])
        gone = [o for o in orders if dice.uses(0.7 if o["due"] <= time else 0.1, needed=False)]
        status["shipped"] = [order["name"] for order in gone]
    return status


def write_case(seed: int, one_shape: bool, on_off: bool | None = None) -> Dice:
    """Write plant.toml and status.toml into the present folder."""
    dice = Dice(seed, one_shape)
    plant = draw_plant(dice, dice.pick(True, False) if on_off is None else on_off)
    Path("plant.toml").write_text(tomli_w.dumps(plant))
    Path("status.toml").write_text(tomli_w.dumps(draw_status(dice, plant)))
    return dice


def run(command: str) -> str:
    """What a command prints. It must succeed, with no complaint about its own arithmetic."""
    out = io.StringIO()
    errors = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
        code = main(command.split())
    is_sound = not any(x in errors.getvalue() for x in ("finite gradient", "encountered in"))
    assert code == 0, f"{command}: {errors.getvalue()}"
    assert is_sound, f"{command}: {errors.getvalue()}"
    return out.getvalue()


def find_imbalance(plan: Table, status: Table) -> float:
    """The most pieces by which a sheet of plant.toml fails to add up, by the files' own figures.

    The last sheet must also lead to the stock with which the simulated schedule ends.
    """
    plant = tomllib.loads(Path("plant.toml").read_text())
    share = np.array([stage.get("yield", 1) for stage in plant["stage"]])
    begin = status.get("time", 0)
    stock = [status.get("stock", {}).get(s["name"], s["stock"]) for s in plant["stage"]]
    steps = plant["demand"]
    steps = steps if isinstance(steps, list) else [{"from": 0, "rate": steps}]
    edges = np.array([*(step["from"] for step in steps), math.inf])
    orders = list_open(plant, status)
    worst = 0.0
    for shift in plan["shifts"]:
        due = [order for order in orders if order["due"] <= shift["end"]]
        orders = [order for order in orders if order not in due]
        ships = np.diff(np.clip(edges, begin, shift["end"])) @ [step["rate"] for step in steps]
        ships += sum(order["quantity"] for order in due)
        pieces = np.array(shift["pieces"])
        closing = stock + share * pieces - np.append(pieces[1:], ships)
        shown = shift["opening"] + pieces - shift["scrap"] - shift["taken"]
        worst = max(worst, *np.abs(closing - shift["stock"]), *np.abs(shown - shift["stock"]))
        stock = shift["stock"]
        begin = shift["end"]
    later = np.diff(np.clip(edges, begin, plant["horizon"])) @ [step["rate"] for step in steps]
    later += sum(order["quantity"] for order in orders)
    drift = np.abs(np.append(stock[:-1], stock[-1] - later) - plan["schedule"][-1]["stock"])
    rounding = len(share) * (plan["policy"] == "quota")  # its sheets have whole pieces
    return max(worst, drift.max() - rounding)


def list_open(plant: Table, status: Table) -> list[Table]:
    orders = plant.get("order", [])
    if "shipped" in status:
        return [order for order in orders if order["name"] not in status["shipped"]]
    return [order for order in orders if order["due"] > status.get("time", 0)]


def check_plan(options: str, from_status: bool = True) -> float:
    """Plan the case as text and as JSON, and return the imbalance of its sheets."""
    status = tomllib.loads(Path("status.toml").read_text()) if from_status else {}
    command = f"plan plant.toml --paths 64 {'--status status.toml' * from_status}"
    plan = json.loads(run(f"{command} {options} --out policy.toml --json"))
    run(f"{command} --policy policy.toml --steps 0 --shifts shifts.csv --schedule schedule.csv")
    assert plan["cost"]["mean"] is not None
    imbalance = find_imbalance(plan, status)
    assert imbalance < 1e-4, f"a sheet is out by {imbalance} pieces"
    return imbalance


def check_commands(seed: int, one_shape: bool, steps: int = 2) -> str:
    dice = write_case(seed, one_shape)
    run("check plant.toml")
    from_status = dice.uses()
    options = f"--steps {steps}" + dice.pick("", "", "", " --report plan.html", " --service 0.9")
    imbalance = check_plan(options, from_status)
    brief = f"--paths 64 {'--status status.toml' * from_status}"
    run(f"compare plant.toml plant.toml --policy policy.toml {brief}")
    run(f"simulate plant.toml {brief}")
    Path("events.csv").write_text("time,workstation,event,duration\n1,W1.0,failure,1\n")
    further = dice.pick(
        f"promise plant.toml {dice.pick(1, 500)} {brief}",
        f"tune plant.toml --maintenance --steps {steps} {brief}",
        f"compare plant.toml plant.toml --steps {steps} --report both.html {brief}",
        "replay plant.toml events.csv --policy policy.toml --until 2.5 --out later.toml",
    )
    run(further)
    return f"{options}, {further.split()[0]}, imbalance {imbalance:.1e}"


def measure_harm(seed: int, one_shape: bool, paths: int) -> tuple[str, float]:
    """What was promised, and the worst loss of another order once it is typed into the plant file.

    The loss is a share of that order's quantity or lead time, on paths that `promise` did not see.
    It is that of the mean pieces short, or of the mean, median or 95th percentile of the ship time.
    """
    dice = write_case(seed, one_shape, on_off=False)
    plant = tomllib.loads(Path("plant.toml").read_text())
    status = tomllib.loads(Path("status.toml").read_text())
    orders = list_open(plant, status)
    size = np.mean([order["quantity"] for order in plant.get("order", [{"quantity": 50}])])
    quantity = math.ceil(size * dice.size(0.01, 1))
    options = f"--service {dice.pick(0.5, 0.8, 0.95)} --paths {paths} --status status.toml --json"
    found = json.loads(run(f"promise plant.toml {quantity} {options}"))
    offer = found["most"] or found
    if offer["due"] is None:
        return "nothing", 0.0
    before = follow_orders(plant, paths)
    new = {"name": "New", "due": offer["due"], "quantity": offer["quantity"]}
    after = follow_orders(plant | {"order": [new, *plant.get("order", [])]}, paths)
    losses = [0.0]
    for order in orders:
        rise = after[order["name"]] - before[order["name"]]
        losses += [rise[0] / order["quantity"]]
        losses += [rise[1:].max() / max(order["due"] - status["time"], 1e-3)]
    kind = "ahead of others" if any(o["due"] >= offer["due"] for o in orders) else "last"
    return kind, max(losses)


def follow_orders(document: Table, paths: int) -> dict[str, np.ndarray]:
    """Each order's mean pieces short, and its three ship times, if the line runs flat out."""
    Path("other.toml").write_text(tomli_w.dumps(document))
    with warnings.catch_warnings(action="ignore"):
        plant = production.read_plant("other.toml")
        start = production.read_status("status.toml", plant)
    policy = production.FlatOutPolicy()
    found = follow_paths(plant, policy, jax.random.key(99), start, paths, Workers())
    due = np.asarray(plant.demand.due)[:, None]
    ships = np.where(found.short > 0, found.shipped, due)
    horizon = float(plant.horizon)
    # A percentile that slips past the horizon counts as a long delay.
    levels = np.quantile(np.minimum(ships, 2 * horizon), [0.5, 0.95], 1, method="inverted_cdf")
    figures = np.vstack([found.short.mean(1), np.minimum(ships, horizon).mean(1), levels])
    return dict(zip(plant.demand.order_names, figures.T, strict=True))


if __name__ == "__main__":
    job, first, last = sys.argv[1:4]
    same = "--one-shape" in sys.argv
    steps = 0 if "--untuned" in sys.argv else 2
    for number in range(int(first), int(last)):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            try:
                if job == "commands":
                    print(number, check_commands(number, same, steps), flush=True)
                else:
                    print(number, *measure_harm(number, same, 8192), sep=", ", flush=True)
            except Exception:
                print(number, "FAILED", traceback.format_exc(limit=-4), flush=True)
        if not same:  # XLA maps each program into memory, and Linux limits their number
            jax.clear_caches()
