"""A problem as a whole: dynamics, cost and horizon."""

from __future__ import annotations

from collections.abc import Iterator

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jlqgp._common.arrays import ArrayInput, Scalar, as_array

from .checks import check_coefficient, check_shape, check_values
from .cost import Cost
from .dynamics import Dynamics, StateSpaceLike, as_dynamics, sizes, state_count
from .fields import NamedCoefficient, named_fields
from .horizon import check_horizon
from .rounding import check_rounded_horizon
from .snapshots import with_snapshots


class Problem(eqx.Module):
    """A control problem: minimise the expected `cost` under `dynamics`, from time `t0` to `tf`.

    Pass it to `solve`, `moments` or `simulate`. It is a pytree, so the gradient with respect to a
    problem is a problem with a derivative in the place of each coefficient.

    A problem never changes. It copies its arrays, and its functions go on seeing the globals that
    they saw when it was built. To use new values, build a new one.

    Args:
        dynamics: a `Dynamics`, or a continuous-time `StateSpace` of python-control or SciPy.
        cost: a `Cost` with the same numbers of states and controls.
        tf: the end of the horizon, at which the final cost is charged.
        t0: the start of the horizon.

    Raises:
        ValueError: the shapes of the cost and the dynamics disagree, `tf` is not after `t0`,
            float32 cannot hold the horizon, or R2 is not positive definite though no noise or jump
            grows with the control.

    Example:
        >>> import jlqgp
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, G=1.0)
        >>> problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), tf=1.0)
        >>> round(jlqgp.solve(problem).value(0.0, 1.0).item(), 2)
        0.6
    """

    dynamics: Dynamics
    cost: Cost
    tf: Scalar
    t0: Scalar

    def __init__(
        self, dynamics: Dynamics | StateSpaceLike, cost: Cost, tf: ArrayLike, t0: ArrayLike = 0.0
    ) -> None:
        if not isinstance(cost, Cost):
            raise ValueError(f"cost must be a jlqgp.Cost, got {type(cost).__name__}.")
        dynamics = as_dynamics(dynamics)
        self.tf, self.t0 = as_array(tf, "tf"), as_array(t0, "t0")
        check_rounded_horizon((t0, tf), (self.t0, self.tf))
        check_horizon(self.t0, self.tf)
        m = state_count(dynamics, cost)
        self.dynamics, self.cost = with_snapshots((dynamics, cost), m, renew=True)
        sizes(self.dynamics, self.cost)
        if not dynamics._has_noisy_control:
            check_coefficient(cost.R2, "R2", "definite")


def coefficients_of(dynamics: Dynamics, cost: Cost) -> Iterator[NamedCoefficient]:
    """Every coefficient that was given, with its name and the rule for its values."""
    yield from named_fields(dynamics)
    for place, channel in dynamics._channels.items():
        yield from named_fields(channel, f"{place}.")
    for name, coefficient, rule in named_fields(cost):
        is_all_of_R_hat = name == "R2" and not dynamics._has_noisy_control
        yield name, coefficient, "definite" if is_all_of_R_hat else rule


def as_state(x: ArrayInput, m: int, name: str) -> Float[Array, " m"]:
    """One state as a vector; m is 0 where it is not yet known."""
    state = as_array(x, name)
    check_shape(state, name, (m or state.size,), "an entry for each state")
    check_values(state, name)
    return state.reshape(-1)


def as_covariance(given: ArrayInput | None, m: int) -> Float[Array, "m m"]:
    """The covariance of the state at t0, which by default is zero."""
    if given is None:  # The checks would be a noticeable part of a small call.
        return as_array(np.zeros((m, m)), "covariance")
    covariance = as_array(given, "covariance")
    check_shape(covariance, "covariance", (m, m), "a row and a column for each state")
    check_values(covariance, "covariance", "semidefinite")
    return covariance.reshape(m, m)
