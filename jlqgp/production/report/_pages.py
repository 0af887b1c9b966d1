"""What each kind of page shows, as the values that its template is filled with."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jlqgp.production._commands.advice import STATUS_WORDS
from jlqgp.production._commands.compare import Comparison
from jlqgp.production._commands.plan import Plan
from jlqgp.production._commands.replay import Replay
from jlqgp.production._commands.requests import has_costs
from jlqgp.production._model.capacity import capacity
from jlqgp.production._model.plant import MAINTENANCE, LineState, Plant
from jlqgp.production._simulator.simulate import maintained
from jlqgp.production.policies import Policy

from . import _plots
from ._bands import StockCurves, Stop, known_course, planned_stops, recorded_stops, spread
from ._canvas import Clock
from ._headline import Headline
from ._inputs import differences

Values = dict[str, Any]
_MOST_STOPS = 300  # in one panel of the timeline


def plan_page(plant: Plant, plan: Plan, start: LineState | None, seed: int) -> Values:
    policy, schedule, lead = plan.policy, plan.schedule, Headline.of(plant, plan)
    plant = maintained(plant, policy)
    random = spread(plant, policy, start, seed, plan.figures.paths)
    course = known_course(plant, [s.time for s in schedule], [s.stock for s in schedule])
    planned = planned_stops(plant, policy, start)
    itself = len(lead.rivals) < len(plan.baselines)  # it was tuned as its own baseline
    tuned = plan.losses.keys() - {"hedging"} or (itself and policy.name in plan.losses)
    unit = "piece-hours of stock" if plan.least_stock else "cost"
    lanes = {"If nothing fails": planned, "One random path": random.sample}
    return {
        "plan": plan,
        **lead._asdict(),
        "maintenance": [stop for stop in planned if stop.status == MAINTENANCE],
        "band_paths": random.paths,
        "output": _plots.output("output", plant, random.course, random.course.stock),
        "tuning": _plots.tuning(dict(sorted(plan.losses.items())), unit) if tuned else None,
        **_line(plant, policy, start),
        **_over_time(plant, course, lanes),
    }


def replay_page(plant: Plant, replay: Replay, start: LineState | None) -> Values:
    steps, end = replay.steps, float(replay.state.time)
    times, stocks = [s.time for s in steps], [s.stock for s in steps]
    course = known_course(plant, [*times, end], [*stocks, replay.state.stock.tolist()])
    stops = recorded_stops(steps, end)
    return {
        "replay": replay,
        "stops": stops,
        "lowest": float(course.stock[-1].min()),
        "lowest_time": float(course.times[course.stock[-1].argmin()]),
        "output": _plots.output("output", plant, course, course.stock[-1:]),
        "utilisation": _plots.utilisation(plant, steps, end),
        **_line(plant, replay.policy, start),
        **_over_time(plant, course, {"As recorded": stops}),
    }


def comparison_page(plants: Mapping[str, Plant], comparison: Comparison, seed: int) -> Values:
    base, *others = plants
    best = min(others, key=lambda name: comparison.differences[name]["cost"].mean)
    shown = {}
    for number, name in enumerate((base, best)):
        plant, policy = plants[name], comparison.policies[name]
        random = spread(plant, policy, None, seed, comparison.figures[name].paths)
        course = random.course
        shown[name] = _line(plant, policy, None) | {
            "output": _plots.output(f"output {number}", plant, course, course.stock),
            "band_paths": random.paths,
            "closed": bool(Clock(plant, 0, float(plant.horizon)).closures()),
        }
    return {
        "comparison": comparison,
        "plants": plants,
        "base": base,
        "best": best,
        "shown": shown,
        "changes": {name: differences(plants[base], plants[name]) for name in others},
        "begin": 0.0,
        "end": float(plants[base].horizon),
        **_line(plants[base], comparison.policies[base], None),
    }


def _line(plant: Plant, policy: Policy, start: LineState | None) -> Values:
    """The stages, for the diagram."""
    state, stations = start or LineState.initial(plant), plant.workstations
    long_run = capacity(maintained(plant, policy))
    mean, load = np.asarray(long_run.mean), np.asarray(long_run.load)
    statuses = [STATUS_WORDS[status] for status in state.status.tolist()]
    members = list(zip(stations.stage, stations.names, statuses, strict=True))
    stages = [
        {
            "name": name,
            "capacity": float(mean[k]),
            "load": float(load[k]),
            "bottleneck": k == long_run.bottleneck,
            "stock": float(state.stock[k]),
            "workstations": {station: status for at, station, status in members if at == k},
        }
        for k, name in enumerate(plant.stages.names)
    ]
    return {"plant": plant, "stages": stages, "priced": has_costs(plant)}


def _over_time(plant: Plant, course: StockCurves, lanes: Mapping[str, Sequence[Stop]]) -> Values:
    begin, end = float(course.times[0]), float(course.times[-1])
    crowded = [stops[_MOST_STOPS].begin for stops in lanes.values() if len(stops) > _MOST_STOPS]
    cut = min([time for time in crowded if time > begin], default=end)
    return {
        "begin": begin,
        "end": end,
        "closed": bool(Clock(plant, begin, end).closures()),
        "stocks": _plots.stocks(plant, course),
        "timeline": _plots.timeline(Clock(plant, begin, cut), lanes),
        "timeline_end": cut,
    }
