"""Arithmetic on arrays whose last axis has a column for each path, where the compiler vectorises.

A coefficient that all paths share has a last axis of length 1, and so costs one matrix product.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jlqgp._backend.accelerator import is_accelerator
from jlqgp._backend.kernels import materialised, with_kernel_products
from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Scalar, Tree, entry
from jlqgp._problem.channels import Amplitudes
from jlqgp._problem.coefficients import (
    Coefficient,
    Piecewise,
    StateDependent,
    Varying,
    evaluate,
    is_varying,
    varying_in,
)
from jlqgp._problem.function import Function

from .switchboard import on_each_path

States = Float[Array, "m paths"]
Controls = Float[Array, "n paths"]
RegimeIndices = Int[Array, " paths"] | None  # None if the problem has no regimes
Mask = Bool[Array, " paths"]
PerPath = Float[Array, " paths"]
Time = Float[Array, "*paths"]  # one for all paths, or one for each

MOST_UNROLLED = 48  # the terms of a sum; more would compile too slowly
MOST_SELECTED = 4  # the options up to which working out each is faster than looking one up


class OwnCoefficient(NamedTuple):
    """A coefficient or a sampler of a stack of regimes, of which each path has its own row."""

    stack: PyTree
    row: Int[Array, " paths"]


def view_rows(stack: Tree, row: Int[Array, " paths"]) -> Tree:
    """A stack of regimes, with an `OwnCoefficient` in the place of each coefficient."""
    return jax.tree.map(
        lambda node: OwnCoefficient(node, row),
        stack,
        is_leaf=lambda node: is_varying(node) or type(node) is Function,
    )


def take_own(stack: Tree, row: Int[Array, ""]) -> Tree:
    """One path's member of a stack."""
    return jax.tree.map(lambda x: entry(x, row), stack)


def read(
    coefficient: Coefficient | OwnCoefficient, shape: tuple[int, ...], t: Time, x: States
) -> Float[Array, "*shape #paths"]:
    """A coefficient's value on each path. All the times must lie between the same two breaks."""
    if isinstance(coefficient, OwnCoefficient):
        return _read_own(coefficient, shape, t, x)
    if t.ndim and (isinstance(coefficient, Piecewise) or not isinstance(coefficient, Varying)):
        t = t[0]
    value = functools.partial(evaluate, coefficient, shape)
    if isinstance(coefficient, StateDependent):
        return on_each_path(value, t, x)
    return on_each_path(value, t) if t.ndim else value(t)[..., None]


def _read_own(
    coefficient: OwnCoefficient, shape: tuple[int, ...], t: Time, x: States
) -> Float[Array, "*shape paths"]:
    stack, row = coefficient

    def value(t: Scalar, x: Float[Array, " m"] | None, row: Int[Array, ""]) -> Array:
        return evaluate(take_own(stack, row), shape, t, x)

    if isinstance(stack, StateDependent):
        return on_each_path(value, t, x, row)
    if t.ndim and isinstance(stack, Varying) and not isinstance(stack, Piecewise):
        return with_kernel_products(lambda: jax.vmap(value, (0, None, 0), -1)(t, None, row))
    of_each = jax.vmap(lambda own: evaluate(own, shape, t.ravel()[0]))
    return pick(with_kernel_products(lambda: of_each(stack))[..., None], row)


def look_up(
    rows: Float[Array, "rows *shape"], index: Int[Array, " paths"]
) -> Float[Array, "paths *shape"]:
    """The row of each path. An index past either end reads the row at that end."""
    return rows.at[index].get(mode="clip", wrap_negative_indices=False)


def pick(
    options: Float[Array, "options *shape #paths"], index: Int[Array, " paths"] | None
) -> Float[Array, "*shape #paths"]:
    """On each path, the option with that path's index. A single option serves all."""
    if index is None or len(options) <= MOST_SELECTED:
        return by_index(index, list(options))
    if options.shape[-1] > 1:
        indices = jnp.broadcast_to(index, (1, *options.shape[1:]))
        return jnp.take_along_axis(options, indices, axis=0, mode="clip")[0]
    return materialised(jnp.moveaxis(look_up(options[..., 0], index), 0, -1))


def apply_own(
    function: Callable[[Array], Tree],
    options: Float[Array, "options *shape #paths"],
    index: Int[Array, " paths"] | None,
) -> Tree:
    """`function(pick(options, index))`, for a function that keeps the paths apart."""
    if len(options) <= MOST_SELECTED:
        return by_index(index, [function(option) for option in options])
    return function(pick(options, index))


def depends_on_state(coefficients: PyTree) -> bool:
    """Whether any coefficient in the tree is a function of the state."""
    return any(isinstance(c, StateDependent) for c in varying_in(coefficients))


def times(M: Float[Array, "i k #paths"], x: Float[Array, "k #paths"]) -> Float[Array, "i #paths"]:
    """Each path's matrix times its vector."""
    if M.shape[-1] > 1 or x.shape[-1] == 1:
        return sum_of_rows((M * x[None]).swapaxes(0, 1))
    return matmul(M[..., 0], x)


def apply_affine(K: Float[Array, "n z #paths"], x: States) -> Float[Array, "n paths"]:
    """K (x, 1) on each path."""
    return times(K[:, :-1], x) + K[:, -1]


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
    return functools.reduce(jnp.add, x) if 0 < len(x) <= MOST_UNROLLED else x.sum(axis=0)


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
