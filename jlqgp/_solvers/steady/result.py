"""The result of `steady_state`."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import ArrayInput, Scalar
from jlqgp._common.display import counted, summary
from jlqgp._equations.filter import Compensator
from jlqgp._solvers.solution import as_states

from .centred import Centred, rise_to_origin
from .long_run import LongRun


class SteadyState(eqx.Module):
    """What `steady_state` returns: the best constant policy, `u = −gain @ x + offset`.

    It is also a policy for `simulate` and `moments`. For `Regimes`, all but `average_cost` have a
    regime axis before their own. With a sensor, x stands for the filter's estimate of the state,
    and as a policy it sees the state through that sensor alone.

    Attributes:
        S: the stabilising solution of the algebraic Riccati equation, of shape (m, m).
        D: the linear term, of shape (m,). Up to a constant, `½ xᵀS x + Dᵀx` is the extra cost of
            starting at x.
        gain: the feedback gain, of shape (n, m).
        offset: the control at x = 0, of shape (n,).
        average_cost: the expected cost per unit of time in the long run. With a discount ρ it is
            the discounted average from x = 0, which is ρ E.
        status: how the solve ended, as the integer value of a `jlqgp.Status`.
        filter_gain: the Kalman–Bucy gain L, of shape (m, p), or None without a sensor.
        error_covariance: the covariance of the estimate's error, of shape (m, m), or None without a
            sensor. An entry is infinite if it grows for ever, as for an angle that is not seen.
    """

    S: Float[Array, "*regimes m m"]
    D: Float[Array, "*regimes m"]
    gain: Float[Array, "*regimes n m"]
    offset: Float[Array, "*regimes n"]
    average_cost: Scalar
    status: Int[Array, ""]
    filter_gain: Float[Array, "m p"] | None = None
    error_covariance: Float[Array, "m m"] | None = None
    _compensator: Compensator | None = None
    _long_run: LongRun | None = None  # None only if a user has built the result
    _regimes: int = eqx.field(static=True, default=0)  # their number, or 0 if there is no such axis
    _centred: Centred | None = None  # with it, `_compensator` and `_long_run` are about its centre

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether a stabilising solution was found. If not, every value is NaN."""
        return self.status == 0

    @property
    @in_plain_mode
    def E(self) -> Float[Array, "*regimes"]:
        """The expected cost of the whole future from x = 0. Without a discount it is infinite."""
        if self._centred is None:
            return self._total
        return self._total + rise_to_origin(self.S, self._slope, self._centred.x)

    @property
    def _total(self) -> Float[Array, "*regimes"]:
        """That cost from the centre."""
        if self._long_run is None:
            return jnp.where(self.average_cost == 0, 0, jnp.inf * self.average_cost)
        total = self._long_run.total
        return total if self._regimes else total[..., 0]

    @in_plain_mode
    def value(self, x: ArrayInput) -> Float[Array, "..."]:
        """The expected cost of the whole future from state x, which a discount keeps finite.

        With a sensor, x is the estimate, and its error has the `error_covariance`.

        Args:
            x: a state of shape (m,), or states of shape (..., m).

        Returns:
            The number `½ xᵀS x + Dᵀx + E` for each state.

        Raises:
            ValueError: x has the wrong shape.
        """
        states = self._states(x)
        slope = jnp.sum(self.S * states[..., None, :], axis=-1) / 2 + self._slope
        return jnp.sum(slope * states, axis=-1) + self._total

    @in_plain_mode
    def control(self, x: ArrayInput) -> Float[Array, "... n"]:
        """The optimal control in state x.

        Args:
            x: a state of shape (m,), or states of shape (..., m).

        Returns:
            `−gain @ x + offset`, of shape (n,) for each state.

        Raises:
            ValueError: x has the wrong shape.
        """
        centred = self._centred
        offset = self.offset if centred is None else centred.control(self.gain, self.offset)
        return offset - jnp.sum(self.gain * self._states(x)[..., None, :], axis=-1)

    @property
    def _slope(self) -> Float[Array, "*regimes m"]:
        """The slope of the value at the centre."""
        return self.D if self._centred is None else self._centred.slope(self.S, self.D)

    def _states(self, x: ArrayInput) -> Float[Array, "... m"]:
        """The states, measured from the centre."""
        states = as_states(x, self.D.shape[-1])
        states = states[..., None, :] if self._regimes else states
        return states if self._centred is None else states - self._centred.x

    def __repr__(self) -> str:
        return summary(
            "SteadyState",
            self.status,
            counted(self.D.shape[-1], "state"),
            counted(self._regimes, "regime") if self._regimes else "",
            "" if self.filter_gain is None else counted(self.filter_gain.shape[-1], "output"),
            lambda: f"average cost {self.average_cost:.6g}",
        )
