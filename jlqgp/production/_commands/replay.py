"""Follow recorded stops, and no others."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jlqgp._backend.threads import TaskProgress, Workers
from jlqgp.production._errors import InputError
from jlqgp.production._model.line import surplus_of
from jlqgp.production._model.plant import UP, LineState, Plant, Stops
from jlqgp.production._model.timeline import total_demand
from jlqgp.production._simulator.events import RecordedEvents
from jlqgp.production._simulator.loop import Loop, LoopState
from jlqgp.production._simulator.simulate import build_loop, figures
from jlqgp.production._simulator.step_log import Stretch, stretches, trace
from jlqgp.production.policies import Policy

from .requests import ready


@dataclasses.dataclass(frozen=True)
class Replay:
    """What a policy does on one recorded path."""

    policy: Policy
    steps: list[Stretch]
    final_surplus: list[float]  # of each stage, in finished pieces
    relative_error_percent: list[float]  # that surplus against all the demand
    cost: float  # with the charge for a shortfall only if the replay reached the horizon
    output: float
    late_orders: list[str]
    state: LineState  # at the end; a replay that stopped early can go on from it

    def to_dict(self) -> dict[str, Any]:
        result = dataclasses.asdict(dataclasses.replace(self, policy=self.policy.name, state=None))
        del result["state"]
        return result


def replay(
    plant: Plant,
    stops: Stops,
    policy: Policy | str = "paper",
    *,
    start: LineState | None = None,
    until: float | None = None,
    seed: int = 0,
    progress: TaskProgress | None = None,
) -> Replay:
    """Run a policy through recorded stops, from `start` to `until` or else the horizon.

    There is no noise, and no stop waits for a crew or a shift: the record already shows that.
    `seed` matters only to a policy that is named and must be tuned first.
    """
    begin, horizon = 0.0 if start is None else float(start.time), float(plant.horizon)
    end = horizon if until is None else until
    if not begin < end <= horizon:
        raise InputError(
            f"The replay cannot end at {end:g} h. Give a time after {begin:g} h and no later "
            f"than the horizon, {horizon:g} h."
        )
    if start is not None:
        start.check(plant)
        start = _with_known_ends(plant, stops, start)
    policy = ready(plant, policy, None, None, seed, Workers(progress))
    events = RecordedEvents.of(stops, start or LineState.initial(plant))
    loop = build_loop(plant, policy, policy._solve(plant), events, start, jnp.asarray(end, float))
    blocks, states = zip(*trace(loop), strict=True)
    last, demand = states[-1], float(total_demand(plant))
    path = jax.tree.map(lambda x: np.asarray(x)[0], figures(loop, last))
    surplus = np.asarray(surplus_of(last.stock))[:, 0]
    return Replay(
        policy=policy,
        steps=list(stretches(loop, blocks)),
        final_surplus=surplus.tolist(),
        relative_error_percent=(100 * surplus / (demand or np.nan)).tolist(),
        cost=float(path.cost - (end < horizon) * plant.costs.shortfall * path.shortfall),
        output=float(path.output),
        late_orders=[
            n for n, late in zip(plant.demand.order_names, path.late, strict=True) if late
        ],
        state=_state(loop, last, stops, policy._has_timer, _changed(blocks, last)),
    )


def _covering(stops: Stops, workstation: int, time: float) -> tuple[float, float]:
    """The beginning and end of the recorded stop that is going on, or NaN."""
    begins, ends = np.asarray(stops.time), np.asarray(stops.time + stops.duration)
    found = (np.asarray(stops.workstation) == workstation) & (begins <= time) & (time <= ends)
    return next(zip(begins[found], ends[found], strict=True), (np.nan, np.nan))


def _with_known_ends(plant: Plant, stops: Stops, start: LineState) -> LineState:
    until = np.full(start.age.shape, np.nan) if start.until is None else np.array(start.until)
    for j in np.flatnonzero((np.asarray(start.status) != UP) & np.isnan(until)).tolist():
        until[j] = _covering(stops, j, float(start.time))[1]
        if np.isnan(until[j]):
            raise InputError(
                f'"{plant.workstations.names[j]}" is stopped at the start, and the record does not '
                "say until when. Give it an `until` in the status, or add its stop to the events."
            )
    return dataclasses.replace(start, until=jnp.asarray(until, float))


def _changed(blocks: Any, last: LoopState) -> bool:
    """Whether a new segment begins just at the end, so that its rates are yet to be planned."""
    moved = np.concatenate([steps.hours[:, 0] for steps in blocks]) > 0
    segments = np.concatenate([steps.floor.segment.index[:, 0] for steps in blocks])
    return bool(segments[moved][-1] != last.segment[0])


def _state(loop: Loop, last: LoopState, stops: Stops, timed: bool, changed: bool) -> LineState:
    line, clocks, time = loop.line, last.clocks, last.time[0]
    status, wake = clocks.status[:, 0], last.wake[0]
    since = [_covering(stops, j, float(time))[0] for j in range(len(status))]
    plans_now = changed or wake <= time or not loop.controller.holds
    return LineState(
        time=time,
        stock=last.stock[:, 0] / line.finished_per_stock,
        status=status,
        age=clocks.age[:, 0],
        since=jnp.where(status == UP, jnp.nan, jnp.asarray(since, float)),
        until=jnp.where(status == UP, jnp.nan, clocks.due[:, 0]),
        rates=None if plans_now else last.held[:, 0] / line.finished_per_start,
        timer=wake if timed and time < wake < jnp.inf else None,
    )
