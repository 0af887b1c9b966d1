"""The default solver: Diffrax's `Dopri8`, with its stages kept as matrices.

The tableau and the interpolant are Diffrax's. Its own step serves every kind of Runge–Kutta method
and state; this one takes a fraction of the time to trace and to run, and saves reverse mode a pass.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jaxtyping import Array, Bool, Float

from jlqgp._backend.kernels.lowering import stored
from jlqgp._backend.matmul import product
from jlqgp._problem.coefficients import Scalar

from .dense import NODES, Sampled
from .flat_state import System

Slopes = Float[Array, "stages size"]
Stage = Callable[[Array, Slopes], Slopes]

_TABLEAU = diffrax.Dopri8.tableau
_STAGES = len(_TABLEAU.b_sol)
_TIMES = np.append(0, _TABLEAU.c)
_LOWER = np.array([np.pad(row, (0, _STAGES - len(row))) for row in ([], *_TABLEAU.a_lower)])
_POLYNOMIALS: Any = diffrax.Dopri8.interpolation_cls.eval_coeffs  # pyright: ignore
_BETWEEN = np.array([np.polyval(p, NODES[:-1]) * NODES[:-1] for p in _POLYNOMIALS]).T
# From the slopes to the increment at each node, and to the error.
_OUTCOMES = np.vstack([_BETWEEN, _TABLEAU.b_sol, _TABLEAU.b_error])


class Explicit(diffrax.AbstractAdaptiveSolver):
    """Its state is the last slope of the step before, and whether there was one."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = Sampled

    def order(self, terms: Any) -> int:
        return diffrax.Dopri8().order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return jnp.zeros_like(y0), jnp.array(False)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        last, known = solver_state
        slopes = _slopes(partial(_stage, args, t0, t1, y0), last, known & ~jnp.asarray(made_jump))
        outcomes = product((t1 - t0) * _OUTCOMES.astype(y0.dtype), slopes)
        # As a product, since the derivative of a broadcast is a sum too long for a kernel.
        samples = product(jnp.ones((len(NODES), 1), y0.dtype), y0[None]) + outcomes[:-1]
        state = jax.lax.stop_gradient(slopes[-1]), jnp.array(True)
        return samples[-1], outcomes[-1], {"samples": samples}, state, diffrax.RESULTS.successful


def _stage(system: System, t0: Scalar, t1: Scalar, y0: Array, i: Array, slopes: Slopes) -> Slopes:
    """Add the slope of stage i to those before it."""
    share, weights = (
        jax.lax.dynamic_index_in_dim(x.astype(y0.dtype), i, allow_negative_indices=False)
        for x in (_TIMES, _LOWER)
    )
    t = jnp.where(share[0] == 1, t1, t0 + share[0] * (t1 - t0))
    P, probe = system.split(stored(y0 + (t1 - t0) * product(weights, slopes)[0]))
    slope, push = system.slopes(t, P, jax.lax.stop_gradient(probe))
    new = stored(jnp.concatenate([stored(x).ravel() for x in (slope, jax.lax.stop_gradient(push))]))
    return slopes.at[i].add(new, mode="promise_in_bounds", wrap_negative_indices=False)


def _slopes(stage: Stage, last: Float[Array, " size"], reuse: Bool[Array, ""]) -> Slopes:
    """With `reuse`, the first slope is the `last` of the step before."""
    shape = _STAGES, len(last)
    # All that a stage reads becomes an argument, or its derivative would be lost.
    traced = jax.make_jaxpr(stage)(jnp.int32(0), jax.ShapeDtypeStruct(shape, last.dtype))

    def run(inputs: list[Array], first: Any, slopes: Slopes) -> Slopes:
        def body(i: Array, slopes: Slopes) -> Slopes:
            return eval_jaxpr(traced.jaxpr, inputs, jnp.int32(i), slopes)[0]

        return jax.lax.fori_loop(first, np.int32(_STAGES), body, slopes)

    @eqx.filter_custom_jvp
    def sparing(inputs: list[Array], last: Array, reuse: Array) -> Slopes:
        slopes = jnp.zeros(shape, last.dtype).at[0].set(jnp.where(reuse, last, 0))
        return run(inputs, reuse.astype(jnp.int32), slopes)

    @sparing.def_jvp
    def _(primals: Any, tangents: Any) -> tuple[Slopes, Slopes]:
        # Reverse mode needs a loop of fixed length, so here nothing is reused.
        whole = partial(run, first=np.int32(0), slopes=jnp.zeros(shape, primals[1].dtype))
        return eqx.filter_jvp(whole, primals[:1], tangents[:1])

    return sparing(list(traced.consts), last, reuse)
