"""Poisson jump channels: how often each fires, and how it moves the state."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jlqgp._common.arrays import Scalar

from .checks import Shape, check_shape, shape_of
from .coefficients import Coefficient, Function, evaluate
from .fields import accept


class Jump(eqx.Module):
    """Independent Poisson channels. At a jump the state moves by a mark times an amplitude."""

    symbol: ClassVar[str]
    H: Coefficient
    rate: Coefficient
    mean: Coefficient
    variance: Coefficient
    sampler: Function | None

    def __init__(
        self,
        H: Any,
        rate: Any,
        mean: Any = 1.0,
        variance: Any = 0.0,
        *,
        sampler: Callable[[Array, Scalar, Scalar], Any] | None = None,
    ) -> None:
        owner = f"{type(self).__name__} "
        self.H = accept(H, self.symbol, owner)
        self.rate = accept(rate, "rate", owner)
        self.mean = accept(mean, "mean", owner)
        self.variance = accept(variance, "variance", owner)
        if sampler is not None and not callable(sampler):
            raise ValueError(
                f"{owner}sampler must be a function (key, mean, variance) -> mark, got {sampler!r}."
            )
        self.sampler = None if sampler is None else Function(sampler)

    def _shape(self, m: int, n: int) -> Shape:
        return {"H1": (m, m), "H2": (m, n), "H3": (m,)}[self.symbol]

    def _check_shapes(self, m: int, n: int, place: str) -> None:
        rates = shape_of(self.rate, f"{place}.rate")
        if rates is None:
            return
        if len(rates) > 1:
            raise ValueError(
                f"{place}.rate must be a number, or a vector with one rate a channel, "
                f"got shape {rates}."
            )
        why = f"the shape for {m} states and {n} controls, with channels on a first axis "
        why += "if, and only if, rate is a vector"
        check_shape(self.H, f"{place}.H ({self.symbol})", rates + self._shape(m, n), why)
        for field in ("mean", "variance"):
            if shape_of(getattr(self, field), f"{place}.{field}") != ():
                why = "one number, or one for each rate"
                check_shape(getattr(self, field), f"{place}.{field}", rates, why)

    def _at(self, m: int, n: int, t: Scalar, x: Array | None = None) -> tuple[Array, ...]:
        """H, rate, mean and variance, each with channels on its first axis."""
        rate = evaluate(self.rate, (-1,), t, x)
        marks = (evaluate(c, (-1,), t, x) for c in (self.mean, self.variance))
        H = evaluate(self.H, (len(rate), *self._shape(m, n)), t, x)
        return H, rate, *(jnp.broadcast_to(moment, rate.shape) for moment in marks)


class StateJump(Jump):
    """The state jumps by `mark * H @ x`, with H of shape (m, m).

    Marks have the given `mean` and `variance`. A vector of rates declares several channels,
    stacked on the first axis of H. Simulated marks are Gaussian, unless
    `sampler(key, mean, variance)` draws one.
    """

    symbol: ClassVar[str] = "H1"
    __init__ = Jump.__init__  # or type checkers would derive one from the fields


class ControlJump(Jump):
    """The state jumps by `mark * H @ u`, with H of shape (m, n). Arguments as in `StateJump`."""

    symbol: ClassVar[str] = "H2"
    __init__ = Jump.__init__  # or type checkers would derive one from the fields


class AdditiveJump(Jump):
    """The state jumps by `mark * H`, with H of shape (m,). Arguments as in `StateJump`."""

    symbol: ClassVar[str] = "H3"
    __init__ = Jump.__init__  # or type checkers would derive one from the fields
