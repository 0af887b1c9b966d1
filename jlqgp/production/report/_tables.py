"""The cells of the tables that the report and the terminal both show."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from jlqgp.production._common.when import deadline, when

from ._words import amount, percent, pieces

if TYPE_CHECKING:
    from jlqgp.production._commands.plan_result import Plan
    from jlqgp.production._commands.shifts import PlannedShift
    from jlqgp.production._model.plant import Plant
    from jlqgp.production._statistics.estimates import Estimate, Metrics

    from ._headline import Instructions

HOURS_HEADINGS = ("running", "starved", "blocked", "down", "idle by choice")
HOURS_NOTE = (
    "Starved is waiting for pieces, and blocked is waiting for room. An hour with half of a "
    "stage's capacity down counts as half an hour down."
)
# With these signs, a shift's stocks and flows cancel its pieces.
_SIGNS = {"opening": 1, "scrap": -1, "taken": -1, "stock": -1}


class SheetRow(NamedTuple):
    """One stage's line of a shift sheet."""

    stage: str
    start_at: str
    quantity: str
    done_at: str
    balance: list[str]  # under `balance_headings`
    workstations: dict[str, str]  # each one's running hours, and any maintenance


def balance_headings(plant: "Plant") -> list[str]:
    """With a sheet's pieces, its columns under these headings add up."""
    scrap = [] if plant.stages.good_share is None else ["scrap"]
    return ["opening stock", *scrap, "taken or shipped", "closing stock"]


def sheet(
    plant: "Plant", shift: "PlannedShift", before: "PlannedShift | None" = None
) -> list[SheetRow]:
    """The sheet of one shift. It opens as the one `before` closes, if the stock is the same."""
    stations = plant.workstations
    rows = []
    for k, stage in enumerate(plant.stages.names):
        own = (name for name, at in zip(stations.names, stations.stage, strict=True) if at == k)
        start = shift.start_at[k]
        done = shift.done_at[k]
        is_carried = before is not None and math.isclose(before.stock[k], shift.opening[k])
        carried = _round_balance(before, k)["stock"] if before and is_carried else None
        balance = _round_balance(shift, k, carried)
        if plant.stages.good_share is None:
            del balance["scrap"]
        rows.append(
            SheetRow(
                stage,
                "off" if start is None else time_of_day(plant, start),
                pieces(shift.pieces[k]),
                "-" if done is None else time_of_day(plant, done),
                [f"{cell:,.15g}" for cell in balance.values()],
                {name: _hours_and_maintenance(plant, shift, name) for name in own},
            )
        )
    return rows


def _round_balance(
    shift: "PlannedShift", stage: int, opening: float | None = None
) -> dict[str, float]:
    """A stage's cells under `_SIGNS`, rounded so that they add up with its pieces as shown.

    By the method of the largest remainder: each is rounded up or down, and so a whole one is kept.
    An `opening` stock that has been shown already is kept too.
    """
    made = shift.pieces[stage]
    terms = {name: sign * getattr(shift, name)[stage] for name, sign in _SIGNS.items()}
    has_decimals = made < 10 and (round(made, 2) % 1 > 0 or max(map(abs, terms.values())) < 10)
    digits = 2 if has_decimals else 0
    scale = 10**digits
    units = {name: round(term * scale) for name, term in terms.items()}
    if opening is not None:
        units["opening"] = round(opening * scale)
    excess = round(round(made, digits) * scale) + sum(units.values())
    step = 1 if excess > 0 else -1
    by_error = sorted(units, key=lambda name: step * (terms[name] * scale - units[name]))
    if opening is not None:
        # What the opening stock would have taken up goes to the closing one, and not to an order.
        inexact = [name for name in by_error if abs(terms[name] * scale - units[name]) > 1e-6]
        by_error = [name for name in inexact if name != "opening"] + ["stock"] * abs(excess)
    for name in by_error[: abs(excess)]:
        units[name] -= step
    return {name: sign * units[name] / scale for name, sign in _SIGNS.items()}


def _hours_and_maintenance(plant: "Plant", shift: "PlannedShift", name: str) -> str:
    times = [time_of_day(plant, time) for time in shift.maintenance.get(name, [])]
    maintenance = f", maintenance at {', '.join(times[:3])}{' and later' * (len(times) > 3)}"
    return f"{shift.running_hours[name]:.1f} h{maintenance * bool(times)}"


def sheet_note(plant: "Plant", instructions: "Instructions") -> str:
    """How to follow the sheet."""
    remarks = " Pieces are those started, scrap included." * (plant.stages.good_share is not None)
    if any(min(s.opening[-1], s.stock[-1]) <= -1 for s in instructions.sheets):
        remarks += " A negative stock is owed to customers."
    if not instructions.by_quota:
        return f"These are the pieces that the plan's rates make if nothing fails.{remarks}"
    return (
        "From its start time, run each stage at full rate until it has made its pieces, or the "
        "shift ends; it may have to wait for pieces or room. Plan again from a status at the next "
        "shift, and after a repair of "
        f"{amount(float(plant.review))} h or more.{remarks}"
    )


def shift_span(plant: "Plant", shift: "PlannedShift") -> str:
    """A shift's times, as in "Mon 2026-03-02 06:00 to 14:00"."""
    end = deadline(shift.end, plant.start)
    short = plant.start is not None and shift.end - shift.start <= 24
    return f"{when(shift.start, plant.start)} to {end.split()[-1] if short else end}"


def time_of_day(plant: "Plant", hours: float) -> str:
    """A time inside a shift: on the clock, or as "hour 12.25" if the plant has no start date."""
    return when(hours, plant.start).split()[-1] if plant.start else when(round(hours, 2), None)


def shipping(plant: "Plant", plan: "Plan") -> dict[str, tuple[str, str, str]]:
    """For each open order, its likely and its 95% ship time, and the pieces short if it is late."""
    due = dict(zip(plant.demand.order_names, plant.demand.due.tolist(), strict=True))
    now = plan.schedule[0].time
    cells = {}
    for name, times in plan.ship_times.items():
        likely, safe = (_ship_time(plant, times[level], due[name], now) for level in ("50", "95"))
        short = plan.pieces_short[name]
        cells[name] = likely, safe, "-" if short is None else pieces(max(round(short.mean), 1))
    return cells


def _ship_time(plant: "Plant", time: float, due: float, now: float) -> str:
    if time == max(due, now):
        return "when due" if due > now else "at once"
    if math.isinf(time):
        return "after the horizon"
    return deadline(time if plant.start else round(time, 1), plant.start)


def describe_gone(plant: "Plant", begin: float, shipped: Iterable[str] | None) -> dict[str, str]:
    """Why each order that a run from `begin` leaves out is gone. `shipped` is the status's list."""
    if shipped is not None:
        return dict.fromkeys(shipped, "has shipped")
    dues = zip(plant.demand.order_names, plant.demand.due.tolist(), strict=True)
    return {name: "fell due before the start" for name, due in dues if due <= begin and begin > 0}


def due_time(plant: "Plant", due: float) -> str:
    return deadline(due, plant.start) if due > 0 else "overdue"


def cost_parts(metrics: "Metrics") -> dict[str, tuple["Estimate", float]]:
    """The parts of the cost that are not 0, by their meanings, largest first, with their shares."""
    from jlqgp.production._statistics.estimates import COST_PARTS  # `--help` must not load NumPy

    parts = sorted(metrics.cost_parts.items(), key=lambda item: -item[1].mean)
    return {
        COST_PARTS[name]: (part, part.mean / metrics.cost.mean) for name, part in parts if part.mean
    }


def retuning_note(plan: "Plan") -> str:
    """A sentence if the plan's policy was tested against one tuned anew, and kept; otherwise ""."""
    if plan.retuned is None or plan.retuned.pays:
        return ""
    kept = "which is too small a gain to change the policy for"
    outcome = kept if plan.retuned.saving.mean > 0 else "which is no gain"
    tuned = "Tuned" if plan.retuned.in_full else "Briefly tuned"
    return f"{tuned} for this status, the policy would cost {plan.retuned.cost}, {outcome}."


def bills_note(metrics: "Metrics") -> str:
    """A sentence if the bills for stops make up most of the cost; otherwise ""."""
    parts = metrics.cost_parts
    bills = sum(parts[name].mean for name in ("repairs", "maintenance") if name in parts)
    if not bills > metrics.cost.mean / 2:
        return ""
    share = percent(bills / metrics.cost.mean)
    return f"Bills for repairs and maintenance are {share} of the cost, which no plan changes much."
