"""Noticing a derivative, and refusing a wrong one, at no cost to code that does not take it."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, PyTree

from .arrays import Tree


def is_differentiated(tree: PyTree) -> Bool[Array, ""]:
    """Whether a derivative is being taken in these arrays. It may change no more than rounding.

    Under `jit` it is not known while tracing, and is settled when the trace is differentiated.
    """
    return _flag_tangents(jax.tree.leaves(tree)) > 0


@jax.custom_jvp
def _flag_tangents(arrays: list[Array]) -> Array:
    return jnp.zeros(())


@functools.partial(_flag_tangents.defjvp, symbolic_zeros=True)
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    is_still = all(isinstance(x, SymbolicZero) for x in tangents[0])
    return _flag_tangents(*primals) if is_still else jnp.ones(()), jnp.zeros(())


def stop_gradient_if(is_held: Bool[Array, ""], tree: Tree) -> Tree:
    """The tree, with no derivative if `is_held`. Not even a NaN then passes back through it."""

    def hold(x: Array) -> Array:
        return jnp.where(is_held, jax.lax.stop_gradient(x), x) if eqx.is_inexact_array(x) else x

    return jax.tree.map(hold, tree)


def refuse_derivative(value: Tree, causes: PyTree, message: str) -> Tree:
    """The value. If any of the `causes` is being differentiated, raise a TypeError instead."""
    one = _one(message, causes)
    return jax.tree.map(lambda x: x * one.astype(x.dtype), value)


def refuse_cotangent(value: Array, causes: PyTree, message: str) -> Array:
    """`refuse_derivative` for reverse mode alone, which raises only if the value is used."""
    return _refuse_cotangent((value, jax.tree.leaves(causes)), message)


@eqx.filter_custom_vjp
def _refuse_cotangent(given: tuple[Array, PyTree], message: str) -> Array:
    return given[0]


@_refuse_cotangent.def_fwd
def _(perturbed: PyTree, given: tuple[Array, PyTree], message: str) -> tuple[Array, None]:
    return given[0], None


@_refuse_cotangent.def_bwd
def _(_: None, cotangent: Array | None, perturbed: PyTree, given: PyTree, message: str) -> PyTree:
    if cotangent is not None and any(jax.tree.leaves(perturbed[1])):
        raise TypeError(message)
    return cotangent, jax.tree.map(lambda _: None, given[1])


def refuse_second_derivative(value: Tree, message: str) -> Tree:
    """The value, whose second derivatives raise a TypeError."""
    return jax.tree.map(functools.partial(_refuse_second_derivative, message), value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _one(message: str, causes: PyTree) -> Array:
    return jnp.ones(())


@functools.partial(_one.defjvp, symbolic_zeros=True)
def _(message: str, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    if not all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(tangents)):
        raise TypeError(message)
    return jnp.ones(()), jnp.zeros(())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refuse_second_derivative(message: str, x: Array) -> Array:
    return x


@_refuse_second_derivative.defjvp
def _(message: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A second derivative differentiates this rule, and with it the factor on the tangent.
    return primals[0], refuse_derivative(tangents[0], primals[0], message)
