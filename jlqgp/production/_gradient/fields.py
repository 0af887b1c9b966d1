"""How the gradient reaches each field of a plant, and which parts of the loop's state carry it.

Both tables name every field, with no default. A field that was left out would get a gradient of
zero with no warning, so a new one is an error here until it is entered.
"""

import dataclasses
from collections.abc import Iterable

import equinox as eqx
import jax
from jaxtyping import PyTree

from jlqgp.production._model.plant import (
    Costs,
    Demand,
    LineState,
    Plant,
    Stages,
    Weights,
    Workstations,
)
from jlqgp.production._simulator.loop import Loop, LoopState

# These fields get their gradient by reverse mode through each path.
PATHWISE = {
    Demand: ("rates", "quantity", "late_fee"),
    Stages: ("holding_cost",),
    Workstations: ("rate",),
    Costs: ("backlog", "shortfall", "repair", "maintenance"),
    Weights: ("salvage", "effort", "shortfall", "surplus"),
}
# These fields of `Workstations` change which stops happen, so paths are run again for them.
BY_DIFFERENCES = ("mtbf", "max_life", "weibull_shape", "mttr", "pm_interval", "pm_duration")
# Neither method would be right for these, or they are not real numbers.
REFUSED = {
    Plant: (
        *("horizon", "buffer_clear_time", "review", "calendar", "crews", "start", "on_off"),
        *("handovers", "failure_kinds", "planned_stops", "extra_shifts", "excused"),
    ),
    Demand: ("starts", "due", "order_names"),
    Stages: ("names", "stock", "buffer", "good_share", "noise", "end_stock"),
    Workstations: (
        *("names", "stage", "age", "pm_capacity", "age_after_repair", "age_after_pm"),
        *("repair_cv", "pm_cv", "ages_by_usage", "random_pm", "needs_crew"),
    ),
}
_PARTS = ("demand", "stages", "workstations", "costs", "weights")  # of a plant

Inputs = tuple[Plant, LineState | None]


def require_every_field(module: eqx.Module, listed: Iterable[str]) -> None:
    """Raise unless `listed` names each field of the module exactly once."""
    fields, listed = [field.name for field in dataclasses.fields(module)], list(listed)
    if sorted(fields) != sorted(listed):
        raise NotImplementedError(
            f"The gradient's list of the fields of {type(module).__name__} is out of date in "
            f"{sorted({*fields} ^ {*listed})}. Enter each field once in {__name__}."
        )


def differentiable_fields(plant: Plant) -> set[str]:
    """The places of the fields that have a gradient, such as ".costs.backlog"."""
    require_every_field(plant, _PARTS + REFUSED[Plant])
    places = set()
    for name in _PARTS:
        part = getattr(plant, name)
        kind = next(kind for kind in PATHWISE if isinstance(part, kind))
        fields = PATHWISE[kind] + (BY_DIFFERENCES if kind is Workstations else ())
        require_every_field(part, fields + REFUSED.get(kind, ()))
        places |= {f".{name}.{field}" for field in fields}
    return places


@eqx.filter_custom_jvp
def refuse_other_derivatives(inputs: Inputs) -> Inputs:
    """The plant and the start as they are. Differentiating a field with no gradient raises."""
    return inputs


@refuse_other_derivatives.def_jvp
def _check_tangents(primals: tuple[Inputs], tangents: tuple[PyTree]) -> tuple[Inputs, PyTree]:
    (inputs,), (on_inputs,) = primals, tangents
    allowed = {"plant" + place for place in differentiable_fields(inputs[0])}
    for name, tangent in zip(("plant", "start"), on_inputs, strict=True):
        # Equinox passes None for a field that is held constant, and None is no leaf.
        for path, _ in jax.tree.leaves_with_path(tangent):
            if (place := name + jax.tree_util.keystr(path)) not in allowed:
                raise TypeError(
                    f"expected_cost has no gradient with respect to {place}. Hold it constant, "
                    "or take a difference of two calls with the same key."
                )
    return inputs, on_inputs


def moved_by_rates(loop: Loop, now: LoopState, metric: str) -> LoopState:
    """For each array of the loop's state, whether the reverse pass must carry its cotangent.

    Those are the arrays that depend on the rates that were run. The others are left out for speed.
    """
    # Where age grows with use, the rates set the time of every stop.
    usage = loop.line.workstations.ages_by_usage is not None
    timed = usage or loop.controller.weights_move_plans
    moves = {
        "time": timed or loop.limited,  # also if a buffer can run empty or full between plans
        "segment": False,
        "stock": True,
        "held": True,
        "wake": timed,
        "memory": True,
        "changed": False,
        "repaired": False,
        "clocks": usage,
        "totals": False,  # except the objective's metric, which is marked below
        "busy": False,  # the size of the noise is held fixed
        "worst_order": True,
        "late": False,
        "watch": False,
    }
    require_every_field(now, moves)

    def mark(name: str) -> PyTree[bool]:
        return jax.tree.map(lambda x: moves[name] and x.dtype == now.time.dtype, getattr(now, name))

    moved = LoopState(**{name: mark(name) for name in moves})
    return eqx.tree_at(lambda state: getattr(state.totals, metric), moved, True)
