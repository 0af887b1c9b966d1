"""The gradient of a batch, against its values and against plain Diffrax: a table of `speed.py`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jlqgp

from . import plain_diffrax
from .problems import Data, build, calibrated, draw, first
from .solve_peers import by_scipy, prepare
from .timing import Row, compiling, seconds

SAMPLE = 16


def by_jlqgp(data: Data, rtol: float) -> Float[Array, "batch z z"]:
    solution = jlqgp.solve_batch(jax.vmap(build)(data), ts=[0.0], rtol=rtol, throw=False)
    S, D, E = solution.S(0.0), solution.D(0.0)[..., None], solution.E(0.0)[..., None, None]
    return jnp.block([[S, D], [D.mT, 2 * E]])


values = jax.jit(by_jlqgp)
gradient = jax.jit(jax.grad(lambda data, rtol: by_jlqgp(data, rtol).sum()))


@partial(jax.jit, static_argnames="solver")
def plain_values(data: Data, rtol: float, solver: str) -> Float[Array, "batch z z"]:
    return jax.vmap(lambda one: plain_diffrax.at_start(one, rtol, solver))(data)


@partial(jax.jit, static_argnames="solver")
def plain_gradient(data: Data, rtol: float, solver: str) -> Data:
    return jax.vmap(jax.grad(lambda one: plain_diffrax.at_start(one, rtol, solver).sum()))(data)


def batch_gradient(case: tuple[int, int]) -> Row:
    m, count = case
    data = draw(count, m)
    sample, data = first(SAMPLE, data), jax.device_put(data)
    truth = by_scipy(prepare(sample), plain_diffrax.TF, 1e-13)
    rtol = calibrated(partial(values, sample), truth)
    peers = [
        partial(plain_gradient, data, calibrated(partial(plain_values, sample, solver=s), truth), s)
        for s in plain_diffrax.SOLVERS
    ]
    jobs = [partial(values, data, rtol), partial(gradient, data, rtol), *peers]
    waits = [compiling(job) for job in jobs]
    own, theirs = jobs[1]()["A"], peers[0]()["A"]
    assert np.abs(own - theirs).max() < 1e-5 * np.abs(theirs).max()
    forward, backward, *plain = (1e6 * t / count for t in seconds(*jobs, rounds=3))
    return {
        "states": m,
        "problems": count,
        "values, µs": forward,
        "gradient, µs": backward,
        "gradient, in values": backward / forward,
        "plain Diffrax, µs": min(plain),
        "× plain Diffrax": min(plain) / backward,
        "compiling, s": waits[1],
    }
