"""A batch's values and their gradient, by jlqgp and by plain Diffrax."""

from functools import partial

import jax
from jaxtyping import Array, Float

import jlqgp

from . import plain_diffrax
from .problems import Data, build, joined, parts


def by_jlqgp(data: Data, rtol: float) -> Float[Array, "batch z z"]:
    solution = jlqgp.solve_batch(jax.vmap(build)(data), ts=[0.0], rtol=rtol, throw=False)
    return joined(*parts(solution))


values = jax.jit(by_jlqgp)
gradient = jax.jit(jax.grad(lambda data, rtol: by_jlqgp(data, rtol).sum()))


@partial(jax.jit, static_argnames="solver")
def plain_values(data: Data, rtol: float, solver: str) -> Float[Array, "batch z z"]:
    return jax.vmap(lambda one: plain_diffrax.at_start(one, rtol, solver))(data)


@partial(jax.jit, static_argnames="solver")
def plain_gradient(data: Data, rtol: float, solver: str) -> Data:
    return jax.vmap(jax.grad(lambda one: plain_diffrax.at_start(one, rtol, solver).sum()))(data)
