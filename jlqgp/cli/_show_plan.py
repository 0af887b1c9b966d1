"""What `plan` prints: this shift's work and the risks first, then what stands behind them."""

from typing import TYPE_CHECKING

from jlqgp.production._common.when import deadline, when
from jlqgp.production.report import _tables
from jlqgp.production.report._headline import Headline, Instructions
from jlqgp.production.report._words import amount, load, percent, pieces, policy_in_words

from ._output import print_table, say
from ._show_runs import show_cost_parts, show_expectations, show_orders

if TYPE_CHECKING:
    from jlqgp.production import Plan, Plant

_ROWS = 15  # of the shifts; `--shifts` has them all


def show_plan(plant: "Plant", plan: "Plan") -> None:
    headline = Headline.of(plant, plan)
    if headline.better is not None:
        say("\n".join([*headline.verdict, f"Under the better policy: {headline.better.summary}\n"]))
        if headline.better.enough:
            say(f"{headline.better.enough}\n")
        _show_instructions(plant, plan, headline.better)
        say("The rest of this, and any file that is written, is for the policy that you gave.\n")
    _show_summary(plan, headline)
    _show_instructions(plant, plan, headline.own)
    gone = _tables.describe_gone(plant, plan.schedule[0].time, plan.shipped)
    show_orders(plant, plan.figures, gone, _tables.shipping(plant, plan))
    _show_shifts(plant, plan)
    rows = [[name, *map(_rate, rates)] for name, rates in headline.if_stopped.items()]
    if rows:
        title = "If a workstation stops now, switch to these pieces an hour"
        print_table(title, ["stopped", *plan.stages], rows)
    show_expectations("this plan", plan.figures, distance=False)
    if not plan.least_stock:
        show_cost_parts(plan.figures)
    _show_hours(plan)
    _show_repair_worth(plan)
    _show_rivals(plan, headline)


def _show_summary(plan: "Plan", headline: Headline) -> None:
    metrics, bottleneck = plan.figures, plan.bottleneck
    own = headline.own
    lines = [
        own.summary,
        own.enough,
        headline.at_risk,
        headline.lack,
        headline.hint,
        *headline.stops,
    ]
    say("\n".join(filter(None, lines)))
    say(f"Chance of missing demand at the horizon: {metrics.miss_probability}.")
    if (service := plan.service) is not None:
        asked, only = f"{100 * service.asked:.6g}%", "only " * (not service.met)
        say(f"Chance of all demand on time: {only}{service.achieved}. You asked for {asked}.")
        for sentence in headline.service_notes:
            say(sentence)
    say(
        f"Bottleneck: {bottleneck.stage}. It can finish {amount(bottleneck.capacity)} pieces a "
        f"working hour in the long run, and demand takes {load(bottleneck.load)} of what it can "
        "still make."
    )
    cost = "piece-hours of stock" if plan.least_stock else "cost"
    say(f"Expected {cost}: {metrics.cost}. The policy is {policy_in_words(plan.policy.name)}.\n")


def _show_instructions(plant: "Plant", plan: "Plan", instructions: Instructions) -> None:
    balance = _tables.balance_headings(plant)
    headers = ["stage", "start at", "pieces", "done at", *balance, "running hours"]
    for before, shift in zip([None, *instructions.sheets], instructions.sheets, strict=False):
        rows = [
            [*row[:4], *row.balance, "; ".join(map(": ".join, row.workstations.items()))]
            for row in _tables.sheet(plant, shift, before)
        ]
        title = f"The shift from {_tables.shift_span(plant, shift)}, if nothing fails"
        is_last = shift is instructions.sheets[-1]
        print_table(title, headers, rows, _tables.sheet_note(plant, instructions) * is_last)
    if instructions.has_rates:
        _show_rates(plant, plan, instructions)


def _show_rates(plant: "Plant", plan: "Plan", instructions: Instructions) -> None:
    first, rows = instructions.first, []
    for stage, rate, utilisation in zip(plan.stages, first.rates, first.constrained, strict=True):
        rows.append([stage, "", _rate(rate), f"{utilisation:.1%}"])
        for name, own in instructions.loads.items():
            if own.stage == stage:
                label = name if own.status == "up" else f"{name} ({own.status})"
                rows.append(["", label, _rate(own.rate), f"{own.utilisation:.1%}"])
    begin, until = when(first.time, plant.start), deadline(instructions.until, plant.start)
    title = f"Run {'now, ' * instructions.is_now}from {begin} until {until}"
    print_table(title, ["stage", "workstation", "pieces an hour", "utilisation"], rows)


def _rate(rate: float) -> str:
    return amount(rate) if rate else "off"


def _show_shifts(plant: "Plant", plan: "Plan") -> None:
    shown, more = plan.shifts[:_ROWS], len(plan.shifts) - _ROWS
    note = f"There are {more:,} more shifts; --shifts FILE writes them all." * (more > 0)
    for title, field in (
        ("Pieces to make in each shift", "pieces"),
        ("Stock to aim for after each stage, at the shift's end", "stock"),
    ):
        rows = [[_tables.shift_span(plant, s), *map(pieces, getattr(s, field))] for s in shown]
        if rows:
            print_table(f"{title}, if nothing fails", ["shift", *plan.stages], rows, note)


def _show_hours(plan: "Plan") -> None:
    rows = [
        [stage, *(f"{part.mean:,.1f}" for part in plan.hours[stage].values()), load(share)]
        for stage, share in zip(plan.stages, plan.loads, strict=True)
    ]
    headers = ["stage", *_tables.HOURS_HEADINGS, "load"]
    print_table("Where the working hours go", headers, rows, _tables.HOURS_NOTE)


def _show_repair_worth(plan: "Plan") -> None:
    worth = sorted(plan.repair_worth.items(), key=lambda item: -item[1].saving.mean)
    billed = any(value.bills.mean for _, value in worth)
    rows = [
        [
            f"{name} ({v.failure})" if v.failure else name,
            amount(v.hours),
            v.saving,
            *[v.bills] * billed,
        ]
        for name, v in worth
    ]
    headers = [
        "workstation",
        "hours less",
        "saving in stock and lateness",
        *["more bills"] * billed,
    ]
    note = "A workstation that is up for longer also fails more often, hence the bills." * billed
    if rows:
        print_table("What faster repairs are worth", headers, rows, note)


def _show_rivals(plan: "Plan", headline: Headline) -> None:
    rows = []
    for name in headline.rivals:
        rival, saving = plan.baselines[name], plan.savings[name]
        share = f"{saving.mean / rival.cost.mean:.1%}" if rival.cost.mean > 0 else None
        miss = percent(rival.miss_probability.mean)
        rows.append([policy_in_words(name), rival.cost, miss, saving, share])
    note = _tables.retuning_note(plan)
    headers = ["rule", "cost", "chance of a miss", "this plan saves", "share"]
    print_table("Against other rules, with the same failures", headers, rows, note)
