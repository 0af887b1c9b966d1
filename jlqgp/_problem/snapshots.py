"""Fixing what a problem's functions compute, so that later changes to globals cannot reach it."""

import jax
from jaxtyping import PyTree

from jlqgp._common.arrays import Tree, float_dtype
from jlqgp._common.keys import THREEFRY

from .coefficients import Frozen, StateDependent, TimeVarying
from .function import Function


def with_snapshots(tree: Tree, m: int, *, renew: bool = False) -> Tree:
    """The tree with a snapshot of each function, for a problem with m states.

    A function keeps the snapshot that it has, unless `renew` is set. While m is 0, for unknown,
    functions of the state get none.
    """
    if not has_functions(tree):
        return tree
    number, state = (jax.ShapeDtypeStruct(shape, float_dtype()) for shape in ((), (m,)))

    def taken(function: Function, *args: PyTree) -> Function:
        is_kept = not renew and function.has_snapshot_for(*args)
        return function if is_kept else function.with_new_snapshot(*args)

    def with_function(node: TimeVarying | StateDependent, function: Function) -> object:
        # Building a module anew would be a noticeable part of a small solve.
        return node if function is node.fn else type(node)(node.breaks, function)

    def convert(node: object) -> object:
        if isinstance(node, Function):  # Outside a coefficient, it is a jump's sampler.
            return taken(node, jax.eval_shape(_any_key), number, number)
        if isinstance(node, TimeVarying) and isinstance(node.fn, Function):
            return with_function(node, taken(node.fn, number))
        if isinstance(node, StateDependent) and isinstance(node.fn, Function) and m:
            return with_function(node, taken(node.fn, number, state))
        return node

    return jax.tree.map(convert, tree, is_leaf=_has_function)


def has_functions(tree: PyTree) -> bool:
    return any(map(_has_function, jax.tree.leaves(tree, is_leaf=_has_function)))


def _has_function(node: object) -> bool:
    return type(node) in (Function, TimeVarying, StateDependent, Frozen)


def _any_key() -> jax.Array:
    return jax.random.key(0, impl=THREEFRY)
