"""Describe a plant's parameters in words, and the differences between two plants."""

import math
from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jlqgp.production._model.plant import Plant, Stages, Workstations
from jlqgp.production._model.timeline import total_demand, working_hours
from jlqgp.production.files.text._when import when

# Under each heading, the field of the Plant and its default. A default value is not shown, and a
# field whose default is None is always shown.
_STAGE = {
    "holding_cost": ("holding_cost", 0),
    "stock": ("stock", 0),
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


def general(plant: Plant) -> dict[str, str]:
    """The parameters of the plant as a whole, as text under their headings."""
    hours = working_hours(plant.calendar, 0 * plant.horizon, plant.horizon)
    costs = {f"{name} cost": _text(value) for name, value in vars(plant.costs).items() if value}
    return {
        **({"start": when(0, plant.start)} if plant.start else {}),
        "horizon": f"{_text(plant.horizon)} h",
        "working time": f"{_text(hours)} h",
        "demand": f"{_text(total_demand(plant))} pieces",
        "crews": str(plant.crews or "one for every stop"),
        "review": f"{_text(plant.review)} h",
        "buffer_clear_time": f"{_text(plant.buffer_clear_time)} h",
    } | costs


def stage_fields(plant: Plant) -> dict[str, dict[str, str]]:
    """For each stage's name, its parameters that are not at their defaults."""
    return _fields(plant.stages, _STAGE)


def workstation_fields(plant: Plant) -> dict[str, dict[str, str]]:
    """For each workstation's name, its parameters that are not at their defaults."""
    entries = _fields(plant.workstations, _WORKSTATION)
    for fields in entries.values():
        if not fields.keys() & {"mtbf", "max_life"}:
            del fields["mttr"]  # a placeholder, since it never fails
    return entries


def differences(base: Plant, other: Plant) -> list[str]:
    """A phrase for each thing in which `other` differs from `base`."""
    old, new = _described(base), _described(other)
    found = [f"without {name}" for name in old if name not in new]
    for name, fields in new.items():
        if name not in old:
            found.append(f"with {name}")
            continue
        for field in {**old[name], **fields}:
            before, after = (part.get(field, "–") for part in (old[name], fields))
            if before != after:
                found.append(f"{name}{': ' * bool(name)}{field} {before} → {after}")
    if not eqx.tree_equal(base.calendar, other.calendar):
        found.append("other shifts")
    return found


def _described(plant: Plant) -> dict[str, dict[str, str]]:
    """The parameters of each part of a plant. Those of the whole plant are under ""."""
    demand = plant.demand
    steps = zip(demand.starts.tolist(), demand.rates.tolist(), strict=True)
    orders = zip(demand.order_names, demand.due.tolist(), demand.quantity.tolist(), strict=True)
    return {
        "": general(plant)
        | {f"demand rate from {when(t, plant.start)}": _text(x) for t, x in steps},
        **{f"stage {name}": fields for name, fields in stage_fields(plant).items()},
        **{f"workstation {name}": fields for name, fields in workstation_fields(plant).items()},
        **{f"order {n}": {"due": when(t, plant.start), "quantity": _text(x)} for n, t, x in orders},
    }


def _fields(
    part: Stages | Workstations, fields: Mapping[str, tuple[str, float | None]]
) -> dict[str, dict[str, str]]:
    """For each stage or workstation, the values that are not at their defaults."""
    entries: dict[str, dict[str, str]] = {name: {} for name in part.names}
    for heading, (field, default) in fields.items():
        if (values := getattr(part, field)) is not None:
            for entry, value in zip(entries.values(), values.tolist(), strict=True):
                if value != default:
                    entry[heading] = "yes" if value is True else _text(value)
    return entries


def _text(value: ArrayLike) -> str:
    return f"{np.asarray(value).item():,.7g}"
