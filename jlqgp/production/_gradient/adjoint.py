"""The pathwise derivative, by reverse mode through the event loop.

The boundary term joins the same backward pass, as a cotangent on the margin of one decision a path.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp.production._model.array_ops import exact_matmul
from jlqgp.production._simulator.loop import LoopState
from jlqgp.production._simulator.totals import Totals

from .boundary import BoundarySample, is_sampled, margin_cotangent
from .chunked_mean import ChunkedMean, Chunks, PathNumbers
from .fields import moved_by_rates
from .tape import LoopFunctions, Tape, reverse_through_loop

# What the forward pass carries. The sample is None for a policy with no discontinuity.
State = tuple[LoopState, BoundarySample | None]
Sums = tuple[Float[Array, ""], ChunkedMean]  # the mean score and its gradient
Output = TypeVar("Output")
Pullback = Callable[[Output], tuple[ChunkedMean, LoopState]]


class _Adjoint(eqx.Module):
    """What the backward pass carries from one step to the step before it."""

    value: Float[Array, ""]  # the chunk's part of the mean
    gradient: ChunkedMean  # summed over the steps reversed so far
    state: LoopState  # the cotangent of the loop's state
    decision: Float[Array, " P"] | None  # the sampled decision, coded as in `BoundarySample`
    margin_cotangent: Float[Array, " P"] | None  # the cotangent of that decision's margin


def value_and_gradient(
    moving: ChunkedMean, fixed: ChunkedMean
) -> tuple[Float[Array, ""], ChunkedMean]:
    """The mean score, and its gradient with respect to the arrays in `moving`.

    `moving` and `fixed` are the two halves of one `equinox.partition`. The gradient is finished
    chunk by chunk, so memory does not grow with the number of paths.
    """
    mean = eqx.combine(moving, fixed)
    loop, jumps = mean.loop, mean.loop.controller.jumps

    @jax.jit
    def begin(path: PathNumbers) -> State:
        return loop.begin(path), BoundarySample.empty(mean, path) if jumps else None

    shape = jax.eval_shape(begin, jnp.zeros(mean.width, jnp.uint32))
    moved = moved_by_rates(loop, shape[0], mean.objective.metric)

    def with_pullback(
        function: Callable[[ChunkedMean, LoopState], Output], now: LoopState
    ) -> tuple[Output, Pullback[Output]]:
        """`function(mean, now)`, and its pullback to the differentiated parts of both."""
        part, rest = eqx.partition(now, moved)
        return jax.vjp(
            lambda m, p: function(eqx.combine(m, fixed), eqx.combine(p, rest)), moving, part
        )

    def add_chunk(carry: tuple[Sums, Tape], path: PathNumbers) -> tuple[tuple[Sums, Tape], None]:
        def advance(state: State) -> State:
            now, sample = state
            after, step = loop.step(now, path)
            return after, sample and sample.consider(now.watch.steps, step.margin())

        def finish(state: State) -> _Adjoint:
            end, sample = state
            score, pullback = with_pullback(ChunkedMean.score, end)
            gradient, on_state = pullback(mean.share(path))
            decision, on_margin = (
                (sample.decision, margin_cotangent(mean, path, sample, score))
                if sample
                else (None, None)
            )
            value = exact_matmul(mean.share(path), score)
            return _Adjoint(value, gradient, on_state, decision, on_margin)

        def step_back(now: LoopState, later: _Adjoint) -> _Adjoint:
            def step(mean: ChunkedMean, now: LoopState) -> tuple[LoopState, Array | None]:
                after, step = mean.loop.step(now, path)
                return eqx.filter(after, moved), step.decision.margin

            on_margin = None
            if later.decision is not None and later.margin_cotangent is not None:
                chosen = is_sampled(later.decision, now.watch.steps, loop.line.stages)
                on_margin = jnp.where(chosen, later.margin_cotangent, 0)
            # The totals only add up, so their values play no part in a derivative.
            now = dataclasses.replace(now, totals=Totals.zero(loop.line.plant, path.shape))
            _, pullback = with_pullback(step, now)
            gradient, state = pullback((later.state, on_margin))
            gradient = jax.tree.map(jnp.add, later.gradient, gradient)
            return dataclasses.replace(later, gradient=gradient, state=state)

        total, tape = carry
        functions = LoopFunctions(
            lambda state: loop.running(state[0]), advance, _taped, finish, step_back
        )
        start, tape = reverse_through_loop(functions, begin(path), tape)
        return (jax.tree.map(jnp.add, total, (start.value, start.gradient)), tape), None

    def sum_chunks(chunks: Chunks) -> Sums:
        zero = jnp.zeros(()), jax.tree.map(jnp.zeros_like, moving)
        tape = Tape.for_loop(shape, _taped(shape), mean.steps)
        (sums, _), _ = jax.lax.scan(add_chunk, (zero, tape), chunks)
        return sums

    return mean.sum_over_devices(sum_chunks)


def _taped(state: State) -> LoopState:
    """The part of the state that is needed to reverse a step."""
    return dataclasses.replace(state[0], totals=None)
