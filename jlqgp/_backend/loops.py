"""Loops of unknown length that reverse mode can differentiate."""

import functools
from collections.abc import Callable
from typing import Literal, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .accelerator import is_accelerator

Carry = TypeVar("Carry")
Scratch = TypeVar("Scratch")
# Equinox's names for loops with forward mode, with reverse mode, and with both at a higher price.
LoopKind = Literal["lax", "checkpointed", "bounded"]

_FEW_ROUNDS = 2

# Equinox's loop, which Diffrax's own adjoint is built on.
checkpointed_while_loop = functools.partial(eqxi.while_loop, kind="checkpointed")
# `jax.lax.while_loop` with the further arguments that Diffrax passes to a loop.
while_loop_with_buffers = functools.partial(eqxi.while_loop, kind="lax")


def reversible_while_loop(
    condition: Callable[[Carry], Bool[Array, ""]],
    body: Callable[[Carry], Carry],
    start: Carry,
    checkpoints: int = 64,
) -> Carry:
    """`jax.lax.while_loop`, with a reverse mode that recomputes from a few checkpoints."""
    return checkpointed_while_loop(condition, body, start, checkpoints=checkpoints)


def while_loop_of_kind(
    kind: LoopKind,
    condition: Callable[[Carry], Bool[Array, ""]],
    body: Callable[[Carry], Carry],
    start: Carry,
    most: int,
) -> Carry:
    """A loop that its condition ends within `most` rounds, with the derivatives of its kind."""
    if kind == "lax":
        return jax.lax.while_loop(condition, body, start)
    if kind == "bounded":
        return eqxi.while_loop(condition, body, start, max_steps=most, kind="bounded")
    return reversible_while_loop(condition, body, start, checkpoints=min(most, 12))


def scan_unless_one(
    body: Callable[[Carry, PyTree], tuple[Carry, PyTree]], start: Carry, items: PyTree
) -> tuple[Carry, PyTree]:
    """`jax.lax.scan`. A single item gets a plain call, which is traced and compiled sooner."""
    if len(jax.tree.leaves(items)[0]) > 1:
        return jax.lax.scan(body, start, items)
    end, result = body(start, jax.tree.map(lambda x: x[0], items))
    return end, jax.tree.map(lambda x: jnp.asarray(x)[None], result)


def map_unless_one(function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
    """`jax.lax.map`, in the way of `scan_unless_one`."""
    return scan_unless_one(lambda _, item: (None, function(item)), None, items)[1]


def any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under `vmap` whether any member's is set, so that work can still be skipped."""
    return eqxi.unvmap_any(flag)


def short_while_loop(
    condition: Callable[[Carry], Bool[Array, ""]],
    body: Callable[[Carry], Carry],
    start: Carry,
    most: int,
) -> Carry:
    """`jax.lax.while_loop` for at most `most` rounds, with derivatives of every kind."""

    def once(carry: Carry, _: None = None) -> tuple[Carry, None]:
        return jax.lax.cond(condition(carry), body, lambda same: same, carry), None

    return once(start)[0] if most == 1 else jax.lax.scan(once, start, length=most)[0]


def bounded_while_loop(
    condition: Callable[[Carry], Bool[Array, ""]],
    body: Callable[[Carry], Carry],
    start: Carry,
    *,
    max_steps: int,
    **options: PyTree,
) -> Carry:
    """A loop that its condition ends within `max_steps` rounds. It has no reverse mode.

    If they are few, an accelerator tries them all, and need not ask the host when to stop. The
    options are those that Diffrax passes to a loop.
    """
    if is_accelerator() and max_steps <= _FEW_ROUNDS:
        return short_while_loop(condition, body, start, max_steps)
    if options:
        return while_loop_with_buffers(condition, body, start, max_steps=max_steps, **options)
    return jax.lax.while_loop(condition, body, start)


def while_loop_with_scratch(
    condition: Callable[[Carry], Bool[Array, ""]],
    body: Callable[[Carry, Scratch], tuple[Carry, Scratch]],
    start: Carry,
    scratch: Scratch,
) -> Carry:
    """`jax.lax.while_loop`, with a large store that is of no use once the loop has ended.

    Under `vmap`, JAX copies all that a loop carries in every round, to keep it as it was for the
    members that have finished. The scratch is spared that.
    """
    if not is_accelerator():  # where the members run in turn
        both = start, scratch
        return jax.lax.while_loop(lambda now: condition(now[0]), lambda now: body(*now), both)[0]

    def once(old: tuple[Carry, Scratch]) -> tuple[Carry, Scratch]:
        new, scratch = body(*old)
        keep = functools.partial(jnp.where, condition(old[0]))
        return jax.tree.map(keep, new, old[0]), scratch

    return jax.lax.while_loop(lambda now: any_member(condition(now[0])), once, (start, scratch))[0]
