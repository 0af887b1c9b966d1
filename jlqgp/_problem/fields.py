"""Declaring a coefficient: its shape, and the rule for its values.

A field that is `declared` is converted, checked, named in errors, batched and saved with no further
mention of it anywhere.
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jlqgp._common.arrays import Scalar

from .checks import Rule, Shape, check_coefficient, check_shape
from .coefficients import Coefficient, Varying, as_coefficient

NamedCoefficient = tuple[str, Coefficient, Rule]


class StackedCoefficient(NamedTuple):
    """A coefficient of one or several regimes. With several, its arrays have an axis for them."""

    names: list[str]
    coefficient: Coefficient
    rule: Rule

    def read(self, t: Scalar, x: Float[Array, " m"] | None = None) -> Float[Array, "names *shape"]:
        """The value under each name, at time t and state x."""
        if not isinstance(c := self.coefficient, Varying):
            return c if len(self.names) > 1 else c[None]
        return jax.vmap(lambda own: own(t, x))(c) if len(self.names) > 1 else c(t, x)[None]


def name_singly(coefficients: Iterable[NamedCoefficient]) -> Iterator[StackedCoefficient]:
    """Each coefficient as a stack of one."""
    return (StackedCoefficient([name], c, rule) for name, c, rule in coefficients)


class Declaration(NamedTuple):
    """What is known of a coefficient before it has a value."""

    axes: tuple[str, ...]  # the name of each axis of its full shape, such as "m" for the states
    rule: Rule
    is_required: bool
    is_final: bool  # whether it is read at tf alone

    def shape(self, lengths: Mapping[str, int]) -> Shape:
        return tuple(lengths[axis] for axis in self.axes)


def declared(
    axes: str, rule: Rule = "finite", *, required: bool = False, final: bool = False
) -> Any:  # noqa: ANN401, since it stands for a field of any type
    """The field of a module that holds a coefficient. Spaces separate the names of its `axes`."""
    return eqx.field(
        metadata={Declaration: Declaration(tuple(axes.split()), rule, required, final)}
    )


@functools.cache
def declarations(kind: type[eqx.Module]) -> dict[str, Declaration]:
    """The coefficients of a class by name, in the order of its fields."""
    fields = dataclasses.fields(kind)
    return {f.name: f.metadata[Declaration] for f in fields if Declaration in f.metadata}


def checked_coefficient(
    kind: type[eqx.Module], name: str, value: object, owner: str = ""
) -> Coefficient | None:
    """Convert and check the argument for a field. `owner` comes before its name in an error."""
    declaration = declarations(kind)[name]
    if value is None:
        if declaration.is_required:
            raise ValueError(f"{owner}{name} is required, got None.")
        return None
    coefficient = as_coefficient(value, owner + name)
    check_coefficient(coefficient, owner + name, declaration.rule)
    return coefficient


def set_coefficients(module: eqx.Module, arguments: Mapping[str, object], owner: str = "") -> None:
    """In a constructor, fill each declared field from the argument of its name, or with None."""
    for name in declarations(kind := type(module)):
        setattr(module, name, checked_coefficient(kind, name, arguments.get(name), owner))


def named_fields(module: eqx.Module, owner: str = "") -> Iterator[NamedCoefficient]:
    """The name, coefficient and rule of each field that is not None."""
    for name, declaration in declarations(type(module)).items():
        if (coefficient := getattr(module, name)) is not None:
            yield owner + name, coefficient, declaration.rule


def check_shapes(module: eqx.Module, lengths: Mapping[str, int], why: str, owner: str = "") -> None:
    """Check each coefficient for whose axes there are `lengths`. `why` ends an error's remedy."""
    for name, declaration in declarations(type(module)).items():
        if set(declaration.axes) <= set(lengths):
            check_shape(getattr(module, name), owner + name, declaration.shape(lengths), why)
