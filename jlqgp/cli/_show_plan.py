"""What `plan` prints: the decision and the risk first, then what stands behind them."""

from typing import TYPE_CHECKING

from jlqgp.production.files.text._when import when
from jlqgp.production.report._headline import Headline
from jlqgp.production.report._words import amount, percent, pieces

from ._output import print_table, say
from ._show_runs import show_metrics

if TYPE_CHECKING:
    from jlqgp.production import Plan, Plant

_ROWS = 12  # of the schedule; `--schedule` has them all


def show_plan(plant: "Plant", plan: "Plan") -> None:
    headline = Headline.of(plant, plan)
    _show_summary(plan, headline)
    _show_rates(plant, plan, headline)
    show_metrics(plant, "this plan", plan.figures, plan.schedule[0].time)
    _show_stock(plant, plan)
    rows = [[name, *map(amount, rates)] for name, rates in headline.if_stopped.items()]
    if rows:
        print_table("If a workstation stops now, switch to", ["stopped", *plan.stages], rows)
    worth = sorted(plan.repair_worth.items(), key=lambda item: -item[1].saving.mean)
    rows = [[name, amount(value.hours), value.saving] for name, value in worth]
    if rows:
        print_table("What faster repairs are worth", ["workstation", "hours less", "saving"], rows)
    rows = [
        [
            name,
            f.cost,
            percent(f.miss_probability.mean),
            plan.savings[name],
            _saving_share(plan, name),
        ]
        for name, f in plan.baselines.items()
        if name in headline.rivals
    ]
    headers = ["rule", "cost", "chance of a miss", "this plan saves", "share"]
    print_table("Against other rules, on the same paths", headers, rows)


def _saving_share(plan: "Plan", name: str) -> str | None:
    """The plan's saving as a share of a baseline's cost."""
    cost = plan.baselines[name].cost.mean
    return f"{plan.savings[name].mean / cost:.1%}" if cost > 0 else None


def _show_summary(plan: "Plan", headline: Headline) -> None:
    metrics, name, bottleneck = plan.figures, plan.policy.name, plan.bottleneck
    cost = "piece-hours of stock" if plan.least_stock else "cost"
    say(f"Plan: the {name} policy. Expected {cost}: {metrics.cost}.")
    say(f"Chance of missing demand at the horizon: {metrics.miss_probability}.")
    if headline.riskiest is not None:
        late = percent(metrics.orders[headline.riskiest].mean)
        say(f"The order most at risk is {headline.riskiest}, with a {late} chance of being late.")
    if (service := plan.service) is not None:
        asked = f"{100 * service.asked:.6g}%"
        if service.met:
            share = service.achieved
            say(f"It meets all demand on time on {share} of paths; you asked for {asked}.")
        else:
            say(f"It meets all demand on time on only {service.achieved} of paths, not {asked}.")
            say(f"Running flat out would reach {service.reachable}, and nothing can do better.")
    if plan.recommended != name:
        say(f"The {plan.recommended} rule does better here: plan with --policy {plan.recommended}.")
    elif "target" in plan.baselines:
        say(f"The {name} rule beats the tuned target policy here, so it is the one recommended.")
    say(
        f"Bottleneck: {bottleneck.stage}. It can finish {amount(bottleneck.capacity)} pieces "
        f"a working hour in the long run, and demand takes {bottleneck.load:.0%} of that.\n"
    )


def _show_rates(plant: "Plant", plan: "Plan", headline: Headline) -> None:
    now, first = plan.schedule[0], headline.first
    if not any(first.rates):
        return say(f"Make nothing from {when(now.time, plant.start)} on, if nothing fails.\n")
    begin, until = (when(time, plant.start) for time in (first.time, headline.until))
    if first is not now:
        say(f"{'Make nothing' if now.working else 'The line is closed. Wait'} until {begin}.\n")
    rows, stations = [], headline.loads
    for stage, rate, utilisation in zip(plan.stages, first.rates, first.constrained, strict=True):
        rows.append([stage, "", amount(rate), f"{utilisation:.1%}"])
        for name, load in stations.items():
            if load.stage == stage:
                label = name if load.status == "up" else f"{name} ({load.status})"
                rows.append(["", label, amount(load.rate), f"{load.utilisation:.1%}"])
    title = f"Run {'now, ' * (first is now)}from {begin} until {until}"
    print_table(title, ["stage", "workstation", "pieces an hour", "utilisation"], rows)


def _show_stock(plant: "Plant", plan: "Plan") -> None:
    """Print the stock at the changes of rate that are nearest to evenly spaced times."""
    path = plan.schedule
    marks = [path[0].time + (path[-1].time - path[0].time) * i / _ROWS for i in range(_ROWS + 1)]
    shown = {min(range(len(path)), key=lambda i: abs(path[i].time - mark)) for mark in marks}
    rows = [[when(path[i].time, plant.start), *map(pieces, path[i].stock)] for i in sorted(shown)]
    print_table("Stock to aim for after each stage, if nothing fails", ["at", *plan.stages], rows)
