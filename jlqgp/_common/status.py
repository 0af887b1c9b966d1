"""How a computation ended."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, Int


class Status(enum.IntEnum):
    """How a computation ended: the meaning of the integer in a result's `status`.

    By default a failure raises. With `throw=False` the result comes back with NaN values, and its
    `status` gives the cause. A batch has a status for each member.

    Attributes:
        OK: the computation succeeded.
        INVALID_INPUT: some input was bad in a way that could only be seen while running, such as a
            traced rate that is negative.
        ESCAPED: the solution blew up in finite time. For `solve` this means that the cost has no
            minimum from earlier times.
        OVERFLOW: the solution or a path outgrew floating point.
        MAX_STEPS: the solver or a path needed more than `max_steps` steps.
        NOT_STABILISABLE: `steady_state` found no stabilising solution.
        POLICY_FAILED: during `simulate`, a `QuasiPolicy` could not solve its problem.
        IMPRECISE: the precision of floating point is too low for this problem. That is mostly so in
            float32, and float64 then solves it.
        STEP_TOO_LONG: a simulation's `dt` is unstable, or its steps could not be made short enough.
        NOT_DETECTABLE: `steady_state` found no stable filter for its sensor.
        NOT_SETTLED: the gains of a filter and a regulator that depend on each other did not settle.
        UNSTABLE: `steady_moments` met a closed loop that is not stable in mean square.

    Example:
        >>> import jlqgp
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, G=1.0)
        >>> problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), tf=1.0)
        >>> solution = jlqgp.solve(problem, max_steps=1, throw=False)
        >>> jlqgp.Status(int(solution.status)).name
        'MAX_STEPS'
    """

    OK = 0
    INVALID_INPUT = 1
    ESCAPED = 2
    OVERFLOW = 3
    MAX_STEPS = 4
    NOT_STABILISABLE = 5
    POLICY_FAILED = 6
    IMPRECISE = 7
    STEP_TOO_LONG = 8
    NOT_DETECTABLE = 9
    NOT_SETTLED = 10
    UNSTABLE = 11


def nan_unless_ok(status: Int[Array, "..."], value: Array) -> Array:
    """The value, or NaN after a failure. It is a product, so that the gradient is NaN as well."""
    return value * jnp.where(status == 0, 1, jnp.nan).astype(value.dtype)
