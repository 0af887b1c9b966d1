"""The plant as compiled code sees it, so that next week's plant runs the same programs.

JAX compiles again for every new shape and every new static field. Names and the start date are
static fields, and the number of orders or shifts is a shape.
"""

import dataclasses
import math
from typing import TypeVar

import numpy as np
from jaxtyping import Array, Shaped

from jlqgp._common.tracing import is_traced

from .plant import Plant, Record

Part = TypeVar("Part", bound=Record | None)
# The shortest padded lists. That of the orders is longer, since their number varies most.
_FEWEST, _FEWEST_ORDERS = 8, 16


def standard_form(plant: Plant) -> Plant:
    """The same line with numbers for names, no start date, and its dated lists padded.

    What is added lies at an infinite time, or has no length, so no path ever meets it.
    """
    # Under a transformation, the caller's own function has been traced for these shapes already.
    if not is_traced(plant):
        plant = _with_padded_lists(plant)
    parts = {
        name: dataclasses.replace(part, names=_numbers(len(part.names)))
        for name in ("stages", "workstations", "failure_kinds")
        if (part := getattr(plant, name)) is not None
    }
    demand = dataclasses.replace(plant.demand, order_names=_numbers(plant.demand.due.size))
    return dataclasses.replace(plant, **parts, demand=demand, start=None)


def padded(
    values: Shaped[Array | np.ndarray, " n"], filler: float, fewest: int = _FEWEST
) -> Shaped[np.ndarray, " padded"]:
    """The values, filled up to a power of two. An empty list stays so: its feature is not used."""
    values = np.asarray(values)
    size = values.size and max(1 << (values.size - 1).bit_length(), fewest)
    return np.append(values, np.full(size - values.size, filler, values.dtype))


def _with_padded_lists(plant: Plant) -> Plant:
    never = math.inf
    demand = _padded_fields(plant.demand, _FEWEST_ORDERS, due=never, quantity=0, late_fee=0)
    if demand.starts.size > 1:  # a constant demand has simpler code
        demand = _padded_fields(demand, _FEWEST, starts=never, rates=0)
    return dataclasses.replace(
        _padded_fields(plant, _FEWEST, handovers=never),
        demand=demand,
        calendar=_padded_fields(plant.calendar, _FEWEST, opens=never, closes=never),
        planned_stops=_padded_fields(
            plant.planned_stops, _FEWEST, workstation=0, begins=never, ends=never
        ),
        extra_shifts=_padded_fields(plant.extra_shifts, _FEWEST, opens=0, closes=0, cost=0),
        excused=_padded_fields(plant.excused, _FEWEST_ORDERS, orders=False),
    )


def _padded_fields(part: Part, fewest: int, **fillers: float) -> Part:
    if part is None:
        return part
    fields = {
        name: padded(values, filler, fewest)
        for name, filler in fillers.items()
        if (values := getattr(part, name)) is not None
    }
    return dataclasses.replace(part, **fields)


def _numbers(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))
