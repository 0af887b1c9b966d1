"""Follow recorded stops, and no others."""

import dataclasses
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.threads import TaskProgress, Workers
from jlqgp.production._documents import Document
from jlqgp.production._errors import InputError
from jlqgp.production._model.failure_kinds import clocks_by_workstation, status_by_workstation
from jlqgp.production._model.known import demand_in_all, start_time
from jlqgp.production._model.line import surplus_of
from jlqgp.production._model.open_orders import find_open, settle_orders
from jlqgp.production._model.plant import UP, LineState, Plant, Stops
from jlqgp.production._simulator.events import RecordedEvents
from jlqgp.production._simulator.loop import Loop, LoopState, Step
from jlqgp.production._simulator.placement import on_cpu_by_default
from jlqgp.production._simulator.simulate import build_loop, path_metrics
from jlqgp.production._simulator.step_log import Stretch, stretches, trace
from jlqgp.production._simulator.totals import horizon_charges
from jlqgp.production.policies import Policy

from .requests import runnable_policy


@dataclasses.dataclass(frozen=True)
class Replay:
    """The result of `replay`: what a policy does on one recorded path.

    Attributes:
        policy: the policy that was run.
        steps: the periods of constant rates, in order. Each has its `time`, `rates`, `stock` and
            the workstations' `status`.
        final_surplus: each stage's output less demand at the end, in finished pieces.
        relative_error_percent: that surplus as a percentage of all the demand up to the horizon;
            NaN if there is no demand.
        cost: the cost of the path. It includes the charges for the final stocks only if the replay
            reached the horizon.
        output: the good pieces that the last stage made.
        late_orders: the names of the orders that were late.
        state: the state at the end. If that is before the horizon, pass it as `start` to go on.
    """

    policy: Policy
    steps: list[Stretch]
    final_surplus: list[float]
    relative_error_percent: list[float]
    cost: float
    output: float
    late_orders: list[str]
    state: LineState

    def to_dict(self) -> Document:
        """Return the result as plain data, with the keys of `jlqgp replay --json`."""
        result = dataclasses.asdict(dataclasses.replace(self, policy=self.policy.name, state=None))
        del result["state"]
        return result


@on_cpu_by_default
@in_plain_mode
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
    """Run a policy through recorded stops, to see what it would have done.

    Nothing is random: there are no other stops, and no noise. No stop waits for a crew or a shift
    either, because the record already includes such waits. The policy learns of a stop's end only
    when it comes. The plant's planned stops do take place.

    Args:
        plant: the line, from `read_plant`.
        stops: the recorded failures and maintenance, from `read_events`.
        policy: a `Policy`, or the name of one. "paper" has the plant's own weights. "target",
            "quota" and "hedging" are tuned first, from time 0 on random paths.
        start: the state to start from; by default `LineState.initial(plant)`. Each stop that is
            going on then needs an end, from `start.until` or from the record.
        until: the hour at which to end; by default the horizon.
        seed: the seed for tuning, which matters only if `policy` is tuned first.
        progress: called as `progress(task, done, total)` while work goes on, possibly from other
            threads.

    Returns:
        The rates that were run, the cost and output, and the `state` at the end.

    Raises:
        InputError: `until` is not after the start or is past the horizon, a stop at the start has
            no known end, the policy's name is unknown, a policy must be tuned for a plant with no
            costs, or the policy or `start` does not fit the plant.

    Example:
        >>> from pathlib import Path
        >>> import jax
        >>> from jlqgp import production
        >>> jax.config.update("jax_enable_x64", True)
        >>> plant = production.read_plant(production.init("tandem").plant)
        >>> policy = production.HedgingPolicy(stock=[100, 40])
        >>> record = ["time,workstation,event,duration", "30,2.1,failure,5"]
        >>> _ = Path("events.csv").write_text("\\n".join(record))
        >>> result = production.replay(plant, production.read_events("events.csv", plant), policy)
        >>> round(min(step.stock[-1] for step in result.steps))  # 40, less 5 hours of demand
        -60
        >>> [round(surplus) for surplus in result.final_surplus]  # it has caught up again
        [100, 40]
    """
    begin, horizon = start_time(start), float(plant.horizon)
    end = horizon if until is None else until
    if not begin < end <= horizon:
        raise InputError(
            f"The replay cannot end at {end:g} h. Give a time after {begin:g} h and no later "
            f"than the horizon, {horizon:g} h."
        )
    if start is not None:
        start.check(plant)
        start = _with_known_ends(plant, stops, start)
    policy = runnable_policy(plant, policy, None, None, seed, Workers(progress))
    events = RecordedEvents.of(plant, stops, start or LineState.initial(plant))
    settled, first = settle_orders(plant, start)
    loop = build_loop(settled, policy, policy._solve(plant), events, first, jnp.asarray(end, float))
    blocks, states = zip(*trace(loop), strict=True)
    last, demand = states[-1], demand_in_all(plant)
    path = jax.tree.map(lambda x: np.asarray(x)[0], path_metrics(loop, last))
    surplus = np.asarray(surplus_of(last.stock))[:, 0]
    at_horizon = sum(charge[0] for charge in horizon_charges(loop.line, last.stock).values())
    state = _end_state(loop, last, stops, policy._has_timer, _ends_on_new_segment(blocks, last))
    return Replay(
        policy=policy,
        steps=list(stretches(loop, blocks)),
        final_surplus=surplus.tolist(),
        relative_error_percent=(100 * surplus / (demand or np.nan)).tolist(),
        cost=float(path.cost - (end < horizon) * at_horizon),
        output=float(path.output),
        # The loop's further orders only pad its arrays.
        late_orders=[
            n for n, late in zip(plant.demand.order_names, path.late, strict=False) if late
        ],
        state=dataclasses.replace(state, shipped=_list_shipped(plant, start, end)),
    )


def _list_shipped(plant: Plant, start: LineState | None, end: float) -> tuple[str, ...] | None:
    """The orders that have left by `end`. What a late one still lacks is negative stock."""
    has_left = ~find_open(plant, start) | (np.asarray(plant.demand.due) <= end)
    return tuple(itertools.compress(plant.demand.order_names, has_left)) or None


def _stop_at(stops: Stops, workstation: int, time: float) -> tuple[float, float]:
    """The beginning and end of the workstation's recorded stop at `time`, or two NaNs."""
    begins, ends = np.asarray(stops.time), np.asarray(stops.time + stops.duration)
    found = (np.asarray(stops.workstation) == workstation) & (begins <= time) & (time <= ends)
    return next(zip(begins[found], ends[found], strict=True), (np.nan, np.nan))


def _with_known_ends(plant: Plant, stops: Stops, start: LineState) -> LineState:
    """The start, with the end of each stop that is going on filled in from the record."""
    until = np.full(start.age.shape, np.nan) if start.until is None else np.array(start.until)
    for j in np.flatnonzero((np.asarray(start.status) != UP) & np.isnan(until)).tolist():
        until[j] = _stop_at(stops, j, float(start.time))[1]
        if np.isnan(until[j]):
            raise InputError(
                f'"{plant.workstations.names[j]}" is stopped at the start, and the record does not '
                "say until when. Give it an `until` in the status, or add its stop to the events."
            )
    return dataclasses.replace(start, until=jnp.asarray(until, float))


def _ends_on_new_segment(blocks: Sequence[Step], last: LoopState) -> bool:
    """Whether a new segment begins just at the end, so that its rates are yet to be planned."""
    moved = np.concatenate([steps.hours[:, 0] for steps in blocks]) > 0
    segments = np.concatenate([steps.floor.segment.index[:, 0] for steps in blocks])
    return bool(segments[moved][-1] != last.segment[0])


def _end_state(
    loop: Loop, last: LoopState, stops: Stops, has_timer: bool, changed: bool
) -> LineState:
    """The loop's last state as a `LineState`, from which a later run can go on."""
    line, clocks, time = loop.line, last.clocks, last.time[0]
    status, wake = status_by_workstation(line.plant, clocks.status)[:, 0], last.wake[0]
    # The clock of each workstation's present stop, or its own if it has none.
    members, count = clocks_by_workstation(line.plant), len(status)
    stopped = members[np.arange(count), np.argmax(clocks.status[members, 0] != UP, axis=1)]
    has_kinds = line.plant.failure_kinds is not None
    since = [_stop_at(stops, j, float(time))[0] for j in range(len(status))]
    plans_now = changed or wake <= time or not loop.controller.holds
    return LineState(
        time=time,
        stock=last.stock[:, 0] / line.finished_per_stock,
        status=status,
        age=clocks.age[:count, 0],
        since=jnp.where(status == UP, jnp.nan, jnp.asarray(since, float)),
        until=jnp.where(status == UP, jnp.nan, clocks.due[stopped, 0]),
        rates=None if plans_now else last.held[:, 0] / line.finished_per_start,
        timer=wake if has_timer and time < wake < jnp.inf else None,
        failure=jnp.maximum(stopped - count, -1) if has_kinds else None,
        failure_ages=clocks.age[count:, 0] if has_kinds else None,
    )
