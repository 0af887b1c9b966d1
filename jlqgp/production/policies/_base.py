"""What every policy is, and what the event loop asks of it."""

import abc
import dataclasses
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlqgp._common.tracing import is_traced
from jlqgp.production._errors import InputError
from jlqgp.production._model.array_ops import compute_once, least, positive, ratio
from jlqgp.production._model.line import Floor, Line
from jlqgp.production._model.plant import LineState, Plant

from ._coordinates import AbstractCoordinates, NoCoordinates

# Further than this many reviews from the horizon, it has no effect "near the end".
STEADY_REVIEWS = 2000


class Decision(eqx.Module):
    """The rates of a plan, in finished pieces an hour."""

    rates: Float[Array, "K P"]  # from 0 to capacity
    wake: Float[Array, " #P"]  # when to plan again if nothing happens; inf for never
    regular: Float[Array, "K P"]  # before any constraint
    # A policy whose rates jump where some quantity changes sign gives that quantity here, in units
    # of the width within which a path counts as near the jump.
    margin: Float[Array, "K P"] | None = None


class AbstractController(eqx.Module):
    """A policy made ready for one line: whatever it solves has been solved."""

    # Whether rates are held between plans. If not, it decides at every event of any kind.
    holds: ClassVar[bool]
    # Whether its own rates never run a buffer dry before the next plan.
    paced: ClassVar[bool]
    # Whether its decisions have a `margin`.
    jumps: ClassVar[bool] = False

    @abc.abstractmethod
    def decide(
        self, line: Line, floor: Floor, wake: Float[Array, " P"], flip: Bool[Array, "K P"] | None
    ) -> Decision:
        """Plan. `wake` is that of the last plan; `flip` takes the other side of a jump in rates."""

    def first_wake(self, line: Line, start: LineState) -> Float[Array, ""]:
        """The `wake` of the last plan before the start."""
        return jnp.full_like(start.time, jnp.inf)

    def hold_for(
        self, line: Line, floor: Floor, rates: Float[Array, "K P"], hours: Float[Array, " P"]
    ) -> Float[Array, " P"]:
        """`hours`, or less if at these realised rates the decision would change sooner."""
        return hours


def _optional_floats(values: Any) -> Array | None:
    return None if values is None else floats(values)


def floats(values: Any) -> Array:
    return jnp.asarray(values, float)


class Policy(eqx.Module):
    """A rule that sets each stage's rate. It is a pytree, so `jax.grad` reaches its weights.

    `pm_interval`, one value a workstation, replaces the plant's own PM intervals.
    """

    name: ClassVar[str]
    _rank: ClassVar[int] = 100  # its place where policies are listed, the lowest first
    _needs_tuning: ClassVar[bool] = False  # whether `_start` is only a guess, never to be run
    _reviews: ClassVar[bool] = False  # whether it plans every `review` hours
    _has_timer: ClassVar[bool] = False  # whether its `wake` is a status file's buffer timer
    # Where its rates depend on the time to go. That decides whether a very long horizon may be
    # cut short for tuning.
    _horizon_effect: ClassVar[Literal["nowhere", "near the end", "throughout"]] = "nowhere"
    pm_interval: Float[Array, " W"] | None = eqx.field(
        default=None, kw_only=True, converter=_optional_floats
    )

    def weights(self) -> dict[str, Any]:
        """Every weight by name, as plain lists."""
        return {name: getattr(self, name).tolist() for name in self._weight_names()}

    @classmethod
    def _weight_names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls) if field.name != "pm_interval"]

    @classmethod
    def _start(cls, plant: Plant) -> Self:
        """The policy from which tuning starts, with weights from the plant alone."""
        return cls()

    def _coordinates(self, plant: Plant) -> AbstractCoordinates["Policy"]:
        """The coordinates in which tuning moves on from this policy."""
        return NoCoordinates.around(self, plant)

    def _solve(self, plant: Plant) -> Any:
        """Solve the policy's LQGP problems. It is compiled apart, to serve every line."""
        return None

    @abc.abstractmethod
    def _controller(self, line: Line, solved: Any) -> AbstractController:
        """Make the policy ready for this line, from what `_solve` gave."""

    def _check(self, plant: Plant) -> None:
        """Refuse weights that do not fit the plant."""
        shape = plant.workstations.rate.shape
        if self.pm_interval is not None:
            self._require("pm_interval", shape, "workstation", "positive", finite=False)

    def _require(
        self, field: str, shape: tuple[int, ...], per: str, sign: str = "", finite: bool = True
    ) -> None:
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


def constrain(floor: Floor, regular: Float[Array, "K P"], span: Float[Array, " P"]) -> Array:
    """Equations (28, 29): within capacity, and using up the buffer no sooner than `span`."""
    rates, stock, per_hour = [], list(floor.stock), ratio(jnp.ones_like(span), span)
    for k, (wanted, limit) in enumerate(zip(regular, floor.capacity, strict=True)):
        if k > 0:
            limit = least(limit, rates[-1] + stock[k - 1] * per_hour)
        rates.append(compute_once(least(limit, positive(wanted))))
    return jnp.stack(rates)
