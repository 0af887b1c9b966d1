"""Many paths in step with each other, under a policy that may have to be solved again.

The loops are outside and `vmap` is inside, so that the gradient of what the paths share is
summed as it goes, and not kept path by path.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jlqgp._backend.loops import reversible_while_loop
from jlqgp._common.arrays import Scalar
from jlqgp._solvers.feedback import Feedback
from jlqgp._solvers.quasi import QuasiPolicy
from jlqgp._solvers.solution import Solution

from .process import Process, Regime, State
from .step import Control, PathState, TimeGrid, advance, begin, select


class SubdomainTable(eqx.Module):
    """A quasi-LQGP policy whose subdomains are solved beforehand."""

    policy: QuasiPolicy
    solutions: Solution

    def __call__(self, t: Scalar, x: State, regime: Regime) -> Float[Array, " n"]:
        label = self.policy._label(x)
        controls = jax.vmap(lambda solution: Feedback(solution, False)(t, x, regime))(
            self.solutions
        )
        return controls[label] * jnp.where(self.policy._has(label), 1, jnp.nan)


class PathChunk(eqx.Module):
    states: PathState
    saved: dict[str, Array]
    solve_status: Int[Array, " paths"]  # of the last solve of a quasi-LQGP policy


class PathLoop(eqx.Module):
    process: Process
    grid: TimeGrid
    policy: Feedback | SubdomainTable | QuasiPolicy
    bounds: tuple[Array, Array] | None
    max_steps: Int[Array, ""]
    times: int = eqx.field(static=True)

    def __call__(
        self, x0: Float[Array, "paths m"], regime: Regime, keys: PRNGKeyArray
    ) -> PathChunk:
        states = jax.vmap(lambda x, key: begin(self.process, self.grid, x, regime, key))(x0, keys)
        shape = (len(x0), self.times)
        saved = {
            "x": jnp.zeros((*shape, x0.shape[1])),
            "u": jnp.zeros((*shape, self.process.n)),
            "regime": jnp.zeros(shape, int),
        }
        chunk_state = PathChunk(states, saved if self.times else {}, jnp.zeros(len(x0), jnp.int32))
        if isinstance(policy := self.policy, QuasiPolicy):
            return reversible_while_loop(
                lambda chunk_state: jnp.any(self._under_way(chunk_state.states)),
                lambda chunk_state: self._solve_and_walk(policy, chunk_state, keys),
                chunk_state,
            )
        return self._walk(chunk_state, keys, None, lambda _: policy, lambda _, path: True)

    def _under_way(self, path: PathState) -> Array:
        unfinished = path.leg < len(self.grid.slots)
        return unfinished & ~path.failed & (path.steps < self.max_steps)

    def _solve_and_walk(self, policy: QuasiPolicy, old: PathChunk, keys: PRNGKeyArray) -> PathChunk:
        """Solve for every path at once; then each walks on, and waits when its solve is stale."""
        states = old.states
        times = jax.vmap(self.grid.time)(states.leg, states.share)
        # A finished path needs no solve, and its last state may not allow one.
        under_way = self._under_way(states)
        stand_in = jnp.where(under_way, jnp.arange(len(times)), jnp.argmax(under_way))
        solutions = jax.vmap(policy._solve)(states.x[stand_in], times[stand_in])
        status = jnp.where(under_way, solutions.status, old.solve_status)
        states = eqx.tree_at(
            lambda w: (w.reviewed, w.failed),
            states,
            (jnp.zeros_like(under_way), states.failed | (status != 0)),
        )
        return self._walk(
            PathChunk(states, old.saved, status),
            keys,
            (solutions, jax.vmap(policy._label)(stop_gradient(states.x))),
            lambda plan: Feedback(plan[0], False),
            lambda plan, w: ~w.reviewed & jnp.all(policy._label(stop_gradient(w.x)) == plan[1]),
        )

    def _walk(
        self,
        chunk_state: PathChunk,
        keys: PRNGKeyArray,
        plans: Any,
        control_of: Callable[[Any], Control],
        holds: Callable[[Any, PathState], Any],
    ) -> PathChunk:
        """Advance each path for as long as its plan holds."""

        def moving(plan: Any, path: PathState) -> Array:
            return self._under_way(path) & holds(plan, path)

        def one(plan: Any, old: PathState, saved: dict[str, Array], key: PRNGKeyArray) -> Any:
            def control(t: Scalar, x: State, regime: Regime) -> Array:
                u = control_of(plan)(t, x, regime)
                return u if self.bounds is None else jnp.clip(u, *self.bounds)

            new, u = advance(self.process, self.grid, control, self.times > 0, old, key)
            new = select(moving(plan, old), new, old)
            slot = jnp.where(new.leg > old.leg, self.grid.slots[old.leg], self.times)
            now = {"x": new.x, "u": u, "regime": new.regime}
            return new, {k: row.at[slot].set(now[k], mode="drop") for k, row in saved.items()}

        def step(old: PathChunk) -> PathChunk:
            states, saved = jax.vmap(one)(plans, old.states, old.saved, keys)
            return PathChunk(states, saved, old.solve_status)

        return reversible_while_loop(
            lambda old: jnp.any(jax.vmap(moving)(plans, old.states)), step, chunk_state
        )
