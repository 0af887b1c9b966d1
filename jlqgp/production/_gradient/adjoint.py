"""The derivative of the paths themselves, in reverse mode through the event loop."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp.production._simulator.loop import LoopState
from jlqgp.production._simulator.totals import Totals

from .boundary import Near, is_plan, pull
from .chunked_mean import ChunkedMean, Chunks, PathNumbers
from .fields import moved_by_rates
from .tape import Passes, Tape, there_and_back

State = tuple[LoopState, Near | None]


class _Adjoint(eqx.Module):
    value: Float[Array, ""]
    gradient: ChunkedMean
    state: LoopState
    plan: Float[Array, " P"] | None  # the plan near a jump that each path answers for
    pull: Float[Array, " P"] | None


def value_and_gradient(
    moving: ChunkedMean, fixed: ChunkedMean
) -> tuple[Float[Array, ""], ChunkedMean]:
    """The mean score, and its gradient for the arrays in `moving`.

    The gradient is finished chunk by chunk, so memory does not grow with the paths.
    """
    job = eqx.combine(moving, fixed)
    loop, jumps = job.loop, job.loop.controller.jumps

    @jax.jit
    def begin(path: PathNumbers) -> State:
        return loop.begin(path), Near.none_yet(job, path) if jumps else None

    shape = jax.eval_shape(begin, jnp.zeros(job.width, jnp.uint32))
    moved = moved_by_rates(loop, shape[0], job.objective.figure)

    def derive(function: Any, now: LoopState) -> tuple[Any, Any]:
        """`function(job, now)` with its pullback to the moving parts of both."""
        part, rest = eqx.partition(now, moved)
        return jax.vjp(
            lambda m, p: function(eqx.combine(m, fixed), eqx.combine(p, rest)), moving, part
        )

    def chunk(carry: Any, path: PathNumbers) -> tuple[Any, None]:
        def advance(state: State) -> State:
            now, near = state
            after, step = loop.step(now, path)
            return after, near and near.consider(now.pace.steps, step.margin())

        def finish(state: State) -> _Adjoint:
            end, near = state
            score, back = derive(ChunkedMean.score, end)
            gradient, on_state = back(job.share(path))
            plan, on_margin = (near.plan, pull(job, path, near, score)) if near else (None, None)
            return _Adjoint(job.share(path) @ score, gradient, on_state, plan, on_margin)

        def retreat(now: LoopState, later: _Adjoint) -> _Adjoint:
            def step(job: ChunkedMean, now: LoopState) -> tuple[LoopState, Array | None]:
                after, step = job.loop.step(now, path)
                return eqx.filter(after, moved), step.decision.margin

            on_margin = None
            if later.plan is not None and later.pull is not None:
                chosen = is_plan(later.plan, now.pace.steps, loop.line.stages)
                on_margin = jnp.where(chosen, later.pull, 0)
            # The totals only add up, so their values play no part in a derivative.
            now = dataclasses.replace(now, totals=Totals.zero(path.shape))
            gradient, state = derive(step, now)[1]((later.state, on_margin))
            gradient = jax.tree.map(jnp.add, later.gradient, gradient)
            return dataclasses.replace(later, gradient=gradient, state=state)

        total, tape = carry
        passes = Passes(lambda state: loop.running(state[0]), advance, _taped, finish, retreat)
        start, tape = there_and_back(passes, begin(path), tape)
        return (jax.tree.map(jnp.add, total, (start.value, start.gradient)), tape), None

    def total(chunks: Chunks) -> tuple[Float[Array, ""], ChunkedMean]:
        zero = jnp.zeros(()), jax.tree.map(jnp.zeros_like, moving)
        tape = Tape.for_loop(shape, _taped(shape), job.steps)
        return jax.lax.scan(chunk, (zero, tape), chunks)[0][0]

    return job.sum_over_devices(total)


def _taped(state: State) -> LoopState:
    return dataclasses.replace(state[0], totals=None)
