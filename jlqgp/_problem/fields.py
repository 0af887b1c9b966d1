"""The named coefficients of a problem: the rule that each obeys, and its conversion on input."""

from collections.abc import Iterator
from typing import overload

import equinox as eqx

from .checks import Rule, check_coefficient
from .coefficients import Coefficient, CoefficientInput, as_coefficient

_RULES: dict[str, Rule] = {
    "R2": "definite",
    "Q2": "symmetric",
    "Sf": "symmetric",
    "rate": "nonnegative",
    "variance": "nonnegative",
}

NamedCoefficient = tuple[str, Coefficient, Rule]


@overload
def checked_coefficient(value: None, field: str, owner: str = "") -> None: ...
@overload
def checked_coefficient(value: CoefficientInput, field: str, owner: str = "") -> Coefficient: ...
def checked_coefficient(
    value: CoefficientInput | None, field: str, owner: str = ""
) -> Coefficient | None:
    """Convert a constructor's argument, and check it by the rule for its field.

    `owner` is the name of a jump's class, for errors. Every field of a jump is required.
    """
    if value is None:
        if field in ("A", "B", "R2") or owner:
            raise ValueError(f"{owner}{field} is required, got None.")
        return None
    coefficient = as_coefficient(value, owner + field)
    check_coefficient(coefficient, owner + field, _RULES.get(field, "finite"))
    return coefficient


def named_fields(module: eqx.Module, fields: str, owner: str = "") -> Iterator[NamedCoefficient]:
    """The name, coefficient and rule of each field that is not None. Spaces separate `fields`."""
    for field in fields.split():
        if (coefficient := getattr(module, field)) is not None:
            yield owner + field, coefficient, _RULES.get(field, "finite")
