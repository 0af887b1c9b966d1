"""Channels of randomness: Poisson jumps, and Brownian noise that grows with the state or control.

Each moves the state by a random number times `H1 x + H2 u + H3`. H1, H2 and H3 are its amplitudes.
"""

import functools
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jlqgp._common.arrays import ArrayInput, Scalar

from .checks import Shape, check_shape, shape_of
from .coefficients import Coefficient, CoefficientInput, evaluate
from .fields import declarations, declared, set_coefficients
from .function import Function

Part = TypeVar("Part")
Mapped = TypeVar("Mapped")
MarkSampler = Callable[[Array, Scalar, Scalar], ArrayInput]


class Amplitudes(NamedTuple, Generic[Part]):
    """Something for each of H1, H2 and H3, or None for one that a channel lacks."""

    state: Part | None
    control: Part | None
    additive: Part | None

    def each(
        self, function: Callable[[Part, Shape], Mapped], m: int, n: int
    ) -> "Amplitudes[Mapped]":
        """The function of each part and of its shape, for m states and n controls."""
        pairs = zip(self, ((m, m), (m, n), (m,)), strict=True)
        return Amplitudes(
            *(None if part is None else function(part, shape) for part, shape in pairs)
        )

    @property
    def is_multiplicative(self) -> bool:
        return self.state is not None or self.control is not None


class Channel(eqx.Module):
    """The base of every kind of jump and noise. A field's shape tells which amplitude it is."""

    @classmethod
    @functools.cache
    def _amplitude_names(cls) -> Amplitudes[str]:
        names = {" ".join(field.axes): name for name, field in declarations(cls).items()}
        return Amplitudes(*map(names.get, ("m m", "m n", "m")))

    @property
    def _amplitudes(self) -> Amplitudes[Coefficient]:
        return Amplitudes(
            *(getattr(self, name) if name else None for name in self._amplitude_names())
        )

    def _check_has_amplitude(self) -> None:
        if all(H is None for H in self._amplitudes):
            raise ValueError(
                f"{type(self).__name__} has no amplitude, so it would move nothing. Give it at "
                "least one of state=, control= and additive=."
            )

    def _check_amplitudes(self, m: int, n: int, place: str, channels: Shape, why: str) -> None:
        why = f"the shape for {m} states and {n} controls{why}"
        shapes = self._amplitudes.each(lambda _, shape: channels + shape, m, n)
        for i, (name, shape) in enumerate(zip(self._amplitude_names(), shapes, strict=True)):
            if name is not None and shape is not None:
                check_shape(getattr(self, name), f"{place}.{name} (H{i + 1})", shape, why)


class AffineNoise(Channel):
    """Brownian noise that grows with x or u: `(state @ x + control @ u + additive) dW`.

    Each `AffineNoise` has one standard Wiener process of its own, and is read in Itô's sense. Pass
    it to `Dynamics(noises=...)`. Unlike a state-dependent G, it is solved exactly. Each amplitude
    may be constant, or vary by `piecewise`, `interpolated`, `time_varying` or `state_dependent`.

    Args:
        state: the matrix that multiplies the state, of shape (m, m).
        control: the matrix that multiplies the control, of shape (m, n).
        additive: the part that depends on neither, of shape (m,).

    Raises:
        ValueError: no amplitude is given, or one is not finite. Shapes are checked by `Dynamics`.

    Example:
        >>> import jlqgp
        >>> dynamics = jlqgp.Dynamics(A=0.5, B=1.0, noises=[jlqgp.AffineNoise(state=1.2)])
        >>> steady = jlqgp.steady_state(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0))
        >>> round(steady.gain.item(), 3)  # 1.618 without the noise
        2.797
    """

    state: Coefficient | None = declared("m m")
    control: Coefficient | None = declared("m n")
    additive: Coefficient | None = declared("m")

    def __init__(
        self,
        *,
        state: CoefficientInput | None = None,
        control: CoefficientInput | None = None,
        additive: CoefficientInput | None = None,
    ) -> None:
        set_coefficients(self, locals(), "AffineNoise ")
        self._check_has_amplitude()

    def _check_shapes(self, m: int, n: int, place: str) -> None:
        self._check_amplitudes(m, n, place, (), ", and make an AffineNoise for each Wiener process")


class Jump(Channel):
    """The base of every kind of jump."""

    rate: eqx.AbstractVar[Coefficient]
    mean: eqx.AbstractVar[Coefficient]
    variance: eqx.AbstractVar[Coefficient]
    sampler: eqx.AbstractVar[Function | None]

    @property
    def _count_merged(self) -> int:
        """How many of the user's jumps it stands for."""
        return 1

    def _set_fields(self, given: dict[str, object], sampler: MarkSampler | None) -> None:
        owner = f"{type(self).__name__} "
        set_coefficients(self, given, owner)
        if sampler is not None and not callable(sampler):
            raise ValueError(
                f"{owner}sampler must be a function (key, mean, variance) -> mark, got {sampler!r}."
            )
        self.sampler = None if sampler is None else Function(sampler)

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
        why = ", with channels on a first axis if, and only if, rate is a vector"
        self._check_amplitudes(m, n, place, rates, why)
        for field in ("mean", "variance"):
            if shape_of(getattr(self, field), f"{place}.{field}") != ():
                why = "one number, or one for each rate"
                check_shape(getattr(self, field), f"{place}.{field}", rates, why)

    def _marks_at(self, t: Scalar) -> tuple[Array, ...]:
        """The rate, mean and variance of each channel at time t."""
        rate = evaluate(self.rate, (-1,), t)
        mark_moments = (evaluate(c, (-1,), t) for c in (self.mean, self.variance))
        return rate, *(jnp.broadcast_to(moment, rate.shape) for moment in mark_moments)


class AffineJump(Jump):
    """Poisson jumps of any affine size: x moves by `mark * (state @ x + control @ u + additive)`.

    One event, with one random mark, drives all three parts. That differs from a `StateJump`, a
    `ControlJump` and an `AdditiveJump` side by side, which fire independently. Each of those is an
    `AffineJump` with one part. Pass the channel to `Dynamics(jumps=...)`. Every coefficient may be
    constant, or vary by `piecewise`, `interpolated`, `time_varying` or `state_dependent`.

    Args:
        state: the matrix H1, of shape (m, m). It acts on the state just before the jump.
        control: the matrix H2, of shape (m, n). It acts on the control just before the jump.
        additive: the vector H3, of shape (m,).
        rate: the expected number of jumps per unit of time, at least 0. A vector of rates declares
            several independent channels, and each amplitude then has a first axis of that length.
        mean, variance, sampler: the law of the mark, as in `StateJump`.

    Raises:
        ValueError: no amplitude is given, a value is not finite, a rate or variance is negative, or
            `sampler` is no function. Shapes are checked by `Dynamics`.

    Example:
        >>> import jlqgp
        >>> reset = jlqgp.AffineJump(state=-1.0, additive=2.0, rate=1.0)  # each jump sets x to 2
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, jumps=[reset])
        >>> problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), tf=1.0)
        >>> round(jlqgp.solve(problem).gain(0.0).item(), 2)
        0.53
    """

    state: Coefficient | None = declared("m m")
    control: Coefficient | None = declared("m n")
    additive: Coefficient | None = declared("m")
    rate: Coefficient = declared("", "nonnegative", required=True)
    mean: Coefficient = declared("", required=True)
    variance: Coefficient = declared("", "nonnegative", required=True)
    sampler: Function | None = None

    def __init__(
        self,
        *,
        state: CoefficientInput | None = None,
        control: CoefficientInput | None = None,
        additive: CoefficientInput | None = None,
        rate: CoefficientInput,
        mean: CoefficientInput = 1.0,
        variance: CoefficientInput = 0.0,
        sampler: MarkSampler | None = None,
    ) -> None:
        self._set_fields(locals(), sampler)
        self._check_has_amplitude()


class SimpleJump(Jump):
    """A jump with one amplitude, H. Each subclass declares its shape, and so which one it is."""

    symbol: ClassVar[str]  # the name of H in the equations
    H: Coefficient
    rate: Coefficient = declared("", "nonnegative", required=True)
    mean: Coefficient = declared("", required=True)
    variance: Coefficient = declared("", "nonnegative", required=True)
    sampler: Function | None = None

    def __init__(
        self,
        H: CoefficientInput,
        rate: CoefficientInput,
        mean: CoefficientInput = 1.0,
        variance: CoefficientInput = 0.0,
        *,
        sampler: MarkSampler | None = None,
    ) -> None:
        self._set_fields(locals(), sampler)


class StateJump(SimpleJump):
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
    H: Coefficient = declared("m m", required=True)
    __init__ = SimpleJump.__init__  # or type checkers derive a signature from the fields


class ControlJump(SimpleJump):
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
    H: Coefficient = declared("m n", required=True)
    __init__ = SimpleJump.__init__  # or type checkers derive a signature from the fields


class AdditiveJump(SimpleJump):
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
    H: Coefficient = declared("m", required=True)
    __init__ = SimpleJump.__init__  # or type checkers derive a signature from the fields
