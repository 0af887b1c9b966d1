"""The loop that advances many paths together, under a policy that may have to be solved again.

The loops are outside and `vmap` is inside, so that the gradient of what the paths share is summed
as the loop goes, and not kept path by path.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jlqgp._backend.loops import reversible_while_loop
from jlqgp._common.arrays import Scalar
from jlqgp._solvers.feedback import Feedback
from jlqgp._solvers.quasi import QuasiPolicy
from jlqgp._solvers.solution import Solution

from .process import Process, Regime, State
from .step import Control, PathState, TimeGrid, advance, begin, select

# A path's latest solve of a `QuasiPolicy`, with the subdomain it was made in. Otherwise None.
PathSolve = PyTree[tuple[Solution, Int[Array, "..."]] | None]


class SubdomainTable(eqx.Module):
    """A quasi-LQGP policy whose subdomains are solved beforehand."""

    policy: QuasiPolicy
    solutions: Solution

    def __call__(self, t: Scalar, x: State, regime: Regime) -> Float[Array, " n"]:
        label = self.policy._label(x)
        controls = jax.vmap(lambda solution: Feedback(solution)(t, x, regime))(self.solutions)
        return controls[label] * jnp.where(self.policy._has_row(label), 1, jnp.nan)


class PathChunk(eqx.Module):
    """The paths of one chunk, on the first axis of each array."""

    states: PathState
    saved: dict[str, Array]  # "x", "u" and "regime" at the times `ts`, if there are any
    solve_status: Int[Array, " paths"]  # of the last solve of a quasi-LQGP policy


class PathLoop(eqx.Module):
    """Runs a chunk of paths from t0 until each has reached tf, failed or run out of steps."""

    process: Process
    grid: TimeGrid
    policy: Feedback | SubdomainTable | QuasiPolicy
    bounds: tuple[Array, Array] | None
    max_steps: Int[Array, ""]
    save_count: int = eqx.field(static=True)  # the number of times in `ts`

    def __call__(
        self, x0: Float[Array, "paths m"], regime: Regime, keys: PRNGKeyArray
    ) -> PathChunk:
        states = jax.vmap(lambda x, key: begin(self.process, self.grid, x, regime, key))(x0, keys)
        shape = (len(x0), self.save_count)
        saved = {
            "x": jnp.zeros((*shape, x0.shape[1])),
            "u": jnp.zeros((*shape, self.process.n)),
            "regime": jnp.zeros(shape, int),
        }
        chunk = PathChunk(states, saved if self.save_count else {}, jnp.zeros(len(x0), jnp.int32))
        if isinstance(policy := self.policy, QuasiPolicy):
            return reversible_while_loop(
                lambda chunk: jnp.any(self._is_running(chunk.states)),
                lambda chunk: self._solve_and_advance(policy, chunk, keys),
                chunk,
            )
        return self._advance_while(chunk, keys, None, lambda _: policy, lambda _, path: True)

    def _is_running(self, path: PathState) -> Array:
        unfinished = path.interval < len(self.grid.slots)
        return unfinished & ~path.failed & (path.steps < self.max_steps)

    def _solve_and_advance(
        self, policy: QuasiPolicy, old: PathChunk, keys: PRNGKeyArray
    ) -> PathChunk:
        """Solve for every path at once, then advance each until it needs a new solve."""
        states = old.states
        times = jax.vmap(self.grid.time)(states.interval, states.fraction)
        # A finished path needs no solve, and its last state may not allow one. So it borrows the
        # state of a path that is still running.
        running = self._is_running(states)
        stand_in = jnp.where(running, jnp.arange(len(times)), jnp.argmax(running))
        solutions = jax.vmap(policy._solve)(states.x[stand_in], times[stand_in])
        status = jnp.where(running, solutions.status, old.solve_status)
        states = eqx.tree_at(
            lambda path: (path.reviewed, path.failed),
            states,
            (jnp.zeros_like(running), states.failed | (status != 0)),
        )

        def control_of(solved: PathSolve) -> Control:
            solution, _ = solved
            return Feedback(solution)

        def is_current(solved: PathSolve, path: PathState) -> Array:
            _, label = solved
            return ~path.reviewed & jnp.all(policy._label(stop_gradient(path.x)) == label)

        return self._advance_while(
            PathChunk(states, old.saved, status),
            keys,
            (solutions, jax.vmap(policy._label)(stop_gradient(states.x))),
            control_of,
            is_current,
        )

    def _advance_while(
        self,
        chunk: PathChunk,
        keys: PRNGKeyArray,
        solves: PathSolve,
        control_of: Callable[[PathSolve], Control],
        is_current: Callable[[PathSolve, PathState], Array | bool],
    ) -> PathChunk:
        """Advance each path for as long as its solve `is_current`. The others wait meanwhile."""

        def moving(solved: PathSolve, path: PathState) -> Array:
            return self._is_running(path) & is_current(solved, path)

        def step_one(
            solved: PathSolve, old: PathState, saved: dict[str, Array], key: PRNGKeyArray
        ) -> tuple[PathState, dict[str, Array]]:
            def control(t: Scalar, x: State, regime: Regime) -> Array:
                u = control_of(solved)(t, x, regime)
                return u if self.bounds is None else jnp.clip(u, *self.bounds)

            new, u = advance(self.process, self.grid, control, self.save_count > 0, old, key)
            new = select(moving(solved, old), new, old)
            # Save only at the end of an interval. A slot that is out of range is dropped.
            slot = jnp.where(
                new.interval > old.interval, self.grid.slots[old.interval], self.save_count
            )
            now = {"x": new.x, "u": u, "regime": new.regime}
            return new, {k: row.at[slot].set(now[k], mode="drop") for k, row in saved.items()}

        def step(old: PathChunk) -> PathChunk:
            states, saved = jax.vmap(step_one)(solves, old.states, old.saved, keys)
            return PathChunk(states, saved, old.solve_status)

        return reversible_while_loop(
            lambda old: jnp.any(jax.vmap(moving)(solves, old.states)), step, chunk
        )
