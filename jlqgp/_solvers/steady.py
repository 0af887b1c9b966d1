"""The infinite horizon: the stabilising solution of the algebraic equations."""

from __future__ import annotations

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import ArrayInput, Scalar, float_dtype
from jlqgp._common.display import counted, summary
from jlqgp._common.status import Status, nan_unless_ok
from jlqgp._common.tracing import is_traced
from jlqgp._problem.coefficients import Frozen, Varying
from jlqgp._problem.cost import Cost
from jlqgp._problem.dynamics import Dynamics, StateSpaceLike
from jlqgp._problem.explain import raise_with_cause
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import fixed, frozen_at, named_coefficients, refuse_state_dependence

from .algebraic import has_root_in_float64, solve_algebraic
from .solution import as_states
from .stabilising_start import Matrix

_MESSAGES = {
    Status.INVALID_INPUT: "The coefficients are too large to square. Rescale the problem.",
    Status.NOT_STABILISABLE: "No stabilising solution exists, to working precision. Either B "
    "cannot hold an unstable mode or the spread that jumps cause, or a mode on the imaginary "
    "axis costs nothing, or Q2 and C2 leave the cost with no minimum. Check A and B, raise Q2, "
    "or use jlqgp.solve on a finite horizon.",
    Status.IMPRECISE: "The precision of floating point is too low to find the steady state, though "
    "there is one: its rates lie too far apart, or the control barely reaches an unstable mode. "
    'In float32, call jax.config.update("jax_enable_x64", True). Otherwise use jlqgp.solve.',
}
_IN_FLOAT32 = {
    Status.NOT_STABILISABLE: _MESSAGES[Status.NOT_STABILISABLE] + " The precision of float32 may "
    "be the cause too: outside jit and vmap, steady_state tells."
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
        RuntimeError: no stabilising solution exists, or the precision is too low to find it.

    Example:
        >>> import jlqgp
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, G=1.0)
        >>> steady = jlqgp.steady_state(dynamics, jlqgp.Cost(Q2=4.0, R2=1.0))
        >>> round(steady.gain.item(), 3), round(steady.average_cost.item(), 3)
        (2.0, 1.0)
    """
    problem = fixed(Problem(dynamics, cost, 1.0))  # for its checks; the horizon plays no part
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
    messages = _MESSAGES
    if float_dtype() == np.float32 and is_traced((problem, status)):
        messages = _MESSAGES | _IN_FLOAT32
    elif float_dtype() == np.float32 and int(status) == Status.NOT_STABILISABLE:
        status = jnp.where(has_root_in_float64(problem), Status.IMPRECISE.value, status)
    if throw:
        status = raise_with_cause(status, problem, problem.t0, messages)
    S, D, gain, offset, average_cost = _masked(status, values)
    return SteadyState(S, D, gain, offset, average_cost, status)


@jax.jit
def _masked(status: Array, values: list[Array]) -> list[Array]:
    return [nan_unless_ok(status, value) for value in values]
