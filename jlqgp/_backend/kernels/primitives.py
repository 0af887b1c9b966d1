"""Functions that run as kernels on a CPU, and go on doing so under `grad` and `vmap`.

Results never depend on it: on other backends, or where no kernel can hold its loops, a function is
compiled as usual.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

from .lowering import ENABLED, code_of, evaluate, gains, in_kernels

Result = TypeVar("Result")


def fused(function: Callable[[], Result], *, reverse_mode: bool) -> Result:
    """`function()`. Call it under `jit`.

    With `reverse_mode` both passes of a gradient are kernels as well, `vmap` takes the members in
    turn, and there is no forward mode. Without it, a transformation gives up the kernels.
    """
    if not ENABLED:
        return function()
    outline = []

    def flat() -> list[Array]:
        arrays, rest = eqx.partition(function(), lambda x: isinstance(x, Tracer))
        outline.extend((jax.tree.structure(arrays), rest))
        return jax.tree.leaves(arrays)

    closed = jax.make_jaxpr(flat)()
    traced: Any = closed.jaxpr
    body = code_of(traced, traced.constvars, traced.outvars, traced.eqns)
    # Diffrax's checks call the host, but nothing reads their results.
    body, used = partial_eval.dce_jaxpr(body, [True] * len(body.outvars))
    inputs = [x for x, needed in zip(closed.consts, used, strict=True) if needed]
    if body.effects or (reverse_mode and not gains(body)):
        results = evaluate(body, *inputs)
    else:
        results = (_lasting if reverse_mode else _fleeting).bind(*inputs, body=body)
    return eqx.combine(outline[0].unflatten(results), outline[1])


class _Fleeting(core.Primitive):
    """Under any transformation it gives way to its body."""

    def bind(self, *arrays: Any, **params: Any) -> Any:
        tracers = [x for x in arrays if isinstance(x, Tracer)]
        if all(isinstance(x, partial_eval.DynamicJaxprTracer) for x in tracers):
            return super().bind(*arrays, **params)
        return evaluate(params["body"], *arrays)


def _registered(primitive: core.Primitive) -> core.Primitive:
    def usual(*arrays: Array, body: core.Jaxpr) -> list[Array]:
        return evaluate(body, *arrays)

    def on_cpu(*arrays: Array, body: core.Jaxpr) -> list[Array]:
        return in_kernels(body, *arrays)

    primitive.multiple_results = True
    primitive.def_impl(usual)
    primitive.def_abstract_eval(lambda *arrays, body: [x.aval for x in body.outvars])
    mlir.register_lowering(primitive, mlir.lower_fun(usual))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu), "cpu")
    return primitive


def _derivative(primals: Sequence[Any], tangents: Sequence[Any], *, body: core.Jaxpr) -> Any:
    """For reverse mode alone. It is made anew each time, for just the inputs that move."""
    given = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents]
    moving, fixed = eqx.partition(list(primals), [tangent is not None for tangent in given])
    floating = [jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in body.outvars]  # pyright: ignore

    def plain(moving: list[Any]) -> tuple[list[Any], list[Any]]:
        return eqx.partition(evaluate(body, *eqx.combine(moving, fixed)), floating)

    def forward(moving: list[Any]) -> Any:
        smooth, pullback, rest = fused(
            lambda: jax.vjp(plain, moving, has_aux=True), reverse_mode=False
        )
        return (smooth, rest), pullback

    def backward(pullback: Any, cotangents: Any) -> Any:
        return fused(lambda: pullback(cotangents[0]), reverse_mode=False)

    function = jax.custom_vjp(plain)
    function.defvjp(forward, backward)
    parts, (changes, _) = jax.jvp(function, (moving,), (given,))
    results = eqx.combine(*parts)
    still = (ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results)
    return results, [x if x is not None else zero for x, zero in zip(changes, still, strict=True)]


def _mapped(arrays: Sequence[Any], axes: Sequence[Any], *, body: core.Jaxpr) -> Any:
    """On a CPU each member gets the kernel, and takes only its own steps."""
    pairs = list(zip(arrays, axes, strict=True))
    own = [None if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    shared = [x if axis is None else None for x, axis in pairs]

    def member(method: Callable[..., Any], own: list[Any]) -> Any:
        return method(*eqx.combine(own, shared))

    if members_in_turn():
        one = partial(member, partial(_lasting.bind, body=body))
        results = fused(lambda: jax.lax.map(one, own), reverse_mode=False)
    else:
        results = jax.vmap(partial(member, partial(evaluate, body)))(own)
    return results, [0] * len(results)


def members_in_turn() -> bool:
    return jax.default_backend() == "cpu"


_fleeting = _registered(_Fleeting("jlqgp_fleeting"))
_lasting = _registered(core.Primitive("jlqgp_lasting"))
ad.primitive_jvps[_lasting] = _derivative
batching.primitive_batchers[_lasting] = _mapped
