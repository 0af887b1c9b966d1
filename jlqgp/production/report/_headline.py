"""The main points of a plan, which the report and the terminal both show first."""

import math
from typing import TYPE_CHECKING, NamedTuple

from jlqgp.production._common.when import deadline, when

from ._service import MOST_NAMED, explain_service, list_ahead
from ._tables import SheetRow, sheet
from ._words import amount, in_a_row, percent, pieces, policy_in_words

if TYPE_CHECKING:
    from jlqgp.production._commands.advice import Load
    from jlqgp.production._commands.plan_result import Better, Plan
    from jlqgp.production._commands.shifts import PlannedShift
    from jlqgp.production._model.plant import Plant
    from jlqgp.production._simulator.step_log import Stretch

_AT_RISK = 0.01  # the chance of being late from which an order is named at the top
_WORTH_A_HINT = 0.05  # the fall in such a chance, when running flat out, that a hint is given for


class Instructions(NamedTuple):
    """What a policy tells the floor to do first.

    Attributes:
        summary: the pieces of `sheets` in a sentence or two.
        sheets: the first shift in which anything is made, if there is one. If only a part of it is
            left, the next such shift too.
        by_quota: whether the floor works to quantities, and not to rates.
        first: the first stretch of the schedule with a rate above 0, or its very first if there is
            none. It may begin later than now, if the line is closed or has stock enough.
        is_now: whether that stretch begins now.
        until: when its rates change, if nothing fails.
        loads: each workstation's load at those rates.
        enough: where to stop each stage, if the policy would make too much; otherwise "".
    """

    summary: str
    sheets: list["PlannedShift"]
    by_quota: bool
    first: "Stretch"
    is_now: bool
    until: float
    loads: dict[str, "Load"]
    enough: str

    @property
    def has_rates(self) -> bool:
        """Whether the floor is to be given rates."""
        return not self.by_quota and any(self.first.rates)

    @classmethod
    def of(cls, plant: "Plant", advice: "Plan | Better", bottleneck: str) -> "Instructions":
        from jlqgp.production._commands.advice import loads  # it loads JAX, and `--help` must not

        schedule = advice.schedule
        now = schedule[0]
        first = next((stretch for stretch in schedule if any(stretch.rates)), now)
        busy = [shift for shift in advice.shifts if any(shift.pieces)]
        is_cut = bool(busy) and busy[0].start == now.time and _is_under_way(plant, advice.shifts)
        sheets = busy[: 2 if is_cut else 1]
        if not advice.shifts:
            summary = "No working time is left before the horizon, so nothing more can be made."
        elif not sheets:
            summary = f"Make nothing from {when(now.time, plant.start)} on, if nothing fails."
        else:
            summary = " ".join(_shift_in_words(plant, s, now, bottleneck) for s in sheets)
            if sheets[0].start != now.time:
                wait = "Make nothing this shift." if now.working else "The line is closed."
                summary = f"{wait} {summary}"
        until = next((s.time for s in schedule if s.time > first.time), schedule[-1].time)
        by_quota = advice.policy.name == "quota"
        shares = loads(plant, first)
        enough = _tell_where_to_stop(plant, advice)
        return cls(summary, sheets, by_quota, first, first is now, until, shares, enough)


def _tell_where_to_stop(plant: "Plant", advice: "Plan | Better") -> str:
    stops = [
        f"{stage} after {own.pieces:,} pieces"
        + ("" if own.at is None else f" ({when(round(60 * own.at) / 60, plant.start)})")
        for stage, own in advice.enough.items()
    ]
    if not stops:
        return ""
    return (
        f"Flat out makes more than is needed. Counting from now, stop {in_a_row(stops)}. The times "
        "hold if nothing fails. The sheets and figures here are for running on to the horizon."
    )


def _is_under_way(plant: "Plant", shifts: list["PlannedShift"]) -> bool:
    """Whether the first of a plan's shifts began before the plan did."""
    from jlqgp.production._model.known import shift_periods

    first, *later = shifts
    if first.start > 0:
        return first.start not in shift_periods(plant, 0.0)[:, 0]
    # The calendar knows nothing from before time 0, so there only its length can tell.
    return bool(later) and first.end < later[0].end - later[0].start - 1e-6


def _shift_in_words(plant: "Plant", shift: "PlannedShift", now: "Stretch", bottleneck: str) -> str:
    later = f"In the shift from {when(shift.start, plant.start)}"
    work = _work_in_words(plant.stages.names, shift.pieces, bottleneck)
    return f"{'This shift' if shift.start == now.time else later}, make {work}."


def _work_in_words(stages: tuple[str, ...], quantities: list[float], bottleneck: str) -> str:
    busy = {stage: pieces(count) for stage, count in zip(stages, quantities, strict=True) if count}
    if len(stages) == 1:
        return f"{busy[stages[0]]} pieces"
    if len(busy) == len(stages) and len(set(busy.values())) == 1:
        return f"{busy[stages[0]]} pieces at {'both stages' if len(busy) == 2 else 'every stage'}"
    if len(busy) > 3:
        stage = bottleneck if bottleneck in busy else next(iter(busy))
        return f"{busy[stage]} pieces at {stage}{', the bottleneck' * (stage == bottleneck)}"
    first, *others = (
        f"{count} {'pieces ' * (i == 0)}at {stage}" for i, (stage, count) in enumerate(busy.items())
    )
    return in_a_row([first, *others])


class Headline(NamedTuple):
    """The main points of a plan.

    Attributes:
        own: what the plan's policy says to do. It has no sheets if they would repeat the better's.
        better: what the policy that beat it says, or None if none did.
        verdict: if one did, the sentences that say so and why; otherwise empty.
        at_risk: what is owed already, and the orders that are most often late; "" if neither.
        lack: the working hours that the line lacks, or "" if it lacks none.
        hint: how to lower those risks, if they are high by choice; otherwise "".
        service_notes: with a service level, what is out of reach and how the rest fares.
        stops: a sentence for each of the first stops that are going on or planned.
        if_stopped: the rates to switch to if each workstation stops. Empty if all would be 0, or if
            the floor works to quantities.
        rivals: the names of the baselines, except one that is the plan's own policy.
    """

    own: Instructions
    better: Instructions | None
    verdict: list[str]
    at_risk: str
    lack: str
    hint: str
    service_notes: list[str]
    stops: list[str]
    if_stopped: dict[str, list[float]]
    rivals: list[str]

    @classmethod
    def of(cls, plant: "Plant", plan: "Plan") -> "Headline":
        own, name = Instructions.of(plant, plan, plan.bottleneck.stage), plan.policy.name
        # A saving of exactly 0 on every path means that the baseline is the same policy.
        is_own_baseline = (saving := plan.savings.get(name)) and saving.mean == saving.se == 0
        has_rates = any(map(any, plan.if_stopped.values())) and not own.by_quota
        better = plan.better and Instructions.of(plant, plan.better, plan.bottleneck.stage)
        if better and own.sheets and _list_rows(plant, own) == _list_rows(plant, better):
            own = own._replace(sheets=[])
        return cls(
            own,
            better,
            verdict(plan),
            " ".join(filter(None, [_owed(plan), _orders_at_risk(plan)])),
            _lack(plant, plan),
            _hint(plant, plan),
            explain_service(plant, plan),
            _stops(plant, plan),
            plan.if_stopped if has_rates else {},
            [rival for rival in plan.baselines if not (is_own_baseline and rival == name)],
        )


def _list_rows(plant: "Plant", instructions: Instructions) -> list[list[SheetRow]]:
    return [sheet(plant, shift) for shift in instructions.sheets]


def verdict(plan: "Plan") -> list[str]:
    """The sentences that say which policy beat the plan's, and how to get it; none if none did."""
    if (better := plan.better) is None:
        return []
    unit = " piece-hours of stock" * plan.least_stock
    costs = [amount(advice.figures.cost.mean) for advice in (better, plan)]
    reason = f"It costs {costs[0]}{unit}, where yours costs {costs[1]}."
    if better.saving.mean <= 0:
        reason = f"It meets the service level, and yours does not. {reason}"
    risks = {name: late.mean for name, late in plan.figures.orders.items()}
    if risks and (worst := max(risks, key=risks.__getitem__)) and risks[worst] >= _AT_RISK:
        chances = percent(better.figures.orders[worst].mean), percent(risks[worst])
        if chances[0] != chances[1]:
            reason += (
                f" Order {worst} is then late with a chance of {chances[0]}, against {chances[1]}."
            )
    name = better.policy.name
    if better.tuned_anew:
        first = "The policy that you gave is beaten: tuning anew pays."
    else:
        first = f"The policy that you gave is beaten by {policy_in_words(name)}."
    return [
        first,
        reason,
        f"To get that plan in full, with its files, plan again with --policy {name}.",
    ]


def _owed(plan: "Plan") -> str:
    owed = -plan.schedule[0].stock[-1]
    return f"{pieces(owed)} pieces are owed already." if owed >= 1 else ""


def _lack(plant: "Plant", plan: "Plan") -> str:
    if (lack := plan.lacking) is None:
        return ""
    return (
        f"{lack.stage} lacks {max(lack.hours, 0.1):,.1f} working hours, on average, to make what "
        f"is due by {deadline(lack.by, plant.start)}. Add working time, or move an order."
    )


def _hint(plant: "Plant", plan: "Plan") -> str:
    from jlqgp.production._commands.service import OUT_OF_REACH  # it loads JAX

    own = plan.figures.orders
    safest = plan.baselines["flat-out"].orders
    # A service level leaves out an order that is usually late even flat out.
    in_reach = [name for name in list_ahead(plant, plan) if safest[name].mean <= OUT_OF_REACH]
    gain = max((own[name].mean - safest[name].mean for name in in_reach), default=0)
    if plan.service is not None or gain < _WORTH_A_HINT:
        return ""
    return "This plan trades lateness against stock. To put punctuality first, add --service 95%."


def _orders_at_risk(plan: "Plan") -> str:
    risks = {name: plan.figures.orders[name].mean for name in plan.ship_times}
    if not risks:
        return ""
    named = sorted((name for name in risks if risks[name] >= _AT_RISK), key=lambda n: -risks[n])
    if not named:
        return f"No open order has as much as a {_AT_RISK:.0%} chance of being late."
    listed = [f"{name} ({percent(risks[name])})" for name in named[:MOST_NAMED]]
    listed += [f"{len(named) - MOST_NAMED:,} more"] * (len(named) > MOST_NAMED)
    return f"At risk of being late: {in_a_row(listed)}."


def _stops(plant: "Plant", plan: "Plan") -> list[str]:
    now, sentences = plan.schedule[0].time, []
    states = {"failed": "is down", "maintenance": "is in maintenance"}
    for stop in plan.stops[:MOST_NAMED]:
        state = states.get(stop.status, "has a planned stop")
        begins = f" from {when(stop.start, plant.start)}" * (stop.start > now)
        if stop.end is None:
            ends = ", with no known end"
        else:
            ends = (
                f" until {deadline(stop.end, plant.start)}"
                if math.isfinite(stop.end)
                else " for good"
            )
        sentences.append(f"{stop.workstation} {state}{begins}{ends}.")
    if (more := len(plan.stops) - MOST_NAMED) > 0:
        sentences.append(f"There are {more:,} more such stops.")
    return sentences
