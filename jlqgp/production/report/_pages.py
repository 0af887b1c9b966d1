"""What each kind of page shows, as the values that its template is filled with."""

from collections.abc import Mapping, Sequence

from jlqgp.production._commands.advice import known_stops
from jlqgp.production._commands.compare import Comparison
from jlqgp.production._commands.constraints import stage_loads
from jlqgp.production._commands.plan_result import Plan
from jlqgp.production._commands.replay import Replay
from jlqgp.production._commands.requests import has_costs
from jlqgp.production._model.known import start_time
from jlqgp.production._model.open_orders import drop_shipped
from jlqgp.production._model.plant import MAINTENANCE, PLANNED_STOP, LineState, Plant
from jlqgp.production._simulator.simulate import maintained
from jlqgp.production.policies import Policy

from . import _plots
from ._bands import (
    StockCurves,
    StopSpan,
    known_curves,
    planned_stops,
    recorded_stops,
    simulate_bands,
)
from ._canvas import PlotSpan
from ._headline import Headline
from ._inputs import differences
from ._tables import describe_gone

Values = dict[str, object]  # a template's variables
_MOST_STOPS = 300  # in one panel of the timeline


def plan_page(plant: Plant, plan: Plan, start: LineState | None, seed: int) -> Values:
    policy, schedule, headline = plan.policy, plan.schedule, Headline.of(plant, plan)
    plant = maintained(plant, policy)
    bands = simulate_bands(plant, policy, start, seed, plan.figures.paths)
    times = [stretch.time for stretch in schedule]
    curves = known_curves(drop_shipped(plant, start), times, [s.stock for s in schedule])
    planned = planned_stops(plant, policy, start)
    is_own_baseline = len(headline.rivals) < len(plan.baselines)
    # The hedging policy is always tuned, as a baseline. Its losses alone earn a plot only if it is
    # also the plan's policy.
    tuned = plan.losses.keys() - {"hedging"} or (is_own_baseline and policy.name in plan.losses)
    unit = "piece-hours of stock" if plan.least_stock else "cost"
    panels = {"If nothing fails": planned, "One simulated run": bands.sample}
    return {
        "plan": plan,
        **headline._asdict(),
        "maintenance": [stop for stop in planned if stop.status == MAINTENANCE],
        "band_paths": bands.paths,
        "output": _plots.output("output", plant, bands.curves, bands.curves.stock),
        "tuning": _plots.tuning(dict(sorted(plan.losses.items())), unit) if tuned else None,
        **_line(plant, policy, start),
        **_over_time(plant, curves, panels),
    }


def replay_page(plant: Plant, replay: Replay, start: LineState | None) -> Values:
    steps, end = replay.steps, float(replay.state.time)
    times, stocks = [s.time for s in steps], [s.stock for s in steps]
    curves = known_curves(
        drop_shipped(plant, start), [*times, end], [*stocks, replay.state.stock.tolist()]
    )
    stops = recorded_stops(steps, end)
    return {
        "replay": replay,
        "stops": [stop for stop in stops if stop.status != PLANNED_STOP],
        "lowest": float(curves.stock[-1].min()),
        "lowest_time": float(curves.times[curves.stock[-1].argmin()]),
        "output": _plots.output("output", plant, curves, curves.stock[-1:]),
        "utilisation": _plots.utilisation(plant, steps, end),
        **_line(plant, replay.policy, start),
        **_over_time(plant, curves, {"As recorded": stops}),
    }


def comparison_page(
    plants: Mapping[str, Plant],
    comparison: Comparison,
    starts: Mapping[str, LineState | None],
    seed: int,
) -> Values:
    base, *others = plants
    best = min(others, key=lambda name: comparison.differences[name]["cost"].mean)
    shown = {}
    for number, name in enumerate((base, best)):
        plant, policy = plants[name], comparison.policies[name]
        bands = simulate_bands(plant, policy, starts[name], seed, comparison.figures[name].paths)
        curves = bands.curves
        shown[name] = _line(plant, policy, starts[name]) | {
            "output": _plots.output(f"output {number}", plant, curves, curves.stock),
            "band_paths": bands.paths,
            "closed": bool(
                PlotSpan(plant, start_time(starts[name]), float(plant.horizon)).closures()
            ),
        }
    return {
        "comparison": comparison,
        "plants": plants,
        "base": base,
        "best": best,
        "shown": shown,
        "changes": {
            name: differences(plants[base], plants[name], start_time(starts[name]))
            for name in others
        },
        "begin": start_time(starts[base]),
        "end": float(plants[base].horizon),
        **_line(plants[base], comparison.policies[base], starts[base]),
        "gone": {name: _describe_gone(plants[name], starts[name]) for name in plants},
    }


def _describe_gone(plant: Plant, start: LineState | None) -> dict[str, str]:
    return describe_gone(plant, start_time(start), start and start.shipped)


def _line(plant: Plant, policy: Policy, start: LineState | None) -> Values:
    """The values for the diagram of the line: each stage's capacity, load, stock and statuses."""
    state, stations = start or LineState.initial(plant), plant.workstations
    loads, bottleneck = stage_loads(maintained(plant, policy), state)
    now = {
        s.workstation: s.status for s in known_stops(plant, state)[::-1] if s.start == state.time
    }
    statuses = [now.get(name, "up") for name in stations.names]
    members = list(zip(stations.stage, stations.names, statuses, strict=True))
    stages = [
        {
            "name": name,
            "capacity": loads[k].capacity,
            "load": loads[k].load,
            "bottleneck": k == bottleneck,
            "stock": float(state.stock[k]),
            "workstations": {station: status for at, station, status in members if at == k},
        }
        for k, name in enumerate(plant.stages.names)
    ]
    return {
        "plant": plant,
        "start": start,
        "stages": stages,
        "priced": has_costs(plant),
        "gone": _describe_gone(plant, start),
    }


def _over_time(
    plant: Plant, curves: StockCurves, panels: Mapping[str, Sequence[StopSpan]]
) -> Values:
    """The plots of stocks and stops. The timeline ends early if a panel has too many stops."""
    begin, end = float(curves.times[0]), float(curves.times[-1])
    crowded = [stops[_MOST_STOPS].begin for stops in panels.values() if len(stops) > _MOST_STOPS]
    cut = min([time for time in crowded if time > begin], default=end)
    return {
        "begin": begin,
        "end": end,
        "closed": bool(PlotSpan(plant, begin, end).closures()),
        "stocks": _plots.stocks(plant, curves),
        "timeline": _plots.timeline(PlotSpan(plant, begin, cut), panels),
        "timeline_end": cut,
    }
