"""The infinite horizon: the stabilising solution of the algebraic equations."""

from __future__ import annotations

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jlqgp._common.arrays import ArrayInput, Scalar
from jlqgp._common.display import counted, summary
from jlqgp._common.status import Status, nan_unless_ok
from jlqgp._problem.coefficients import Frozen, Varying
from jlqgp._problem.cost import Cost
from jlqgp._problem.dynamics import Dynamics, StateSpaceLike
from jlqgp._problem.explain import raise_with_cause
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import frozen_at, named_coefficients, refuse_state_dependence

from .algebraic import Matrix, solve_algebraic
from .solution import as_states

_MESSAGES = {
    Status.INVALID_INPUT: "The coefficients are too large to square. Rescale the problem.",
    Status.NOT_STABILISABLE: "No stabilising solution exists, to working precision. Either B "
    "cannot hold an unstable mode or the spread that jumps cause, or a mode on the imaginary "
    "axis costs nothing, or Q2 and C2 leave the cost with no minimum. Check A and B, raise Q2, "
    "or use jlqgp.solve on a finite horizon.",
}


class SteadyState(eqx.Module):
    """What `steady_state` returns: the best constant policy, `u = −gain @ x + offset`.

    It is also a policy for `simulate` and `moments`.

    Attributes:
        S: the stabilising solution of the algebraic Riccati equation, of shape (m, m).
        D: the linear term, of shape (m,). Up to a constant, `½ xᵀS x + Dᵀx` is the extra cost of
            starting at x.
        gain: the feedback gain, of shape (n, m).
        offset: the control at x = 0, of shape (n,).
        average_cost: the expected cost per unit of time in the long run.
        status: how the solve ended, as the integer value of a `jlqgp.Status`.
    """

    S: Matrix
    D: Float[Array, " m"]
    gain: Float[Array, "n m"]
    offset: Float[Array, " n"]
    average_cost: Scalar
    status: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether a stabilising solution was found. If not, every value is NaN."""
        return self.status == 0

    def control(self, x: ArrayInput) -> Float[Array, "... n"]:
        """The optimal control in state x.

        Args:
            x: a state of shape (m,), or states of shape (..., m).

        Returns:
            `−gain @ x + offset`, of shape (n,) for each state.

        Raises:
            ValueError: x has the wrong shape.
        """
        states = as_states(x, self.D.shape[-1])
        return self.offset - jnp.sum(self.gain * states[..., None, :], axis=-1)

    def __repr__(self) -> str:
        return summary(
            "SteadyState",
            self.status,
            counted(self.D.shape[-1], "state"),
            lambda: f"average cost {self.average_cost:.6g}",
        )


def steady_state(
    dynamics: Dynamics | StateSpaceLike,
    cost: Cost,
    *,
    state: ArrayInput | None = None,
    throw: bool = True,
) -> SteadyState:
    """Solve the infinite-horizon problem: the stabilising root of the algebraic Riccati equation.

    The result has the least long-run average cost among the policies that are stable in mean
    square. It works under `jit`, `vmap` and `grad`, with gradients by implicit differentiation.

    Args:
        dynamics: a `Dynamics` that is constant in time, or a continuous-time `StateSpace` of
            python-control or SciPy.
        cost: the running cost, constant in time. The final weights are ignored.
        state: the state at which to freeze `state_dependent` coefficients, which are read at t = 0.
            It is required if there are any.
        throw: whether a failure raises. If False, check the result's `ok` or `status`; its values
            are then NaN.

    Returns:
        A `SteadyState`, with the value's `S` and `D`, the feedback's `gain` and `offset`, and the
        long-run `average_cost`.

    Raises:
        ValueError: a coefficient is invalid or varies with time, or `state` is needed and missing.
        RuntimeError: no stabilising solution exists.

    Example:
        >>> import jlqgp
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, G=1.0)
        >>> steady = jlqgp.steady_state(dynamics, jlqgp.Cost(Q2=4.0, R2=1.0))
        >>> round(steady.gain.item(), 3), round(steady.average_cost.item(), 3)
        (2.0, 1.0)
    """
    problem = Problem(dynamics, cost, 1.0)  # for its checks; the horizon plays no part
    if state is None:
        refuse_state_dependence(problem, "Pass state=x to freeze the problem there.")
    else:
        problem, _ = frozen_at(problem, state, "state")
    for name, c, _ in named_coefficients(problem):
        if isinstance(c, Varying) and not isinstance(c, Frozen) and name not in ("Sf", "Df", "Ef"):
            raise ValueError(
                f"{name} varies with time, so there is no steady state. Give it a constant "
                "value, or use jlqgp.solve."
            )
    *values, status = solve_algebraic(problem)
    if throw:
        status = raise_with_cause(status, problem, problem.t0, _MESSAGES)
    S, D, gain, offset, average_cost = _masked(status, values)
    return SteadyState(S, D, gain, offset, average_cost, status)


@jax.jit
def _masked(status: Array, values: list[Array]) -> list[Array]:
    return [nan_unless_ok(status, value) for value in values]
