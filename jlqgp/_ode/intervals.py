"""Integrating from sample to sample, for an equation whose state jumps at each of them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jlqgp._backend.kernels import compile_as_kernel
from jlqgp._backend.loops import any_member
from jlqgp._common.arrays import Scalar, float_dtype
from jlqgp._common.checks import check_count
from jlqgp._common.status import Status
from jlqgp._common.tracing import concrete_or_none
from jlqgp._equations.centre import Centre
from jlqgp._equations.equation import Equation
from jlqgp._problem.samples import SampleTimes

from .breaks import split_at_breaks
from .diffeqsolve import Integration, SolverOptions, run_diffrax
from .driver import first_slots
from .trajectory import unpadded

Matrices = Float[Array, "*regimes z z"]
_MOST_BYTES = 2**31  # of the values at the samples


def sample_slots(t0: Scalar, tf: Scalar, hold: Scalar, entries: int, max_steps: int | None) -> int:
    """How many samples to make room for, if each stores this many numbers.

    The room grows by doubling, so that a new `hold` seldom recompiles.
    """
    if max_steps is not None:
        return check_count(max_steps, "max_steps")
    sample_bytes = entries * float_dtype().itemsize
    usual, known = first_slots(sample_bytes), concrete_or_none((tf - t0, hold))
    if known is None or not (needed := float(known[0]) / float(known[1])) > usual:
        return usual
    if needed * sample_bytes > _MOST_BYTES:
        raise ValueError(
            f"hold = {known[1]:g} gives {needed:.3g} samples, which are too many to store. "
            "Lengthen it, or leave it out: so short a hold is next to none."
        )
    return 2 ** math.ceil(math.log2(needed))


class IntervalSolver(eqx.Module):
    """Integrates the equation `build(tree, centre, P)` over one interval between samples."""

    tree: PyTree  # the coefficients, in local time
    centre: Centre | None
    samples: SampleTimes
    options: SolverOptions  # without its methods, which as leaves would keep a result from `jit`
    build: Callable[[PyTree, Centre | None, Matrices], Equation] = eqx.field(static=True)
    methods: PyTree = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    backward: bool = eqx.field(static=True)

    def __init__(
        self,
        build: Callable[[PyTree, Centre | None, Matrices], Equation],
        tree: PyTree,
        centre: Centre | None,
        samples: SampleTimes,
        options: SolverOptions,
        shape: tuple[int, ...],
        backward: bool,
    ) -> None:
        self.tree, self.samples = samples.with_breaks_inside(tree), samples
        self.options = dataclasses.replace(options, horizon=samples.span, solver=None, adjoint=None)
        self.build, self.methods = build, (options.solver, options.adjoint)
        self.shape, self.backward = shape, backward
        self.centre = centre

    def run(
        self, P: Matrices, number: Int[Array, ""], elapsed: Scalar | None = None
    ) -> Integration:
        """From P across the interval that this sample starts, or for the time `elapsed` of it."""
        start, end = self.samples.time(number), self.samples.time(number + 1)
        tree, axis = split_at_breaks(self.tree, start, end, backward=self.backward)
        options = dataclasses.replace(self.options, solver=self.methods[0], adjoint=self.methods[1])
        saved = (end - start if elapsed is None else elapsed)[None]
        run = compile_as_kernel(
            lambda: run_diffrax(self.build(tree, self.centre, P), axis, saved, options),
            reverse_mode=options.is_reverse_mode,
        )
        return dataclasses.replace(run, output=unpadded(jnp.asarray(run.output), self.shape)[0])

    def __call__(self, P: Matrices, number: Int[Array, ""], elapsed: Scalar) -> Matrices:
        """The matrices at a time between two samples, or NaN after a failure."""
        run = self.run(P, number, elapsed)
        return jnp.where(run.status == 0, jnp.asarray(run.output), jnp.nan)


class Crossed(NamedTuple):
    """One interval and its sample. For all of them, `kept` and `extra` have a row a slot."""

    run: Integration  # its output is what the next interval starts from
    kept: Matrices  # the matrices at the sample
    extra: Array | None = None


def through_samples(
    cross: Callable[[Matrices, Int[Array, ""]], Crossed],
    start: Matrices,
    samples: SampleTimes,
    slots: int,
    backward: bool,
) -> Crossed:
    """Apply `cross(P, number)` to each interval in turn, until one fails.

    The result has `slots + 1` rows. That of the number `samples.count` holds the matrices at tf.
    """
    cross = jax.jit(cross, inline=True)  # so that it is traced once, though called twice
    status = jnp.where(samples.count > slots, Status.MAX_STEPS.value, 0)
    status = jnp.where(samples.count > 0, status, Status.INVALID_INPUT.value).astype(jnp.int32)
    reached = samples.span - samples.instant if backward else samples.instant
    first = Integration(start, status, jax.lax.stop_gradient(reached), jnp.zeros((), int))
    extra = jax.eval_shape(cross, start, jnp.int32(0)).extra

    # Reverse mode keeps only the matrices at the samples, and integrates each interval again.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def advance(old: Integration, number: Array) -> tuple[Integration, PyTree]:
        is_due, P = (number < samples.count) & (old.status == 0), jnp.asarray(old.output)
        idle = Crossed(old, P, None if extra is None else jnp.zeros(extra.shape, extra.dtype))

        def crossed() -> Crossed:
            new = cross(P, jnp.where(is_due, number, 0))
            new = eqx.tree_at(lambda c: c.run.steps, new, old.steps + new.run.steps)
            # Under `vmap` this runs for all members if it is due for any.
            return jax.tree.map(lambda a, b: jnp.where(is_due, a, b), new, idle)

        new = jax.lax.cond(any_member(is_due), crossed, lambda: idle)
        return new.run, new[1:]

    numbers = np.arange(slots + 1, dtype=np.int32)
    run, (kept, extras) = jax.lax.scan(advance, first, numbers, reverse=backward)
    return Crossed(run, kept, extras)
