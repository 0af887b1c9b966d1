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
from jaxtyping import Array, Bool, Float, PyTree

from jlqgp._backend.kernels import fusion_barrier
from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Scalar

from .dense import NODES, Sampled
from .flat_state import FlatSystem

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


class MatrixDopri8(diffrax.AbstractAdaptiveSolver):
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
        last, has_last = solver_state
        slopes = _slopes(
            partial(_stage, args, t0, t1, y0), last, has_last & ~jnp.asarray(made_jump)
        )
        outcomes = matmul((t1 - t0) * _OUTCOMES.astype(y0.dtype), slopes)
        # As a product, since the derivative of a broadcast is a sum too long for a kernel.
        samples = matmul(jnp.ones((len(NODES), 1), y0.dtype), y0[None]) + outcomes[:-1]
        state = jax.lax.stop_gradient(slopes[-1]), jnp.array(True)
        return samples[-1], outcomes[-1], {"samples": samples}, state, diffrax.RESULTS.successful


def _stage(
    system: FlatSystem, t0: Scalar, t1: Scalar, y0: Array, i: Array, slopes: Slopes
) -> Slopes:
    """Add the slope of stage i to those before it."""
    share, weights = (
        jax.lax.dynamic_index_in_dim(x.astype(y0.dtype), i, allow_negative_indices=False)
        for x in (_TIMES, _LOWER)
    )
    t = jnp.where(share[0] == 1, t1, t0 + share[0] * (t1 - t0))
    P, probe = system.split(fusion_barrier(y0 + (t1 - t0) * matmul(weights, slopes)[0]))
    slope, push = system.slopes(t, P, jax.lax.stop_gradient(probe))
    new = fusion_barrier(
        jnp.concatenate([fusion_barrier(x).ravel() for x in (slope, jax.lax.stop_gradient(push))])
    )
    return slopes.at[i].add(new, mode="promise_in_bounds", wrap_negative_indices=False)


def _slopes(stage: Stage, last: Float[Array, " size"], reuse: Bool[Array, ""]) -> Slopes:
    """The slopes of all stages. With `reuse`, the first is the `last` of the step before."""
    shape = _STAGES, len(last)

    def run(stage: Stage, first: Array | np.int32, slopes: Slopes) -> Slopes:
        return jax.lax.fori_loop(
            first, np.int32(_STAGES), lambda i, slopes: stage(jnp.int32(i), slopes), slopes
        )

    @eqx.filter_custom_jvp
    def stages_with_fsal(stage: Stage, last: Array, reuse: Array) -> Slopes:
        """First same as last: reuse the previous step's final slope."""
        slopes = jnp.zeros(shape, last.dtype).at[0].set(jnp.where(reuse, last, 0))
        return run(stage, reuse.astype(jnp.int32), slopes)

    @stages_with_fsal.def_jvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[Slopes, Slopes]:
        # Reverse mode needs a loop of fixed length, so here every stage is computed.
        every_stage = partial(run, first=np.int32(0), slopes=jnp.zeros(shape, primals[1].dtype))
        return eqx.filter_jvp(every_stage, primals[:1], tangents[:1])

    # A custom derivative sees only its arguments, so all that the stage closes over must be one.
    stage = eqx.filter_closure_convert(stage, np.int32(0), jax.ShapeDtypeStruct(shape, last.dtype))
    return stages_with_fsal(stage, last, reuse)
