"""Arithmetic on arrays whose last axis has a column for each path, where the compiler vectorises.

A coefficient that all paths share has a last axis of length 1, and so costs one matrix product.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jlqgp._backend.accelerator import is_accelerator
from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Tree
from jlqgp._problem.channels import Amplitudes
from jlqgp._problem.coefficients import (
    Coefficient,
    Piecewise,
    StateDependent,
    Varying,
    evaluate,
    varying_in,
)

from .switchboard import on_each_path

States = Float[Array, "m paths"]
Controls = Float[Array, "n paths"]
RegimeIndices = Int[Array, " paths"] | None  # None if the problem has no regimes
Mask = Bool[Array, " paths"]
PerPath = Float[Array, " paths"]
Time = Float[Array, "*paths"]  # one for all paths, or one for each

_MOST_UNROLLED = 48  # the terms of a sum; more would compile too slowly


def read(
    coefficient: Coefficient, shape: tuple[int, ...], t: Time, x: States
) -> Float[Array, "*shape #paths"]:
    """A coefficient's value on each path. All the times must lie between the same two breaks."""
    if t.ndim and (isinstance(coefficient, Piecewise) or not isinstance(coefficient, Varying)):
        t = t[0]
    value = functools.partial(evaluate, coefficient, shape)
    if isinstance(coefficient, StateDependent):
        return on_each_path(value, t, x)
    return on_each_path(value, t) if t.ndim else value(t)[..., None]


def depends_on_state(coefficients: PyTree) -> bool:
    """Whether any coefficient in the tree is a function of the state."""
    return any(isinstance(c, StateDependent) for c in varying_in(coefficients))


def times(M: Float[Array, "i k #paths"], x: Float[Array, "k #paths"]) -> Float[Array, "i #paths"]:
    """Each path's matrix times its vector."""
    if M.shape[-1] > 1 or x.shape[-1] == 1:
        return sum_of_rows((M * x[None]).swapaxes(0, 1))
    return matmul(M[..., 0], x)


def applied(H: Amplitudes[Array], x: States, u: Controls | None) -> Float[Array, "m #paths"]:
    """H1 x + H2 u + H3 on each path."""
    terms = [
        times(M, v) for M, v in ((H.state, x), (H.control, u)) if M is not None and v is not None
    ]
    return functools.reduce(jnp.add, terms if H.additive is None else [*terms, H.additive])


def inner(a: Float[Array, "k #paths"], b: Float[Array, "k #paths"]) -> Float[Array, " #paths"]:
    """The inner product on each path."""
    return sum_of_rows(a * b)


@jax.custom_jvp
def sum_of_rows(x: Float[Array, "k *rest"]) -> Float[Array, "*rest"]:
    """`x.sum(axis=0)`. XLA would hand a long sum to a library, which a kernel cannot call."""
    return functools.reduce(jnp.add, x) if 0 < len(x) <= _MOST_UNROLLED else x.sum(axis=0)


# In reverse mode this is a single broadcast.
sum_of_rows.defjvps(lambda tangent, *_: tangent.sum(axis=0))


def all_of_each(first: Mask, second: Mask) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether each mask holds on all paths. An accelerator finds both in one pass."""
    if not is_accelerator():
        return jnp.all(first), jnp.all(second)
    both = jnp.bitwise_and.reduce(first.astype(jnp.int32) | second.astype(jnp.int32) << 1)
    return both & 1 > 0, both & 2 > 0


def by_index(index: Int[Array, " paths"] | None, options: Sequence[Tree]) -> Tree:
    """On each path, the option with that path's index."""

    def chosen(first: Array, *others: Array) -> Array:
        for i, other in enumerate(others, 1):
            first = jnp.where(index == i, other, first)
        return first

    return jax.tree.map(chosen, *options)


def select(which: Array, a: Tree, b: Tree) -> Tree:
    """The tree a where `which` is true, and otherwise the tree b."""
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), a, b)
