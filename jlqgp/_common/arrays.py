"""Small array helpers."""

from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .tracing import is_traced

Scalar = Float[Array, ""]
Counter = int | Int[Array, ""]  # a loop's count: it starts as a Python integer, and is then traced
Tree = TypeVar("Tree")
TreeStructure: TypeAlias = jax.tree_util.PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
# What a user may pass for an array: a number, an array, or nested lists of them.
ArrayInput: TypeAlias = ArrayLike | Sequence["ArrayInput"]
MOST_COUNTED = 128  # Up to this length, reading all of a list is as fast as bisecting it.


def float_dtype() -> np.dtype:
    """The floating type of JAX's present precision setting."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def as_array(value: object, name: str) -> Array:
    """Convert a user's numbers to a floating array. `name` names them in an error.

    Values that are concrete stay so under `jit`, so that the checks can still read them. The
    result never shares memory with a NumPy array of the user's.
    """
    if isinstance(value, jax.Array) and value.dtype == float_dtype() and not value.weak_type:
        return value
    try:
        array = jnp.asarray(owned(value)) if is_traced(value) else value
        array = array if isinstance(array, jax.Array) else np.asarray(array)
        if not any(jnp.issubdtype(array.dtype, k) for k in (jnp.floating, jnp.integer, jnp.bool_)):
            raise TypeError(array.dtype)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a real number or a rectangular array of them, got {value!r:.80}."
        ) from None
    if is_traced(array):
        return jnp.asarray(array, float_dtype())
    with jax.ensure_compile_time_eval():
        return jnp.asarray(owned(array), float_dtype())


def as_host_array(value: object, name: str) -> Array:
    """`as_array` for the argument of a compiled call, which takes NumPy's arrays sooner."""
    is_real = isinstance(value, float | int) or (
        isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "fiu"
    )
    return cast(Array, np.array(value, float_dtype())) if is_real else as_array(value, name)


def is_none(node: object) -> bool:
    """For the `is_leaf` of a tree whose Nones are to count as leaves."""
    return node is None


def owned(tree: Tree) -> Tree:
    """The tree with a copy in the place of each NumPy array.

    On a CPU, JAX shares the memory of a well-aligned NumPy array. If its owner edited it later,
    that would change a problem, a result, or a computation that is still under way.
    """
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, tree)


def entry(rows: Array, index: Int[Array, ""]) -> Array:
    """`rows[index]`, for an index that is not negative. It traces and compiles sooner."""
    return jax.lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def take_row(tree: Tree, index: int | tuple[EllipsisType, int]) -> Tree:
    """One member of a stack of trees. Values that are concrete stay so under `jit`."""

    def take(x: Array) -> Array:
        if is_traced(x):
            return x[index]
        # JAX takes ten times as long to index, and compiles for each shape.
        is_plain = isinstance(x.dtype, np.dtype) and getattr(x, "is_fully_addressable", True)
        with jax.ensure_compile_time_eval():
            return jnp.asarray(np.asarray(x)[index].copy()) if is_plain else x[index]

    return jax.tree.map(take, tree)


def stack_trees(trees: Sequence[Tree]) -> Tree:
    """Trees of one structure as one, with a first axis. Concrete values stay so under `jit`."""

    def stack(*each: Array) -> Array:
        if is_traced(each) or jnp.issubdtype(each[0].dtype, jax.dtypes.extended):
            return jnp.stack(each)
        # JAX would compile a concatenation with one argument for each tree.
        with jax.ensure_compile_time_eval():
            return jnp.asarray(np.stack(each))

    return jax.tree.map(stack, *trees)


def count_up_to(times: Float[Array, " times"], t: ArrayLike) -> Int[Array, ""]:
    """How many of the sorted times are at most t."""
    if len(times) <= MOST_COUNTED:
        return jnp.sum(times <= t)
    return _bisect(times, lambda time: time <= t)


def narrow_down(
    times: Float[Array, " times"], is_early: Callable[[Array], Array]
) -> Float[Array, " few"]:
    """A few times, with the last that `is_early` and the first that is not among them.

    A list that is longer than `MOST_COUNTED` must be sorted. A shorter one is returned whole.
    """
    if len(times) <= MOST_COUNTED:
        return times
    first = jnp.maximum(_bisect(times, is_early) - 1, 0)
    return jax.lax.dynamic_slice_in_dim(times, first, 2, allow_negative_indices=False)


def sort_if_many(times: Float[Array, " times"]) -> Float[Array, " times"]:
    """The times as `narrow_down` needs them. A few stay as they are, since a kernel cannot sort."""
    return jnp.sort(times) if len(times) > MOST_COUNTED else times


def _bisect(times: Float[Array, " times"], is_early: Callable[[Array], Array]) -> Int[Array, ""]:
    """How many times are early. `jnp.searchsorted` has operations that a kernel cannot hold."""
    times = jax.lax.stop_gradient(times)
    rounds = len(times).bit_length()

    def refine(k: Counter, count: Array) -> Array:
        more = count + (jnp.int32(1 << (rounds - 1)) >> jnp.asarray(k, jnp.int32))
        return jnp.where((more <= len(times)) & is_early(entry(times, more - 1)), more, count)

    return jax.lax.fori_loop(0, rounds, refine, jnp.int32(0))


def symmetric(M: Float[Array, "*batch m m"]) -> Float[Array, "*batch m m"]:
    """The symmetric part of each matrix."""
    return 0.5 * (M + M.mT)


def diagonal_of(M: Float[Array, "*batch m m"]) -> Float[Array, "*batch m"]:
    """The diagonal of each matrix, as a slice, which traces sooner than `jnp.diagonal`."""
    m = M.shape[-1]
    return jax.lax.slice_in_dim(M.reshape(*M.shape[:-2], m * m), 0, m * m, m + 1, axis=-1)


def safe_sqrt(x: Array) -> Array:
    """The square root, with slope 0 in place of infinity at 0. Below 0 it is NaN."""
    # The inner `where` keeps an infinite slope out of the branch that is not taken.
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def max_abs(x: Array) -> Float[Array, ""]:
    """The greatest absolute entry. NaN counts as infinite."""
    return jnp.max(jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x)), initial=0)


def straight_through(x: Array, target: Array) -> Array:
    """The value of `target` with the derivative of `x`, for corrections of rounding size."""
    return jax.lax.stop_gradient(target) + (x - jax.lax.stop_gradient(x))


def compute_once(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return `x` unchanged, but make XLA compute it once and store it.

    XLA's CPU compiler fuses cheap arithmetic into every loop that uses its result, and so repeats
    it for each row that it is broadcast over. It removes optimisation barriers before it fuses. But
    it never repeats a division, so this divides by a 1 that the compiler cannot foresee.
    """
    return x / jnp.where(jnp.isnan(x), 2, 1)


@jax.custom_jvp
def tangent_only(x: Array) -> Array:
    """Zero, with the derivative of x. The compiler then drops the work for x's own value."""
    return jnp.zeros_like(x)


tangent_only.defjvps(lambda tangent, *_: tangent)


@jax.custom_jvp
def moved_only_by(x: Array, causes: tuple[Array, ...]) -> Array:
    """x, which is known to have no derivative unless one of its `causes` has.

    A `custom_vjp` cannot say so of its results, and their readers would differentiate in vain.
    """
    return x


def _moved_only_by_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, PyTree]:
    if all(isinstance(tangent, SymbolicZero) for tangent in tangents[1]):
        return primals[0], zero_from_primal(primals[0], symbolic_zeros=True)
    return primals[0], tangents[0]


moved_only_by.defjvp(_moved_only_by_jvp, symbolic_zeros=True)


def strongly_typed(tree: Tree) -> Tree:
    """The tree with arrays of a fixed dtype in place of Python numbers and weakly typed arrays.

    JAX compiles again when an argument turns from weakly to strongly typed, as it does after any
    arithmetic with an ordinary array.
    """

    def with_fixed_dtype(leaf: ArrayLike) -> ArrayLike:
        weak = isinstance(leaf, int | float) or getattr(leaf, "weak_type", False)
        return jnp.asarray(leaf, jnp.result_type(leaf)) if weak else leaf

    return jax.tree.map(with_fixed_dtype, tree)
