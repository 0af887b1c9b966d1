"""A loop of unknown length for reverse mode, with its states on a tape and its results off it.

Equinox's checkpointed loop does the same job. This one holds two copies of the body where that has
three, and each of its passes can be a kernel. docs/optimisations.md gives the gain.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jlqgp._common.arrays import entry, is_none

from .capture import Captured, closure_converted
from .kernels import compile_as_kernel
from .loops import any_member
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
    body: Callable[[PyTree, list[PyTree]], Round],
    observe: Callable[[PyTree, PyTree], PyTree],
    start: TapedState,
    lookup: Lookup,
    checkpoints: int,
) -> TapedState:
    """Repeat `body` while `condition` holds of the carry. Call it under `jit`.

    The body takes the carry and the rows that were looked up, and `observe` takes the notes and
    what the body has seen. Once the condition is false they must change nothing: under `vmap`, all
    members run as long as any does. Reverse mode stores an odd number of `checkpoints`, and there
    is no forward mode except on top of it.
    """
    carry, totals, results, notes = start
    # A custom derivative sees only its arguments, so what the functions close over must become one.
    locate = closure_converted(lookup.rows, carry)
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), lookup.tables)
    converted = closure_converted(body, carry, [row] * len(_result_of(locate)))
    observe = closure_converted(observe, notes, _result_of(converted).seen)
    fixed = jax.lax.stop_gradient((closure_converted(condition, carry), locate, observe, notes))
    carry, totals, results, notes = _loop(
        (converted, lookup.tables, carry, totals, results), fixed, checkpoints
    )
    return TapedState(carry, totals, results, jax.lax.stop_gradient(notes))


def _result_of(function: Captured) -> PyTree:
    """The shapes of a function's result, without tracing it again."""
    types: list[PyTree] = [x.aval for x in function.program.jaxpr.outvars]
    return function.program.result.unflatten(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types)


def _as_kernel(loop: Callable[[], PyTree]) -> PyTree:
    # Kernels between a large simulation's products would compile a fifth slower, and run no faster.
    return compile_as_kernel(loop, reverse_mode=False, between_products=False)


def _run(inputs: PyTree, fixed: PyTree, checkpoints: int | None) -> tuple[PyTree, PyTree]:
    """The forward pass. With `checkpoints`, it also gives the number of rounds and the tape."""
    (body, tables, *start), (condition, locate, observe, notes) = inputs, fixed

    def once(old: PyTree) -> PyTree:
        (carry, totals, results, notes), (i, tape) = old
        new, added, record, seen = body(carry, [_loaded(tables, row) for row in locate(carry)])
        results = results if record is None else _added(results, *record)
        if checkpoints:
            tape = _stored(tape, _slot(i, _stride(i, checkpoints), checkpoints), pack(carry))
            i += 1
        return (new, jax.tree.map(jnp.add, totals, added), results, observe(notes, seen)), (i, tape)

    def blank(x: Array) -> Array:
        return jnp.zeros(((checkpoints or 0) + RECENT, *jnp.shape(x)), jnp.result_type(x))

    def loop() -> PyTree:
        tape = checkpoints and jax.tree.map(blank, pack(start[0]))
        first = (*start, notes), (jnp.int32(0), tape)
        return jax.lax.while_loop(lambda now: any_member(condition(now[0][0])), once, first)

    return _as_kernel(loop)


@eqx.filter_custom_vjp
def _loop(inputs: PyTree, fixed: PyTree, checkpoints: int) -> PyTree:
    return _run(inputs, fixed, None)[0]


def _stride(i: Array, checkpoints: int) -> Array:
    """The least power of two at which the checkpoints up to round i fit the tape.

    Round i is stored in slot `i % checkpoints`, if it is a multiple of the stride. That number is
    odd, so a new checkpoint always lands on one that the longer stride no longer needs.
    """
    return jnp.int32(1) << (32 - jax.lax.clz(jax.lax.div(i, jnp.int32(checkpoints))))


def _slot(i: Array, stride: Array, checkpoints: int) -> Array:
    """Where round i is stored. The rounds between checkpoints share a ring at the tape's end."""
    among_checkpoints = jax.lax.rem(i, jnp.int32(checkpoints))
    return jnp.where(i & (stride - 1) == 0, among_checkpoints, checkpoints + (i & (RECENT - 1)))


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


@_loop.def_bwd
def _backward(
    residuals: PyTree,
    cotangents: PyTree,
    perturbed: PyTree,
    inputs: PyTree,
    fixed: PyTree,
    checkpoints: int,
) -> PyTree:
    (rounds, tape), (of_carry, of_totals, of_results, _), locate = residuals, cotangents, fixed[1]
    (moving, tables), still = eqx.partition(inputs[:2], perturbed[:2])
    stride = _stride(jnp.maximum(rounds - 1, 0), checkpoints)

    def at(here: Array, target: Array, oldest: Array, tape: PyTree, cotangents: PyTree) -> _Rewind:
        checkpoint = jnp.maximum(target, 0) & ~(stride - 1)
        here, oldest = (jnp.where(target < oldest, checkpoint, x) for x in (here, oldest))
        carry = unpack(_loaded(tape, _slot(here, stride, checkpoints)), like=inputs[2])
        return _Rewind(here, target, oldest, carry, tape, cotangents)

    def once(old: _Rewind) -> _Rewind:
        here, target, oldest, carry, tape, (of_body, of_tables, of_carry) = old
        (floats, rest), rows = eqx.partition(carry, eqx.is_inexact_array), locate(carry)

        def differentiable(moving: Captured, looked_up: list[PyTree], floats: PyTree) -> PyTree:
            whole = eqx.combine(looked_up, [_loaded(still[1], row) for row in rows])
            new, added, record, _ = eqx.combine(moving, still[0])(eqx.combine(floats, rest), whole)
            row, recorded = (None, None) if of_results is None else record
            added = jax.tree.map(
                lambda c, x: None if c is None else x, of_totals, added, is_leaf=is_none
            )
            return (eqx.filter(new, eqx.is_inexact_array), added, recorded), (new, row)

        looked_up = [_loaded(tables, row) for row in rows]
        _, pull_back, (new, row) = jax.vjp(differentiable, moving, looked_up, floats, has_aux=True)
        is_due = here == target
        # On the way to the target the cotangents are zeros. That compiles sooner than a branch.
        given = of_carry, of_totals, None if of_results is None else _loaded(of_results, row)
        to_body, to_rows, earlier = pull_back(
            jax.tree.map(lambda x: jnp.where(is_due, x, 0), given)
        )
        for row, terms in zip(rows, to_rows, strict=True):
            of_tables = _added(of_tables, row, terms)
        of_carry = jax.tree.map(lambda a, b: jnp.where(is_due, a, b), earlier, of_carry)
        # What comes after the target is needed no more, and may be overwritten.
        tape = _stored(tape, checkpoints + ((here + 1) & (RECENT - 1)), pack(new))
        oldest, here = (
            jnp.maximum(oldest, here + 2 - RECENT),
            jnp.where(is_due, target - 1, here + 1),
        )
        cotangents = jax.tree.map(jnp.add, of_body, to_body), of_tables, of_carry
        return at(here, jnp.where(is_due, target - 1, target), oldest, tape, cotangents)

    def loop() -> PyTree:
        floats = eqx.filter(inputs[2], eqx.is_inexact_array)
        *zeros, blank = jax.tree.map(jnp.zeros_like, (moving, tables, floats))
        first = at(rounds, rounds - 1, rounds, tape, (*zeros, eqx.combine(of_carry, blank)))
        return jax.lax.while_loop(lambda now: now.target >= 0, once, first).cotangents

    return *_as_kernel(loop), of_totals, of_results
