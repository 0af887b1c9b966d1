"""Many paths in step with each other, under a policy that may have to be solved again.

The loops are outside and `vmap` is inside, so that the gradient of what the paths share is
summed as it goes, and not kept path by path.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jlqgp._problem.coefficients import Scalar
from jlqgp._solvers.feedback import Feedback
from jlqgp._solvers.quasi import QuasiPolicy
from jlqgp._solvers.solution import Solution

from .process import Process, Regime, State
from .step import Control, Course, Walker, advance, begin, select


class Lookup(eqx.Module):
    """A quasi-LQGP policy whose subdomains are solved beforehand."""

    policy: QuasiPolicy
    solutions: Solution

    def __call__(self, t: Scalar, x: State, regime: Regime) -> Float[Array, " n"]:
        label = self.policy._label(x)
        controls = jax.vmap(lambda solution: Feedback(solution, False)(t, x, regime))(
            self.solutions
        )
        return controls[label] * jnp.where(self.policy._has(label), 1, jnp.nan)


class Ensemble(eqx.Module):
    walkers: Walker
    saved: dict[str, Array]
    solve_status: Int[Array, " paths"]  # of the last solve of a quasi-LQGP policy


class Runner(eqx.Module):
    process: Process
    course: Course
    policy: Feedback | Lookup | QuasiPolicy
    bounds: tuple[Array, Array] | None
    max_steps: Int[Array, ""]
    times: int = eqx.field(static=True)

    def __call__(self, x0: Float[Array, "paths m"], regime: Regime, keys: PRNGKeyArray) -> Ensemble:
        walkers = jax.vmap(lambda x, key: begin(self.process, self.course, x, regime, key))(
            x0, keys
        )
        shape = (len(x0), self.times)
        saved = {
            "x": jnp.zeros((*shape, x0.shape[1])),
            "u": jnp.zeros((*shape, self.process.n)),
            "regime": jnp.zeros(shape, int),
        }
        ensemble = Ensemble(walkers, saved if self.times else {}, jnp.zeros(len(x0), jnp.int32))
        if isinstance(policy := self.policy, QuasiPolicy):
            return _loop(
                lambda ensemble: jnp.any(self._under_way(ensemble.walkers)),
                lambda ensemble: self._solve_and_walk(policy, ensemble, keys),
                ensemble,
            )
        return self._walk(ensemble, keys, None, lambda _: policy, lambda _, walker: True)

    def _under_way(self, walker: Walker) -> Array:
        unfinished = walker.leg < len(self.course.slots)
        return unfinished & ~walker.failed & (walker.steps < self.max_steps)

    def _solve_and_walk(self, policy: QuasiPolicy, old: Ensemble, keys: PRNGKeyArray) -> Ensemble:
        """Solve for every path at once; then each walks on, and waits when its solve is stale."""
        walkers = old.walkers
        times = jax.vmap(self.course.time)(walkers.leg, walkers.share)
        # A finished path needs no solve, and its last state may not allow one.
        under_way = self._under_way(walkers)
        stand_in = jnp.where(under_way, jnp.arange(len(times)), jnp.argmax(under_way))
        solutions = jax.vmap(policy._solve)(walkers.x[stand_in], times[stand_in])
        status = jnp.where(under_way, solutions.status, old.solve_status)
        walkers = eqx.tree_at(
            lambda w: (w.reviewed, w.failed),
            walkers,
            (jnp.zeros_like(under_way), walkers.failed | (status != 0)),
        )
        return self._walk(
            Ensemble(walkers, old.saved, status),
            keys,
            (solutions, jax.vmap(policy._label)(stop_gradient(walkers.x))),
            lambda plan: Feedback(plan[0], False),
            lambda plan, w: ~w.reviewed & jnp.all(policy._label(stop_gradient(w.x)) == plan[1]),
        )

    def _walk(
        self,
        ensemble: Ensemble,
        keys: PRNGKeyArray,
        plans: Any,
        control_of: Callable[[Any], Control],
        holds: Callable[[Any, Walker], Any],
    ) -> Ensemble:
        """Advance each path for as long as its plan holds."""

        def moving(plan: Any, walker: Walker) -> Array:
            return self._under_way(walker) & holds(plan, walker)

        def one(plan: Any, old: Walker, saved: dict[str, Array], key: PRNGKeyArray) -> Any:
            def control(t: Scalar, x: State, regime: Regime) -> Array:
                u = control_of(plan)(t, x, regime)
                return u if self.bounds is None else jnp.clip(u, *self.bounds)

            new, u = advance(self.process, self.course, control, self.times > 0, old, key)
            new = select(moving(plan, old), new, old)
            slot = jnp.where(new.leg > old.leg, self.course.slots[old.leg], self.times)
            now = {"x": new.x, "u": u, "regime": new.regime}
            return new, {k: row.at[slot].set(now[k], mode="drop") for k, row in saved.items()}

        def step(old: Ensemble) -> Ensemble:
            walkers, saved = jax.vmap(one)(plans, old.walkers, old.saved, keys)
            return Ensemble(walkers, saved, old.solve_status)

        return _loop(lambda old: jnp.any(jax.vmap(moving)(plans, old.walkers)), step, ensemble)


def _loop(condition: Callable[[Any], Any], body: Callable[[Any], Any], start: Ensemble) -> Ensemble:
    """A while loop that reverse mode can pass through in bounded memory."""
    return eqxi.while_loop(condition, body, start, kind="checkpointed", checkpoints=64)
