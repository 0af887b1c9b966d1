"""Poisson jump channels: how often each fires, and how it moves the state."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jlqgp._common.arrays import ArrayInput, Scalar

from .checks import Shape, check_shape, shape_of
from .coefficients import Coefficient, CoefficientInput, evaluate
from .fields import checked_coefficient
from .function import Function


class Jump(eqx.Module):
    """The base of the three kinds of jump, which differ only in what H multiplies.

    `symbol` is the kind's name in the equations: H1 multiplies the state, H2 the control, and H3
    nothing.
    """

    symbol: ClassVar[str]
    H: Coefficient
    rate: Coefficient
    mean: Coefficient
    variance: Coefficient
    sampler: Function | None

    def __init__(
        self,
        H: CoefficientInput,
        rate: CoefficientInput,
        mean: CoefficientInput = 1.0,
        variance: CoefficientInput = 0.0,
        *,
        sampler: Callable[[Array, Scalar, Scalar], ArrayInput] | None = None,
    ) -> None:
        owner = f"{type(self).__name__} "
        self.H = checked_coefficient(H, self.symbol, owner)
        self.rate = checked_coefficient(rate, "rate", owner)
        self.mean = checked_coefficient(mean, "mean", owner)
        self.variance = checked_coefficient(variance, "variance", owner)
        if sampler is not None and not callable(sampler):
            raise ValueError(
                f"{owner}sampler must be a function (key, mean, variance) -> mark, got {sampler!r}."
            )
        self.sampler = None if sampler is None else Function(sampler)

    def _shape(self, m: int, n: int) -> Shape:
        """The shape of one channel's H."""
        return {"H1": (m, m), "H2": (m, n), "H3": (m,)}[self.symbol]

    def _check_shapes(self, m: int, n: int, place: str) -> None:
        """Check the shapes against m states and n controls. `place` names the jump in an error."""
        rates = shape_of(self.rate, f"{place}.rate")
        if rates is None:  # a state-dependent rate is checked once it is frozen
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
        """H, rate, mean and variance at time t and state x, with channels on the first axis."""
        rate = evaluate(self.rate, (-1,), t, x)
        mark_moments = (evaluate(c, (-1,), t, x) for c in (self.mean, self.variance))
        H = evaluate(self.H, (len(rate), *self._shape(m, n)), t, x)
        return H, rate, *(jnp.broadcast_to(moment, rate.shape) for moment in mark_moments)


class StateJump(Jump):
    """Poisson jumps in proportion to the state: x moves by `mark * H @ x`.

    Jumps arrive as a Poisson process, and each draws a random number, its mark. Pass the channel to
    `Dynamics(jumps=...)`. H, `rate`, `mean` and `variance` may each be constant, or vary by
    `piecewise`, `interpolated`, `time_varying` or `state_dependent`.

    Args:
        H: a matrix of shape (m, m), for m states. It acts on the state just before the jump.
        rate: the expected number of jumps per unit of time, at least 0. A vector of rates declares
            several independent channels, and H then has a first axis of that length.
        mean: the mean of the mark: one number, or one for each channel. Jumps are not compensated,
            so a mark with a mean moves the state on average.
        variance: the variance of the mark, at least 0: one number, or one for each channel.
        sampler: `sampler(key, mean, variance)` draws one mark in `simulate`, and must honour those
            two moments. By default marks are Gaussian. The solvers need the moments alone.

    Raises:
        ValueError: a value is not finite, a rate or variance is negative, or `sampler` is no
            function. Shapes are checked by `Dynamics`.

    Example:
        >>> import jlqgp
        >>> jump = jlqgp.StateJump(-1.0, rate=1.0)  # each jump resets the state to 0
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, jumps=[jump])
        >>> problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), tf=1.0)
        >>> round(jlqgp.solve(problem).gain(0.0).item(), 2)  # 0.76 without the jumps
        0.53
    """

    symbol: ClassVar[str] = "H1"
    __init__ = Jump.__init__  # otherwise type checkers derive a signature from the fields


class ControlJump(Jump):
    """Poisson jumps in proportion to the control: x moves by `mark * H @ u`.

    Jumps arrive as a Poisson process, and each draws a random number, its mark. Pass the channel to
    `Dynamics(jumps=...)`. H, `rate`, `mean` and `variance` may each be constant, or vary by
    `piecewise`, `interpolated`, `time_varying` or `state_dependent`.

    Args:
        H: a matrix of shape (m, n), for m states and n controls. It acts on the control just before
            the jump.
        rate: the expected number of jumps per unit of time, at least 0. A vector of rates declares
            several independent channels, and H then has a first axis of that length.
        mean: the mean of the mark: one number, or one for each channel. Jumps are not compensated,
            so a mark with a mean moves the state on average.
        variance: the variance of the mark, at least 0: one number, or one for each channel.
        sampler: `sampler(key, mean, variance)` draws one mark in `simulate`, and must honour those
            two moments. By default marks are Gaussian. The solvers need the moments alone.

    Raises:
        ValueError: a value is not finite, a rate or variance is negative, or `sampler` is no
            function. Shapes are checked by `Dynamics`.

    Example:
        >>> import jlqgp
        >>> jump = jlqgp.ControlJump(1.0, rate=1.0, mean=0.0, variance=1.0)  # a noisy actuator
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, jumps=[jump])
        >>> problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), tf=1.0)
        >>> round(jlqgp.solve(problem).gain(0.0).item(), 2)  # 0.76 without the jumps
        0.46
    """

    symbol: ClassVar[str] = "H2"
    __init__ = Jump.__init__  # otherwise type checkers derive a signature from the fields


class AdditiveJump(Jump):
    """Poisson jumps that depend on neither state nor control: x moves by `mark * H`.

    Jumps arrive as a Poisson process, and each draws a random number, its mark. Pass the channel to
    `Dynamics(jumps=...)`. H, `rate`, `mean` and `variance` may each be constant, or vary by
    `piecewise`, `interpolated`, `time_varying` or `state_dependent`.

    Args:
        H: a vector of shape (m,), for m states: the direction and scale of a jump.
        rate: the expected number of jumps per unit of time, at least 0. A vector of rates declares
            several independent channels, and H then has a first axis of that length.
        mean: the mean of the mark: one number, or one for each channel. Jumps are not compensated,
            so a mark with a mean moves the state on average.
        variance: the variance of the mark, at least 0: one number, or one for each channel.
        sampler: `sampler(key, mean, variance)` draws one mark in `simulate`, and must honour those
            two moments. By default marks are Gaussian. The solvers need the moments alone.

    Raises:
        ValueError: a value is not finite, a rate or variance is negative, or `sampler` is no
            function. Shapes are checked by `Dynamics`.

    Example:
        >>> import jlqgp
        >>> jump = jlqgp.AdditiveJump(1.0, rate=1.0, mean=0.0, variance=1.0)  # random kicks
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, jumps=[jump])
        >>> problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), tf=1.0)
        >>> round(jlqgp.solve(problem).value(0.0, 1.0).item(), 2)  # 0.38 without the jumps
        0.6
    """

    symbol: ClassVar[str] = "H3"
    __init__ = Jump.__init__  # otherwise type checkers derive a signature from the fields
