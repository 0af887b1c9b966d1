"""Rewriting the matrix products of a user's function, so that a kernel can hold it."""

import functools
import math
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend import core
from jaxtyping import Array

from .lowering import Atom, evaluate, jaxpr_from
from .plain import Output
from .product import MOST_UNROLLED, matmul_2d


def with_kernel_products(function: Callable[[], Output]) -> Output:
    """`function()`, with the kernels' product in the place of each `@`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    traced = closed.jaxpr
    body = jaxpr_from(traced, traced.constvars, traced.outvars, traced.eqns)
    return jax.tree.structure(shapes).unflatten(_rewritten(body, *closed.consts))


def _rewritten(body: core.Jaxpr, *arrays: Array) -> list[Array]:
    if not any(map(_has_product, body.eqns)):
        return evaluate(body, *arrays)
    values = dict(zip([*body.constvars, *body.invars], arrays, strict=True))

    def read(x: Atom) -> Array:
        return values[x] if isinstance(x, core.Var) else jnp.asarray(x.val, _type_of(x).dtype)

    for eqn in body.eqns:
        if not _has_product(eqn):
            inputs = list(dict.fromkeys(x for x in eqn.invars if isinstance(x, core.Var)))
            results = evaluate(jaxpr_from(body, inputs, eqn.outvars, [eqn]), *map(read, inputs))
        elif eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"]
            results = _rewritten(inner.jaxpr, *inner.consts, *map(read, eqn.invars))
        else:
            a, b = map(read, eqn.invars)
            results = [_product(a, b, eqn.params["dimension_numbers"])]
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, body.outvars))


def _type_of(x: Atom) -> ShapedArray:
    return cast(ShapedArray, x.aval)


def _has_product(eqn: core.JaxprEqn) -> bool:
    """Whether it is a product that can be rewritten, or a plain call that holds one."""
    if eqn.primitive.name == "jit":
        return any(map(_has_product, eqn.params["jaxpr"].jaxpr.eqns))
    if eqn.primitive.name != "dot_general":
        return False
    a, b, result = map(_type_of, (*eqn.invars, *eqn.outvars))
    (summed, _), (batch, _) = eqn.params["dimension_numbers"]
    is_real = a.dtype == b.dtype == result.dtype and jnp.issubdtype(a.dtype, jnp.floating)
    is_short = not batch or math.prod(a.shape[i] for i in summed) <= MOST_UNROLLED
    return bool(is_real and is_short and a.size and b.size)


def _product(a: Array, b: Array, dimensions: jax.lax.DotDimensionNumbers) -> Array:
    """`jax.lax.dot_general`, arranged so that its longest axis, that of the paths, comes last."""
    summed, batch = dimensions
    shape, operands = [a.shape[i] for i in batch[0]], []
    for x, own_summed, own_batch in zip((a, b), summed, batch, strict=True):
        free = [i for i in range(x.ndim) if i not in (*own_summed, *own_batch)]
        shape += [x.shape[i] for i in free]
        groups = own_summed, free, own_batch
        sizes = [math.prod(x.shape[i] for i in group) for group in groups]
        operands.append(x.transpose([i for group in groups for i in group]).reshape(sizes))
    a, b = operands  # each with the axes: summed, free, batch
    if batch[0]:
        terms = (row[:, None] * column for row, column in zip(a, b, strict=True))
        return jnp.moveaxis(functools.reduce(jnp.add, terms), -1, 0).reshape(shape)
    a, b = a[..., 0], b[..., 0]
    return (matmul_2d(a.T, b) if a.size <= b.size else matmul_2d(b.T, a).T).reshape(shape)
