"""Loops of unknown length for reverse mode, with their states on a tape and their results off it.

Equinox's checkpointed loop does the same job. This one holds two copies of the body where that has
three, and each of its passes can be a kernel. docs/optimisations.md gives the gain.

Several runs of one loop take turns, and write to the same tape in place. A `scan` over runs with a
tape each would copy every tape twice, which costs a third as much as the run, even an idle one.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jlqgp._common.arrays import entry, is_none

from .capture import Captured, closure_converted
from .kernels import compile_as_kernel
from .loops import any_member, scan_unless_one
from .packing import pack, unpack

Record = tuple[Int[Array, ""], Array]  # a row of the results, and what to add to it

RECENT = 32  # the rounds after a checkpoint that are kept while they are computed again


class TapedState(NamedTuple):
    carry: PyTree  # all that the body reads
    totals: PyTree  # floats that every round adds to
    results: Float[Array, "rows ..."] | None  # of which every round adds to one row
    notes: PyTree  # which have no derivative


class Round(NamedTuple):
    """What the body returns."""

    carry: PyTree
    added: PyTree  # to the totals
    record: Record | None
    seen: PyTree  # whatever the notes need


class Lookup(NamedTuple):
    """Large tables of which a round reads a few rows.

    If the body read them itself, each round of reverse mode would add up a whole table of zeros.
    """

    tables: PyTree  # whose arrays have a first axis for the row
    rows: Callable[[PyTree], list[Int[Array, ""]]]  # that the round from a given carry needs


def taped_loop(
    condition: Callable[[PyTree], Bool[Array, ""]],
    body: Callable[[PyTree, PyTree, list[PyTree]], Round],
    observe: Callable[[PyTree, PyTree], PyTree],
    starts: TapedState,
    runs: PyTree,
    lookup: Lookup,
    checkpoints: int,
) -> TapedState:
    """For each run, repeat `body` while `condition` holds of the carry. Call it under `jit`.

    `starts`, `runs` and the result have a first axis for the run. The body takes its run's part of
    `runs`, which has no derivative, the carry and the rows that were looked up. `observe` takes the
    notes and what the body has seen. Once the condition is false they must change nothing: under
    `vmap`, all members run as long as any does. Reverse mode stores an odd number of `checkpoints`
    for each run, and there is no forward mode except on top of it.
    """
    (carry, _, _, notes), run, row = _without_axis((starts, runs, lookup.tables))
    # A custom derivative sees only its arguments, so what the functions close over must become one.
    locate = closure_converted(lookup.rows, carry)
    converted = closure_converted(body, run, carry, [row] * len(_result_of(locate)))
    observe = closure_converted(observe, notes, _result_of(converted).seen)
    fixed = closure_converted(condition, carry), locate, observe, starts.notes, runs
    inputs = converted, lookup.tables, *starts[:3]
    ends = TapedState(*_loop(inputs, jax.lax.stop_gradient(fixed), checkpoints))
    return ends._replace(notes=jax.lax.stop_gradient(ends.notes))


def _without_axis(tree: PyTree) -> PyTree:
    """The shapes of a tree's arrays without their first axis."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), tree)


def _result_of(function: Captured) -> PyTree:
    """The shapes of a function's result, without tracing it again."""
    types: list[PyTree] = [x.aval for x in function.program.jaxpr.outvars]
    return function.program.result.unflatten(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types)


def _as_kernel(loop: Callable[[], PyTree]) -> PyTree:
    # Kernels between a large simulation's products would compile a fifth slower, and run no faster.
    return compile_as_kernel(loop, reverse_mode=False, between_products=False)


def _run(inputs: PyTree, fixed: PyTree, checkpoints: int | None) -> tuple[PyTree, PyTree]:
    """The forward pass. With `checkpoints`, it also gives each run's rounds, and the tape."""
    body, tables, *starts = inputs
    condition, locate, observe, notes, runs = fixed
    numbers = _number_runs(starts)

    def once(number: Array, run: PyTree, old: PyTree) -> PyTree:
        (carry, totals, results, notes), i, tape = old
        new, added, record, seen = body(run, carry, [_loaded(tables, row) for row in locate(carry)])
        results = results if record is None else _added(results, *record)
        if checkpoints:
            slot = _slot(number, i, _stride(i, checkpoints), checkpoints)
            tape = _stored(tape, slot, pack(carry))
            i += 1
        return (new, jax.tree.map(jnp.add, totals, added), results, observe(notes, seen)), i, tape

    def run_one(tape: PyTree, given: PyTree) -> tuple[PyTree, PyTree]:
        number, run, start = given
        end, rounds, tape = jax.lax.while_loop(
            lambda now: any_member(condition(now[0][0])),
            functools.partial(once, number, run),
            (start, jnp.int32(0), tape),
        )
        return tape, (end, rounds)

    def blank(x: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros((RECENT + len(numbers) * (checkpoints or 0), *x.shape), x.dtype)

    def loop() -> PyTree:
        tape = checkpoints and jax.tree.map(blank, jax.eval_shape(pack, _without_axis(starts[0])))
        tape, (ends, rounds) = scan_unless_one(run_one, tape, (numbers, runs, (*starts, notes)))
        return ends, (rounds, tape)

    return _as_kernel(loop)


def _number_runs(starts: PyTree) -> Int[np.ndarray, " runs"]:
    return np.arange(len(jax.tree.leaves(starts)[0]), dtype=np.int32)


@eqx.filter_custom_vjp
def _loop(inputs: PyTree, fixed: PyTree, checkpoints: int) -> PyTree:
    return _run(inputs, fixed, None)[0]


def _stride(i: Array, checkpoints: int) -> Array:
    """The least power of two at which the checkpoints up to round i fit the tape.

    Round i is stored in slot `i % checkpoints`, if it is a multiple of the stride. That number is
    odd, so a new checkpoint always lands on one that the longer stride no longer needs.
    """
    return jnp.int32(1) << (32 - jax.lax.clz(jax.lax.div(i, jnp.int32(checkpoints))))


def _slot(run: Array, i: Array, stride: Array, checkpoints: int) -> Array:
    """Where a run's round i is stored. Rounds between checkpoints share a ring before them."""
    among_checkpoints = RECENT + run * checkpoints + jax.lax.rem(i, jnp.int32(checkpoints))
    return jnp.where(i & (stride - 1) == 0, among_checkpoints, i & (RECENT - 1))


def _stored(tape: PyTree, slot: Array, carry: PyTree) -> PyTree:
    def store(rows: Array, x: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(rows, x, slot, 0, allow_negative_indices=False)

    return jax.tree.map(store, tape, carry)


def _loaded(tape: PyTree, slot: Array) -> PyTree:
    return jax.tree.map(lambda rows: entry(rows, slot), tape)


def _added(tables: PyTree, row: Array, terms: PyTree) -> PyTree:
    def add(table: Array, term: Array) -> Array:
        return table.at[row].add(term, mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(add, tables, terms)


@_loop.def_fwd
def _forward(_: PyTree, inputs: PyTree, fixed: PyTree, checkpoints: int) -> PyTree:
    return _run(inputs, fixed, checkpoints)


class _Rewind(NamedTuple):
    """The backward pass. It runs forward from a checkpoint until it is at the round to undo."""

    here: Array  # the round to compute next
    target: Array  # the round to undo next
    oldest: Array  # the earliest round from which the tape has all up to the target
    carry: PyTree  # of the round `here`
    tape: PyTree
    cotangents: tuple[PyTree, PyTree, PyTree]  # of the body's own arrays, the tables and the carry


class _Rewinder(NamedTuple):
    """What stays the same during the backward pass of one run."""

    moving: tuple[Captured, PyTree]  # the body's arrays and the tables that have a derivative
    still: tuple[Captured, PyTree]  # and the others
    locate: Captured
    checkpoints: int
    carry_shapes: PyTree
    number: Array  # of the run
    run: PyTree
    rounds: Array
    of_totals: PyTree
    of_results: Array | None

    def rewind(self, tape: PyTree, cotangents: PyTree) -> _Rewind:
        """Undo all rounds."""
        stride = _stride(jnp.maximum(self.rounds - 1, 0), self.checkpoints)

        def seek(here: Array, target: Array, oldest: Array, tape: PyTree, of: PyTree) -> _Rewind:
            checkpoint = jnp.maximum(target, 0) & ~(stride - 1)
            here, oldest = (jnp.where(target < oldest, checkpoint, x) for x in (here, oldest))
            packed = _loaded(tape, _slot(self.number, here, stride, self.checkpoints))
            return _Rewind(here, target, oldest, unpack(packed, self.carry_shapes), tape, of)

        def once(old: _Rewind) -> _Rewind:
            is_due = old.here == old.target
            new, cotangents = self._pull_back(old.carry, old.cotangents, is_due)
            # What comes after the target is needed no more, and may be overwritten.
            tape = _stored(old.tape, (old.here + 1) & (RECENT - 1), pack(new))
            oldest = jnp.maximum(old.oldest, old.here + 2 - RECENT)
            here = jnp.where(is_due, old.target - 1, old.here + 1)
            target = jnp.where(is_due, old.target - 1, old.target)
            return seek(here, target, oldest, tape, cotangents)

        first = seek(self.rounds, self.rounds - 1, self.rounds, tape, cotangents)
        return jax.lax.while_loop(lambda now: now.target >= 0, once, first)

    def _pull_back(self, carry: PyTree, cotangents: PyTree, is_due: Array) -> tuple[PyTree, PyTree]:
        """The carry after one round, and the cotangents from before it if it `is_due`."""
        of_body, of_tables, of_carry = cotangents
        of_totals, of_results = self.of_totals, self.of_results
        floats, rest = eqx.partition(carry, eqx.is_inexact_array)
        rows = self.locate(carry)

        def differentiable(moving: Captured, looked_up: list[PyTree], floats: PyTree) -> PyTree:
            whole = eqx.combine(looked_up, [_loaded(self.still[1], row) for row in rows])
            body = eqx.combine(moving, self.still[0])
            new, added, record, _ = body(self.run, eqx.combine(floats, rest), whole)
            row, recorded = (None, None) if of_results is None else record
            added = jax.tree.map(
                lambda c, x: None if c is None else x, of_totals, added, is_leaf=is_none
            )
            return (eqx.filter(new, eqx.is_inexact_array), added, recorded), (new, row)

        looked_up = [_loaded(self.moving[1], row) for row in rows]
        _, pull_back, (new, row) = jax.vjp(
            differentiable, self.moving[0], looked_up, floats, has_aux=True
        )
        # On the way to the target the cotangents are zeros. That compiles sooner than a branch.
        given = of_carry, of_totals, None if of_results is None else _loaded(of_results, row)
        to_body, to_rows, earlier = pull_back(
            jax.tree.map(lambda x: jnp.where(is_due, x, 0), given)
        )
        for row, terms in zip(rows, to_rows, strict=True):
            of_tables = _added(of_tables, row, terms)
        of_carry = jax.tree.map(lambda a, b: jnp.where(is_due, a, b), earlier, of_carry)
        return new, (jax.tree.map(jnp.add, of_body, to_body), of_tables, of_carry)


@_loop.def_bwd
def _backward(
    residuals: PyTree,
    cotangents: PyTree,
    perturbed: PyTree,
    inputs: PyTree,
    fixed: PyTree,
    checkpoints: int,
) -> PyTree:
    rounds, tape = residuals
    of_carry, of_totals, of_results, _ = cotangents
    moving, still = eqx.partition(inputs[:2], perturbed[:2])
    starts, locate, runs = inputs[2], fixed[1], fixed[4]

    def rewind_one(old: PyTree, given: PyTree) -> tuple[PyTree, PyTree]:
        *run, of_carry = given
        tape, shared = old
        rewinder = _Rewinder(moving, still, locate, checkpoints, _without_axis(starts), *run)
        end = rewinder.rewind(tape, (*shared, of_carry))
        return (end.tape, end.cotangents[:2]), end.cotangents[2]

    def loop() -> PyTree:
        floats = eqx.filter(starts, eqx.is_inexact_array)
        zeros, blank = jax.tree.map(jnp.zeros_like, (moving, floats))
        of_ends = of_totals, of_results, eqx.combine(of_carry, blank)
        given = _number_runs(starts), runs, rounds, *of_ends
        (_, shared), of_starts = scan_unless_one(rewind_one, (tape, zeros), given)
        return *shared, of_starts

    return *_as_kernel(loop), of_totals, of_results
