"""What every policy is, and what the event loop asks of it."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Literal, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jlqgp._common.arrays import compute_once, float_dtype, owned
from jlqgp._common.tracing import is_traced
from jlqgp.production._errors import InputError
from jlqgp.production._model.array_ops import least, positive_part, rounded_to, safe_divide
from jlqgp.production._model.line import Line, ShopFloor
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._model.stage_loops import accumulated, before_each, stacked

from ._coordinates import AbstractCoordinates, NoCoordinates

# A policy whose `_horizon_effect` is "near the end" ignores a horizon that is more than this many
# reviews away.
STEADY_REVIEWS = 2000

Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]  # an array, or nested lists of numbers


class Decision(eqx.Module):
    """What a policy decides when it plans. Rates are in finished pieces an hour."""

    rates: Float[Array, "K P"]  # from 0 to capacity
    wake: Float[Array, " #P"]  # when to plan again if nothing happens; inf for never
    # The rates that it asks for, before any constraint: the paper's term.
    regular: Float[Array, "K P"]
    # For a policy whose rates are discontinuous where some quantity changes sign: that quantity, in
    # units of the kernel's bandwidth. `_gradient/boundary.py` samples the decisions in (−1, 1).
    margin: Float[Array, "K P"] | None = None
    # For a paced policy, the rates that it would run if the buffers allowed. None is `rates`.
    wanted: Float[Array, "K P"] | None = None
    memory: PyTree = None  # for a policy that has one: `ShopFloor.memory`, with this decision in it


class AbstractController(eqx.Module):
    """A policy bound to one line, with its LQGP problems solved: what the event loop calls."""

    # Whether rates are held between plans. If not, it decides at every event of any kind.
    holds: ClassVar[bool]
    # Whether it limits its own rates so that no buffer runs empty before the next plan. If so, the
    # loop need not watch for starvation.
    paced: ClassVar[bool]
    # Whether its rates are discontinuous in the state, so that its decisions have a `margin`.
    jumps: ClassVar[bool] = False

    @abc.abstractmethod
    def decide(
        self,
        line: Line,
        floor: ShopFloor,
        wake: Float[Array, " P"],
        flip: Bool[Array, "K P"] | None,
    ) -> Decision:
        """Choose the rates for the present state of each path.

        Args:
            line: the plant.
            floor: the state of each path.
            wake: the `Decision.wake` of the previous plan.
            flip: the stages and paths that must act as if their margin had the other sign. Only the
                gradient's boundary term sets it.
        """

    def first_wake(self, line: Line, start: LineState) -> Float[Array, ""]:
        """The time of the first scheduled plan, as if an earlier plan had set it; inf for none."""
        return jnp.full_like(start.time, jnp.inf)

    @property
    def weights_move_plans(self) -> bool:
        """Whether it holds its rates until a time that depends on its weights."""
        return False

    def first_memory(self, line: Line, start: LineState, paths: int) -> PyTree:
        """What it keeps from step to step, as arrays with the paths on their last axis."""
        return None

    def remember(
        self, floor: ShopFloor, rates: Float[Array, "K P"], hours: Float[Array, " P"]
    ) -> PyTree:
        """Its memory after these realised rates have run for `hours`."""
        return None

    def hold_for(
        self, line: Line, floor: ShopFloor, rates: Float[Array, "K P"], hours: Float[Array, " P"]
    ) -> Float[Array, " P"]:
        """`hours`, or less if at these realised rates the decision would change sooner."""
        return hours


def optional_floats(values: Numbers | None) -> Array | None:
    return None if values is None else floats(values)


def floats(values: Numbers) -> Array:
    if isinstance(values, np.ndarray):  # `jnp.asarray` would compile a program for each shape
        return jax.device_put(values.astype(float_dtype()))
    return jnp.asarray(owned(values), float)


class Policy(eqx.Module):
    """The base class of the rules that set each stage's production rate.

    Use one of `TargetPolicy`, `QuotaPolicy`, `PaperPolicy`, `HedgingPolicy`, `CatchUpPolicy`,
    `DemandPolicy` and `FlatOutPolicy`. Subclassing it outside jlqgp is not supported. A policy is
    an immutable pytree whose arrays are its weights, so `jax.grad` of `expected_cost` returns a
    policy of the same class that holds the derivatives. Weights are checked against the plant when
    the policy is run.

    Attributes:
        name: what commands and policy files call this kind of policy, such as "hedging".
        meaning: what it does, in a few words that tables and pages put beside its name.
        pm_interval: the age at which each workstation gets preventive maintenance, in hours; inf
            for never. It replaces the plant's own intervals, and None keeps them. Every policy
            takes it as a keyword.
    """

    name: ClassVar[str]
    meaning: ClassVar[str] = "a rule that sets the rates"
    _rank: ClassVar[int] = 100  # its place where policies are listed, the lowest first
    _needs_tuning: ClassVar[bool] = False  # whether `_start` is only a guess, never to be run
    # When it plans, besides doing so at events. That decides the work in a path.
    _plans: ClassVar[Literal["at events", "each review", "each shift"]] = "at events"
    _looks_ahead: ClassVar[bool] = False  # whether it uses the ends of stops that a start gives
    _on_off: ClassVar[bool] = False  # whether it runs workstations flat out or not at all
    _has_timer: ClassVar[bool] = False  # whether its `wake` is a status file's buffer timer
    # Where its rates depend on the time to go. That decides whether a very long horizon may be
    # cut short for tuning.
    _horizon_effect: ClassVar[Literal["nowhere", "near the end", "throughout"]] = "nowhere"
    pm_interval: Float[Array, " W"] | None = eqx.field(
        default=None, kw_only=True, converter=optional_floats
    )

    def weights(self) -> dict[str, list[float] | list[list[float]]]:
        """Return every weight by name, as plain lists. `pm_interval` is not among them."""
        values = {name: getattr(self, name) for name in self._weight_names()}
        return {name: value.tolist() for name, value in values.items() if value is not None}

    @classmethod
    def _weight_names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls) if field.name != "pm_interval"]

    @classmethod
    def _optional_weights(cls) -> set[str]:
        """The weights that may be None, and that a policy file then lacks."""
        return {field.name for field in dataclasses.fields(cls) if field.default is None}

    @classmethod
    def _start(cls, plant: Plant) -> Self:
        """The policy from which tuning starts, with weights from the plant alone."""
        return cls()

    def _coordinates(self, plant: Plant) -> AbstractCoordinates["Policy"]:
        """The coordinates in which tuning moves on from this policy."""
        return NoCoordinates.around(self, plant)

    def _for_descent(self) -> Self:
        """The policy without those of its rules that would only slow a gradient descent."""
        return self

    def _like_catch_up(self) -> Sequence["Policy"]:
        """Weights to try if "catch-up" beats these: the special cases that equal or improve it."""
        return []

    def _handovers(self, solved: PyTree) -> Float[Array, " handovers"] | None:
        """For a policy that works by shifts, the times at which they change."""
        return None

    def _solve(self, plant: Plant) -> PyTree:
        """Solve the policy's LQGP problems, and return the arrays that `_controller` needs.

        This is compiled apart from the event loop, so that one compilation serves many lines.
        """
        return None

    @abc.abstractmethod
    def _controller(self, line: Line, solved: PyTree) -> AbstractController:
        """Make the policy ready for this line, from what `_solve` gave."""

    def _check(self, plant: Plant) -> None:
        """Refuse weights that do not fit the plant."""
        shape = plant.workstations.rate.shape
        if self.pm_interval is not None:
            self._require("pm_interval", shape, "workstation", "positive", finite=False)

    def _require_knots(self) -> int:
        """Raise unless the weight `knots` rises from 0. Returns how many there are."""
        knots = vars(self)["knots"]
        self._require("knots", (max(knots.size, 2),), "knot, and at least two")
        if not is_traced(knots) and ((values := np.asarray(knots))[0] or min(np.diff(values)) <= 0):
            place = f"{type(self).__name__}.knots"
            raise InputError(f"{place} is {values.tolist()}. Let them rise from 0.")
        return knots.size

    def _require(
        self, field: str, shape: tuple[int, ...], per: str, sign: str = "", finite: bool = True
    ) -> None:
        """Raise unless a field has this shape and sign. `per` says what each value belongs to."""
        values, place = getattr(self, field), f"{type(self).__name__}.{field}"
        if values.shape != shape:
            raise InputError(
                f"{place} has shape {values.shape}, but this plant needs {shape}. "
                f"Give one value a {per}."
            )
        if is_traced(values):
            return
        values = np.asarray(values)
        signs = {"": ~np.isnan(values), "positive": values > 0, "at least 0": values >= 0}
        if not np.all(signs[sign] & (np.isfinite(values) | (not finite))):
            wanted = " and ".join(filter(None, ["finite" * finite, sign]))
            raise InputError(f"{place} is {values.tolist()}. Make every value {wanted}.")


def constrain(
    floor: ShopFloor,
    regular: Float[Array, "K P"],
    span: Float[Array, " P"],
    off_below: Float[Array, "K P"] | None = None,
) -> Array:
    """Limit the rates as (28) and (29) do.

    Each rate lies from 0 to its stage's capacity, and is low enough that the buffer before the
    stage lasts for `span` hours. A rate that comes out under `off_below` becomes 0.
    """
    per_hour = safe_divide(jnp.ones_like(span), span)

    def limited(
        supply: Array | None, wanted: Array, limit: Array, waiting: Array, off: Array | None = None
    ) -> Array:
        if supply is not None:
            limit = least(limit, supply + waiting * per_hour)
        rate = least(limit, positive_part(wanted))
        if off is not None:
            rate = rounded_to(jnp.where(rate < off, 0, rate), rate)
        return compute_once(rate)

    rows = regular, floor.capacity, before_each(floor.stock)
    return stacked(accumulated(limited, *rows, *([] if off_below is None else [off_below])))
