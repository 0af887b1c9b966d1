"""A loop of unknown length whose rounds hold integrations, with first and second derivatives.

`jax.hessian` runs forward mode over reverse mode. An integration has a custom reverse rule, which
forward mode can enter only once reverse mode has opened it. Equinox's checkpointed loop takes its
forward pass with those rules closed. This one takes every round by `jax.vjp`, which opens them.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from jlqgp._backend.capture import Captured, closure_converted

Carry = TypeVar("Carry")
_SLOTS = 8


def repeat_while(
    condition: Callable[[Carry], Bool[Array, ""]], body: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """`jax.lax.while_loop`, with a reverse mode that recomputes from a few checkpoints."""
    last = _repeat((closure_converted(body, start), start), closure_converted(condition, start))
    # JAX counts every result of a custom rule as differentiated, even a status or a count. Equinox
    # fails an assertion if such an integer reaches another rule, as in a simulation or a solve.
    floats, rest = eqx.partition(last, eqx.is_inexact_array)
    return eqx.combine(floats, jax.lax.stop_gradient(rest))


class _Checkpoints(NamedTuple):
    """Slot i holds the carry before round `i * stride`. When they are full, the stride doubles."""

    slots: PyTree
    stride: Int[Array, ""]
    rounds: Int[Array, ""]

    def record(self, carry: PyTree) -> "_Checkpoints":
        is_full = self.rounds == _SLOTS * self.stride
        stride = jnp.where(is_full, 2 * self.stride, self.stride)
        kept = jnp.where(is_full, 2 * jnp.arange(_SLOTS) % _SLOTS, jnp.arange(_SLOTS))
        # A round between two checkpoints is written past the end, and so is dropped.
        slot = jnp.where(self.rounds % stride == 0, self.rounds // stride, _SLOTS)
        slots = jax.tree.map(
            lambda all, x: all[kept].at[slot].set(x, mode="drop"), self.slots, carry
        )
        return _Checkpoints(slots, stride, self.rounds + 1)


@eqx.filter_custom_vjp
def _repeat(inputs: tuple[Captured, PyTree], condition: Captured) -> PyTree:
    body, start = inputs
    return jax.lax.while_loop(lambda carry: condition(carry), lambda carry: body(carry), start)


@eqx.filter_jit  # so that the three places which take a round share one trace
def _take_round(varied: Captured, fixed: Captured, carry: PyTree) -> tuple[PyTree, PyTree]:
    """The next carry, and the function that pulls a cotangent back to the body and this carry."""
    return eqx.filter_vjp(lambda varied, carry: eqx.combine(varied, fixed)(carry), varied, carry)


@_repeat.def_fwd
def _(perturbed: PyTree, inputs: tuple[Captured, PyTree], condition: Captured) -> PyTree:
    body, start = inputs
    parts = eqx.partition(body, perturbed[0])

    def advance(state: PyTree) -> PyTree:
        carry, saved = state
        return _take_round(*parts, carry)[0], saved.record(carry)

    slots = jax.tree.map(lambda x: jnp.broadcast_to(x, (_SLOTS, *jnp.shape(x))), start)
    empty = _Checkpoints(slots, jnp.int32(1), jnp.int32(0))
    return jax.lax.while_loop(lambda state: condition(state[0]), advance, (start, empty))


@_repeat.def_bwd
def _(
    saved: _Checkpoints,
    cotangent: PyTree,
    perturbed: PyTree,
    inputs: tuple[Captured, PyTree],
    condition: Captured,
) -> PyTree:
    body, start = inputs
    parts = eqx.partition(body, perturbed[0])

    def retreat(done: Int[Array, ""], cotangents: PyTree) -> PyTree:
        slot, since = jnp.divmod(saved.rounds - 1 - done, saved.stride)
        carry = jax.tree.map(lambda all: all[slot], saved.slots)
        carry = jax.lax.fori_loop(0, since, lambda _, now: _take_round(*parts, now)[0], carry)
        of_body, of_carry = _take_round(*parts, carry)[1](cotangents[1])
        return jax.tree.map(jnp.add, cotangents[0], of_body), of_carry

    of_body, of_carry = jax.tree.map(
        jnp.zeros_like, eqx.filter((parts[0], start), eqx.is_inexact_array)
    )
    last = of_body, eqx.combine(cotangent, of_carry)
    return jax.lax.fori_loop(0, saved.rounds, retreat, last)
