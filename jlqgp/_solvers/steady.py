"""The infinite horizon: the stabilising solution of the algebraic equations."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jlqgp._common.arrays import Scalar
from jlqgp._common.display import counted, summary
from jlqgp._common.status import Status, nan_unless_ok
from jlqgp._problem.coefficients import Frozen, Varying
from jlqgp._problem.cost import Cost
from jlqgp._problem.dynamics import Dynamics
from jlqgp._problem.explain import raise_with_cause
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import entries_of, frozen_at, refuse_state_dependence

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
    """The best constant policy `u = −gain @ x + offset`, and its `average_cost` a unit of time.

    `½ xᵀS x + Dᵀx` is the cost of starting at x, up to a constant.
    """

    S: Matrix
    D: Float[Array, " m"]
    gain: Float[Array, "n m"]
    offset: Float[Array, " n"]
    average_cost: Scalar
    status: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == 0

    def control(self, x: Any) -> Float[Array, "... n"]:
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
    dynamics: Dynamics, cost: Cost, *, state: Any = None, throw: bool = True
) -> SteadyState:
    """The policy of least long-run average cost among those that are stable in mean square.

    Coefficients must be constant in time, and terminal costs are not used. Those that depend on
    the state are frozen at `state`, and read at t = 0. Gradients are implicit.
    """
    problem = Problem(dynamics, cost, 1.0)
    if state is None:
        refuse_state_dependence(problem, "Pass state=x to freeze the problem there.")
    else:
        problem, _ = frozen_at(problem, state, "state")
    for name, c, _ in entries_of(problem):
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
