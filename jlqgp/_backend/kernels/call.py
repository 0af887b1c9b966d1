"""A call that runs as kernels on a CPU, and goes on doing so under `grad` and `vmap`.

The call is traced to a jaxpr, and bound as one primitive. Only when that primitive is lowered,
after every transformation, is the jaxpr cut into kernels. Other backends compile it as usual.
"""

from collections.abc import Callable, Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, PyTree

from jlqgp._backend.accelerator import is_accelerator

from .lowering import evaluate, evaluate_in_kernels, jaxpr_from
from .plain import Output
from .supported import all_loops_get_kernels, has_large_product


def compile_as_kernel(
    function: Callable[[], Output], *, reverse_mode: bool, between_products: bool = True
) -> Output:
    """`function()`, with its loops compiled as kernels where XLA can. Call it under `jit`.

    With `reverse_mode`, both passes of a gradient are kernels as well, `vmap` runs the members of
    its batch in turn, and there is no forward mode. Without it, the function takes any
    transformation, but is then compiled as usual. A large matrix product goes to a library. The
    code `between_products` then becomes kernels, or else all of it is compiled as usual.
    """
    outline = []  # the result's structure, and its leaves that are not traced

    def traced_leaves() -> list[Array]:
        arrays, rest = eqx.partition(function(), lambda x: isinstance(x, Tracer))
        outline.extend((jax.tree.structure(arrays), rest))
        return jax.tree.leaves(arrays)

    # The function has no arguments. What it closes over becomes the arguments of its jaxpr.
    closed = jax.make_jaxpr(traced_leaves)()
    traced = closed.jaxpr
    body = jaxpr_from(traced, traced.constvars, traced.outvars, traced.eqns)
    # Diffrax's checks call the host, which no kernel can. Nothing reads their results, so
    # eliminating dead code removes them.
    body, used = partial_eval.dce_jaxpr(body, [True] * len(body.outvars))
    inputs = [x for x, needed in zip(closed.consts, used, strict=True) if needed]
    is_left_whole = not between_products and any(map(has_large_product, body.eqns))
    if body.effects or is_left_whole or (reverse_mode and not all_loops_get_kernels(body)):
        results = evaluate(body, *inputs)
    else:
        results = (_transformable_call if reverse_mode else _inlined_call).bind(*inputs, body=body)
    return eqx.combine(outline[0].unflatten(results), outline[1])


class InlineOnTransform(core.Primitive):
    """Under `grad` or `vmap`, inline the jaxpr instead of binding it."""

    def bind(self, *arrays: Array, body: core.Jaxpr) -> list[Array]:  # pyright: ignore
        tracers = [x for x in arrays if isinstance(x, Tracer)]
        # The first kind is that of `jit`, and the second that of a `scan` hoisting its constants.
        staged = partial_eval.DynamicJaxprTracer | partial_eval.JaxprTracer
        if all(isinstance(x, staged) for x in tracers):
            return super().bind(*arrays, body=body)
        return evaluate(body, *arrays)


def _registered(primitive: core.Primitive) -> core.Primitive:
    """Make the primitive a call of its `body`, which on a CPU is lowered as kernels."""

    def usual(*arrays: Array, body: core.Jaxpr) -> list[Array]:
        return evaluate(body, *arrays)

    def on_cpu(*arrays: Array, body: core.Jaxpr) -> list[Array]:
        return evaluate_in_kernels(body, *arrays)

    def lower_for_cpu(
        context: mlir.LoweringRuleContext, *arrays: PyTree, body: core.Jaxpr
    ) -> PyTree:
        # Where XLA divides the work among devices, it may add communication, which no kernel can
        # do. Inside `shard_map` there is no such count, and each device runs its own code.
        is_divided = getattr(context.module_context.axis_context, "num_devices", 1) > 1
        return mlir.lower_fun(usual if is_divided else on_cpu)(context, *arrays, body=body)

    primitive.multiple_results = True
    primitive.def_impl(usual)
    primitive.def_abstract_eval(lambda *arrays, body: [x.aval for x in body.outvars])
    mlir.register_lowering(primitive, mlir.lower_fun(usual))
    mlir.register_lowering(primitive, lower_for_cpu, "cpu")
    return primitive


def _jvp_rule(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, body: core.Jaxpr
) -> tuple[list[Array], list[Array | ad.Zero]]:
    """Differentiate through a `custom_vjp` whose two passes are kernels. There is no forward mode.

    The `custom_vjp` is made here, and not once for all, because only now is it known which inputs
    are perturbed. The others then cost nothing.
    """
    given = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents]
    perturbed, fixed = eqx.partition(list(primals), [tangent is not None for tangent in given])
    floating = [jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in body.outvars]  # pyright: ignore

    def plain(perturbed: PyTree) -> tuple[PyTree, PyTree]:
        return eqx.partition(evaluate(body, *eqx.combine(perturbed, fixed)), floating)

    def forward(perturbed: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
        floats, pullback, integers = compile_as_kernel(
            lambda: jax.vjp(plain, perturbed, has_aux=True), reverse_mode=False
        )
        return (floats, integers), pullback

    def backward(pullback: Callable[[PyTree], PyTree], cotangents: PyTree) -> PyTree:
        return compile_as_kernel(lambda: pullback(cotangents[0]), reverse_mode=False)

    function = jax.custom_vjp(plain)
    function.defvjp(forward, backward)
    parts, (changes, _) = jax.jvp(function, (perturbed,), (given,))
    results = eqx.combine(*parts)
    zeros = (ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results)
    return results, [x if x is not None else zero for x, zero in zip(changes, zeros, strict=True)]


def _batching_rule(
    arrays: Sequence[Array], axes: Sequence[int | None], *, body: core.Jaxpr
) -> tuple[list[Array], list[int]]:
    results = map_members(body, arrays, axes, in_turn=not is_accelerator())
    return results, [0] * len(results)


def map_members(
    body: core.Jaxpr, arrays: Sequence[Array], axes: Sequence[int | None], *, in_turn: bool
) -> list[Array]:
    """`body` for each member of a batch, with the batch axis of each result first.

    In turn, as suits a CPU, each member runs the kernel and takes only its own steps. Otherwise,
    as suits an accelerator, all take their steps together under `vmap`.
    """
    pairs = list(zip(arrays, axes, strict=True))
    own = [None if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    shared: PyTree = [x if axis is None else None for x, axis in pairs]
    call = partial(_transformable_call.bind, body=body) if in_turn else partial(evaluate, body)

    def member(own: PyTree) -> list[Array]:
        return call(*eqx.combine(own, shared))

    if in_turn:
        return compile_as_kernel(lambda: jax.lax.map(member, own), reverse_mode=False)
    return jax.vmap(member)(own)


_inlined_call = _registered(InlineOnTransform("jlqgp_inlined_call"))
_transformable_call = _registered(core.Primitive("jlqgp_transformable_call"))
ad.primitive_jvps[_transformable_call] = _jvp_rule
batching.primitive_batchers[_transformable_call] = _batching_rule
