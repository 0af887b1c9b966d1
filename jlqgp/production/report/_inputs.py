"""Describe a plant's parameters in words, and the differences between two plants."""

import math
from collections.abc import Mapping, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jlqgp.production._commands.advice import STATUS_WORDS
from jlqgp.production._common.when import deadline, when
from jlqgp.production._model.known import demand_in_all, known_end, spells
from jlqgp.production._model.plant import LineState, Plant, Record
from jlqgp.production._model.timeline import working_hours

_MOST_LISTED = 30  # steps of demand, periods of work or late fees
# Under each heading, the field of the Plant and its default. A default value is not shown, and a
# field whose default is None is always shown.
_STAGE = {
    "holding_cost": ("holding_cost", 0),
    "stock": ("stock", 0),
    "end_stock": ("end_stock", 0),
    "buffer": ("buffer", math.inf),
    "yield": ("good_share", 1),
    "noise": ("noise", 0),
}
_WORKSTATION = {
    name: (name, default)
    for name, default in {
        "rate": None,
        "age": 0,
        "mtbf": math.inf,
        "weibull_shape": 1,
        "max_life": math.inf,
        "mttr": None,
        "pm_interval": math.inf,
        "pm_duration": 0,
        "pm_capacity": 0,
        "repair_cv": 1,
        "pm_cv": 1,
        "age_after_repair": 0,
        "age_after_pm": 0,
    }.items()
} | {"ages by usage": ("ages_by_usage", False), "random PM": ("random_pm", False)}
_WORKSTATION["crew"] = "needs_crew", True
_KIND = {
    "mtbf": ("mtbf", None),
    "weibull_shape": ("weibull_shape", 1),
    "mttr": ("mttr", None),
    "repair_cv": ("repair_cv", 1),
    "age": ("age", 0),
    "crew": ("needs_crew", True),
    "cost": ("cost", None),
}


def general(plant: Plant, begin: float = 0.0) -> dict[str, str]:
    """The parameters of the plant as a whole, as text. Working time counts from `begin`."""
    hours = working_hours(plant.calendar, begin + 0 * plant.horizon, plant.horizon)
    costs = {f"{name} cost": _text(value) for name, value in vars(plant.costs).items() if value}
    return {
        **({"start": when(0, plant.start)} if plant.start else {}),
        "horizon": f"{_text(plant.horizon)} h",
        "working time left" if begin else "working time": f"{_text(hours)} h",
        "demand": f"{_text(demand_in_all(plant))} pieces",
        "crews": str(plant.crews or "one for every stop"),
        "review": f"{_text(plant.review)} h",
        "buffer_clear_time": f"{_text(plant.buffer_clear_time)} h",
        **({"run": "on-off"} if plant.on_off else {}),
    } | costs


def schedule_fields(plant: Plant) -> dict[str, dict[str, str]]:
    """The first steps of demand, periods of work and late fees, under their headings."""
    demand = plant.demand
    steps = zip(demand.starts.tolist(), demand.rates.tolist(), strict=True)
    periods = [] if plant.calendar is None else spells(plant).tolist()
    fees = [] if demand.late_fee is None else demand.late_fee.tolist()
    rows = {
        "Demand rate": {f"from {when(time, plant.start)}": _text(rate) for time, rate in steps},
        "Working time": {
            when(opens, plant.start): f"to {deadline(closes, plant.start)}"
            for opens, closes in periods
        },
        "Late fees": {n: _text(x) for n, x in zip(demand.order_names, fees, strict=False) if x},
    }
    return {heading: _shorten(fields) for heading, fields in rows.items()}


def _shorten(fields: dict[str, str]) -> dict[str, str]:
    if (more := len(fields) - _MOST_LISTED) <= 0:
        return fields
    return dict(list(fields.items())[:_MOST_LISTED]) | {"and": f"{more:,} more"}


def status_fields(plant: Plant, start: LineState) -> list[tuple[str, dict[str, str]]]:
    """The stocks, the orders that have shipped, and each workstation's state, with headings."""
    rows = [("Stock", dict(zip(plant.stages.names, map(_text, start.stock.tolist()), strict=True)))]
    if start.shipped is not None:
        rows.append(("Orders", {"shipped": ", ".join(start.shipped) or "none"}))
    count = len(plant.workstations.names)
    since = [math.nan] * count if start.since is None else start.since.tolist()
    states = zip(start.status.tolist(), start.age.tolist(), since, strict=True)
    for j, (status, age, began) in enumerate(states):
        fields = {"status": STATUS_WORDS[status], "age": _text(age)}
        if not math.isnan(began):
            fields["since"] = when(began, plant.start)
        if (until := known_end(start, j)) is not None:
            fields["until"] = deadline(until, plant.start)
        rows.append((plant.workstations.names[j], fields))
    return rows


def stage_fields(plant: Plant) -> dict[str, dict[str, str]]:
    """For each stage's name, its parameters that are not at their defaults."""
    return _fields(plant.stages, _STAGE, plant.stages.names)


def workstation_fields(plant: Plant) -> dict[str, dict[str, str]]:
    """The parameters of each workstation and kind of failure that are not at their defaults."""
    names, kinds = plant.workstations.names, plant.failure_kinds
    entries = _fields(plant.workstations, _WORKSTATION, names)
    for fields in entries.values():
        if not fields.keys() & {"mtbf", "max_life"}:
            del fields["mttr"]  # a placeholder, since it never fails
    if kinds is not None:
        labels = [
            f"{names[j]}: {name}" for j, name in zip(kinds.workstation, kinds.names, strict=True)
        ]
        entries |= _fields(kinds, _KIND, labels)
    return entries


def differences(base: Plant, other: Plant, begin: float = 0.0) -> list[str]:
    """A phrase for each thing in which `other` differs from `base`, for runs from `begin`."""
    old = _described(base, begin)
    new = _described(other, begin)
    found = [f"without {name}" for name in old if name not in new]
    for name, fields in new.items():
        if name not in old:
            found.append(f"with {name}")
            continue
        for field in {**old[name], **fields}:
            before, after = (part.get(field, "–") for part in (old[name], fields))
            if before != after:
                found.append(f"{name}{': ' * bool(name)}{field} {before} → {after}")
    same_extra = eqx.tree_equal(base.extra_shifts, other.extra_shifts)
    if same_extra and not eqx.tree_equal(base.calendar, other.calendar):
        found.append("other shifts")
    return found


def _described(plant: Plant, begin: float) -> dict[str, dict[str, str]]:
    """The parameters of each part of a plant. Those of the whole plant are under ""."""
    demand = plant.demand
    steps = zip(demand.starts.tolist(), demand.rates.tolist(), strict=True)
    fees = np.zeros(demand.due.shape) if demand.late_fee is None else demand.late_fee
    orders = zip(demand.order_names, demand.due.tolist(), demand.quantity, fees, strict=True)
    return {
        "": general(plant, begin)
        | {f"demand rate from {when(t, plant.start)}": _text(x) for t, x in steps},
        **{f"stage {name}": fields for name, fields in stage_fields(plant).items()},
        **{f"workstation {name}": fields for name, fields in workstation_fields(plant).items()},
        **{
            f"order {name}": {"due": deadline(due, plant.start), "quantity": _text(pieces)}
            | ({"late_fee": _text(fee)} if fee else {})
            for name, due, pieces, fee in orders
        },
        **dated_entries(plant, begin),
    }


def dated_entries(plant: Plant, begin: float = 0.0) -> dict[str, dict[str, str]]:
    """Each planned stop and extra shift, under a phrase with its times and if it is past."""

    def span(begins: ArrayLike, ends: ArrayLike) -> str:
        first, last = (np.asarray(time).item() for time in (begins, ends))
        past = "is over by the status's time, and does not count"
        if last > begin:
            past = "counts only from the status's time"
        remark = f", which {past}" * (begin > max(first, 0))
        return f"from {when(first, plant.start)} to {deadline(last, plant.start)}{remark}"

    entries: dict[str, dict[str, str]] = {}
    if (stops := plant.planned_stops) is not None:
        for j, *times in zip(stops.workstation.tolist(), stops.begins, stops.ends, strict=True):
            entries[f"a planned stop of {plant.workstations.names[j]} {span(*times)}"] = {}
    if (extra := plant.extra_shifts) is not None:
        for cost, *times in zip(extra.cost, extra.opens, extra.closes, strict=True):
            entries[f"an extra shift {span(*times)}"] = {"cost": _text(cost)}
    return entries


def _fields(
    part: Record, fields: Mapping[str, tuple[str, float | None]], names: Sequence[str]
) -> dict[str, dict[str, str]]:
    """For each of the named rows of a part, the values that are not at their defaults."""
    entries: dict[str, dict[str, str]] = {name: {} for name in names}
    for heading, (field, default) in fields.items():
        if (values := getattr(part, field)) is not None:
            for entry, value in zip(entries.values(), values.tolist(), strict=True):
                if value != default and not math.isnan(value):
                    is_flag = isinstance(value, bool)
                    entry[heading] = ("yes" if value else "no") if is_flag else _text(value)
    return entries


def _text(value: ArrayLike) -> str:
    return f"{np.asarray(value).item():,.7g}"
