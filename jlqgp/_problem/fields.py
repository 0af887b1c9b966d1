"""The named coefficients of a problem: the rule that each obeys, and how one is taken in."""

from collections.abc import Iterator
from typing import Any

from .checks import Rule, check_coefficient
from .coefficients import Coefficient, as_coefficient

_RULES: dict[str, Rule] = {
    "R2": "definite",
    "Q2": "symmetric",
    "Sf": "symmetric",
    "rate": "nonnegative",
    "variance": "nonnegative",
}

Entry = tuple[str, Coefficient, Rule]


def accept(value: Any, field: str, owner: str = "") -> Any:
    if value is None:
        if field in ("A", "B", "R2") or owner:
            raise ValueError(f"{owner}{field} is required, got None.")
        return None
    coefficient = as_coefficient(value, owner + field)
    check_coefficient(coefficient, owner + field, _RULES.get(field, "finite"))
    return coefficient


def entries_in(module: Any, fields: str, owner: str = "") -> Iterator[Entry]:
    for field in fields.split():
        if (coefficient := getattr(module, field)) is not None:
            yield owner + field, coefficient, _RULES.get(field, "finite")
