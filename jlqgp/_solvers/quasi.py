"""The quasi-LQGP policy: freeze the state, solve, and solve again as the state moves."""

from __future__ import annotations

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jlqgp._common.arrays import ArrayInput, Scalar, as_array, float_dtype, is_none
from jlqgp._common.checks import check_count
from jlqgp._common.tracing import concrete_or_none
from jlqgp._ode.driver import Solver
from jlqgp._problem.checks import check_times, check_values
from jlqgp._problem.clock import Clock
from jlqgp._problem.function import Function
from jlqgp._problem.regimes import (
    AnyProblem,
    count_states,
    frozen_at,
    groups_of,
    normalise,
    regimes_of,
)

from .solution import Solution
from .solve import solve


class QuasiPolicy(eqx.Module):
    """A policy for state-dependent coefficients: freeze the state, solve, and solve again later.

    This is the quasi-LQGP method. It is an approximation, so pass the policy to `simulate` to learn
    its cost. Give `review`, `subdomain` or both, to say when to solve again.

    Args:
        problem: the `Problem` or `Regimes` to solve. It need not be the one that is simulated.
        subdomain: `subdomain(x)` returns an integer, or an array of them, that labels a part of the
            state space. A path solves again after a step that changes its label.
        states: row i is the state at which to freeze subdomain i. Each subdomain is then solved
            once for all paths, which is much faster. It needs `subdomain`, and excludes `review`.
            Without it, each path freezes its own state.
        review: solve again at these times, or, if it is one number, at this interval. The attribute
            holds the times.
        rtol, atol, solver: the options of each solve, as in `solve`.
        max_steps: the most steps of each solve. Memory is in proportion to it.

    Raises:
        ValueError: neither `subdomain` nor `review` is given, or an argument is invalid.

    Example:
        >>> import jlqgp
        >>> growth = jlqgp.state_dependent(lambda t, x: 1 - x[0] ** 2)
        >>> dynamics = jlqgp.Dynamics(A=growth, B=1.0)
        >>> problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), tf=1.0)
        >>> policy = jlqgp.QuasiPolicy(problem, review=0.25)
        >>> round(policy(0.0, 1.0).item(), 2)
        -0.76
    """

    problem: AnyProblem
    subdomain: Function | None
    states: Float[Array, "subdomains m"] | None
    review: Float[Array, " reviews"]
    _tolerances: tuple[float | None, float | None] = eqx.field(static=True)
    _solver: Solver | None = eqx.field(static=True)
    _max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        problem: AnyProblem,
        *,
        subdomain: Callable[[Array], ArrayInput] | None = None,
        states: ArrayInput | None = None,
        review: ArrayInput | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        solver: Solver | None = None,
        max_steps: int = 128,
    ) -> None:
        regimes_of(problem)
        if subdomain is None and review is None:
            raise ValueError(
                "QuasiPolicy needs subdomain= or review= to know when to solve again. "
                "To freeze once, use jlqgp.solve(problem, state=x0)."
            )
        if subdomain is not None and not callable(subdomain):
            raise ValueError(f"subdomain must be a function x -> integer, got {subdomain!r}.")
        if states is not None and (subdomain is None or review is not None):
            raise ValueError(
                "states gives one state for each subdomain, and then a review changes nothing. "
                "Pass it with subdomain= and without review=."
            )
        self.states = None if states is None else _as_states(states, problem)
        m = count_states(problem)
        m = m if self.states is None else self.states.shape[1]
        self.problem = normalise(problem, m)
        self.subdomain = None if subdomain is None else _with_snapshot(Function(subdomain), m)
        self.review = _review_times(() if review is None else review, problem)
        self._tolerances, self._solver = (rtol, atol), solver
        self._max_steps = check_count(max_steps, "max_steps")

    def __call__(self, t: ArrayLike, x: ArrayInput) -> Float[Array, "*regimes n"]:
        """Solve afresh from time t, as at a review, and return the control in state x.

        Args:
            t: one time within the horizon.
            x: one state, of shape (m,). The problem is frozen there, or at the row of `states` for
                its subdomain.

        Returns:
            The control, of shape (n,). For `Regimes` there is a row for each regime.

        Raises:
            ValueError: t or x is invalid, or `states` has no row for the subdomain.
            RuntimeError: the solve fails.
        """
        _, state = frozen_at(self.problem, x, "x")
        frozen_state = state
        if self.states is not None:
            label = self._label(state)
            if (index := concrete_or_none(label)) is not None and not 0 <= index < len(self.states):
                raise ValueError(f"subdomain returned {index}, but states has no such row.")
            frozen_state = jnp.where(self._has_row(label), self.states[label], jnp.nan)
        return self._solve(frozen_state, as_array(t, "t"), throw=True).control(t, state)

    def _fixed(self, m: int) -> QuasiPolicy:
        """The policy with a snapshot of each function, now that it is known to have m states."""
        parts = normalise(self.problem, m), self.subdomain and _with_snapshot(self.subdomain, m)
        return eqx.tree_at(lambda p: (p.problem, p.subdomain), self, parts, is_leaf=is_none)

    def _on_clock(self, clock: Clock) -> QuasiPolicy:
        """The same policy as a function of the clock's local time."""
        moved = clock.local(self.problem), self.review - clock.t0
        return eqx.tree_at(lambda p: (p.problem, p.review), self, moved)

    def _label(self, x: Float[Array, " m"]) -> Int[Array, "..."]:
        """The subdomain of x. Without `subdomain`, all states have the label 0."""
        if self.subdomain is None:
            return jnp.zeros((), int)
        label = jnp.asarray(self.subdomain(x))
        if jnp.issubdtype(label.dtype, jnp.inexact):
            raise ValueError(
                f"subdomain must return integers or booleans, got {label.dtype}. "
                "Use jnp.digitize, a comparison, or astype(int)."
            )
        if self.states is not None and label.size != 1:
            raise ValueError(
                f"With states, subdomain must return one row number, got shape {label.shape}."
            )
        return label.astype(int).reshape(() if self.states is not None else label.shape)

    def _has_row(self, label: Int[Array, ""]) -> Array:
        assert self.states is not None
        return (label >= 0) & (label < len(self.states))

    def _solve(self, state: Float[Array, " m"], t: Scalar, throw: bool = False) -> Solution:
        """The solution from time t on, with the coefficients frozen at `state`."""
        t0, tf = self.problem.t0, self.problem.tf
        # A solve at tf itself would have an empty horizon, so a thousandth is always left.
        start = jax.lax.stop_gradient(jnp.clip(t, t0, tf - 1e-3 * (tf - t0)))
        remaining = eqx.tree_at(
            lambda p: [member.t0 for member in groups_of(p)],
            self.problem,
            replace_fn=lambda t0: jnp.broadcast_to(start, t0.shape),
        )
        rtol, atol = self._tolerances
        return solve(
            remaining,
            state=state,
            rtol=rtol,
            atol=atol,
            solver=self._solver,
            max_steps=self._max_steps,
            throw=throw,
        )._in_steps()


def _with_snapshot(subdomain: Function, m: int) -> Function:
    state = jax.ShapeDtypeStruct((m,), float_dtype())
    is_needed = m and not subdomain.has_snapshot_for(state)
    return subdomain.with_new_snapshot(state) if is_needed else subdomain


def _as_states(states: ArrayInput, problem: AnyProblem) -> Float[Array, "subdomains m"]:
    rows = as_array(states, "states")
    if rows.ndim not in (1, 2) or rows.size == 0:
        raise ValueError(f"states must have a row for each subdomain, got shape {rows.shape}.")
    check_values(rows, "states")
    rows = rows.reshape(len(rows), -1)
    frozen_at(problem, rows[0], "each row of states")
    return rows


def _review_times(review: ArrayInput, problem: AnyProblem) -> Float[Array, " reviews"]:
    times = as_array(review, "review")
    if times.ndim == 1:
        check_times(times, "review")
        return times
    if (known := concrete_or_none((times, problem.t0, problem.tf))) is None:
        raise ValueError(
            "The number of reviews must be known when compiling, but the interval or the horizon "
            "is traced. Pass review as an array of times."
        )
    interval, t0, tf = known
    if interval.ndim or not 0 < interval < np.inf:
        raise ValueError(f"review must be a positive interval or a list of times, got {interval}.")
    # The 1e-6 keeps rounding from adding a review at tf.
    return as_array(t0 + interval * np.arange(1, np.ceil((tf - t0) / interval - 1e-6)), "review")
