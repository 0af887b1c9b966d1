"""The default solver: Diffrax's `Dopri8`, with its stages kept as matrices.

The tableau is Diffrax's. Its own step serves every kind of Runge–Kutta method and state; this one
takes a fraction of the time to trace and to run, and saves reverse mode a pass.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jlqgp._backend.accelerator import is_accelerator
from jlqgp._backend.capture import closure_converted
from jlqgp._backend.kernels import fusion_barrier
from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Scalar

from .dense import NODES, StepPolynomial
from .flat_state import FlatSystem
from .interpolant import improved_weights
from .types import DenseInfo, Flag, FlatState, StepTime

Slopes = Float[Array, "stages size"]
Parts = tuple[Array, Array]  # P and the probe, or their slopes
Stage = Callable[[Array, Slopes], Slopes]
# The last slope of the step before, and whether there was such a step.
LastSlope = tuple[Float[Array, " size"], Bool[Array, ""]]

# The Butcher tableau as full arrays, so that a loop can index it by stage.
_TABLEAU = diffrax.Dopri8.tableau
_STAGES = len(_TABLEAU.b_sol)
_TIMES = np.append(0, _TABLEAU.c)
_STAGE_WEIGHTS = np.array([np.pad(row, (0, _STAGES - len(row))) for row in ([], *_TABLEAU.a_lower)])
_POLYNOMIALS: np.ndarray = diffrax.Dopri8.interpolation_cls.eval_coeffs  # pyright: ignore
_NODE_WEIGHTS = np.array([np.polyval(p, NODES[:-1]) * NODES[:-1] for p in _POLYNOMIALS]).T
_NODE_WEIGHTS = improved_weights(_STAGE_WEIGHTS, NODES[:-1], _NODE_WEIGHTS)
# Times the slopes, these rows give the increment at each node, and lastly the error estimate.
_OUTPUT_WEIGHTS = np.vstack([_NODE_WEIGHTS, _TABLEAU.b_sol, _TABLEAU.b_error])


class MatrixDopri8(diffrax.AbstractAdaptiveSolver):
    """The explicit Dormand–Prince method of order 8, as a Diffrax solver."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = StepPolynomial
    ORDER: ClassVar = 8

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return self.ORDER

    def init(
        self,
        terms: diffrax.AbstractTerm,
        t0: StepTime,
        t1: StepTime,
        y0: FlatState,
        args: FlatSystem,
    ) -> LastSlope:
        return jnp.zeros_like(y0), jnp.array(False)

    def func(
        self, terms: diffrax.AbstractTerm, t0: StepTime, y0: FlatState, args: FlatSystem
    ) -> FlatState:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: StepTime,
        t1: StepTime,
        y0: FlatState,
        args: FlatSystem,
        solver_state: LastSlope,
        made_jump: Flag,
    ) -> tuple[FlatState, FlatState, DenseInfo, LastSlope, diffrax.RESULTS]:
        if is_accelerator():
            samples, error = _step_unrolled(args, t0, t1, y0)
            state = solver_state
        else:
            last, has_last = solver_state
            reuse = has_last & ~jnp.asarray(made_jump)
            slopes = _slopes(partial(_stage, args, t0, t1, y0), last, reuse)
            samples, error = _samples_and_error(t1 - t0, y0, slopes)
            state = jax.lax.stop_gradient(slopes[-1]), jnp.array(True)
        return samples[-1], error, {"samples": samples}, state, diffrax.RESULTS.successful

    def samples(
        self, system: FlatSystem, t0: Scalar, t1: Scalar, y0: Float[Array, " size"]
    ) -> Float[Array, "nodes size"]:
        """The samples of one step on its own, for `with_replay` to differentiate."""
        return self.samples_and_error(system, t0, t1, y0)[0]

    def samples_and_error(
        self, system: FlatSystem, t0: Scalar, t1: Scalar, y0: Float[Array, " size"]
    ) -> tuple[Float[Array, "nodes size"], Float[Array, " size"]]:
        """The same with the estimate of their error, by which `rewind` can choose its own steps."""
        if is_accelerator():
            return _step_unrolled(system, t0, t1, y0)
        slopes = _every_stage(partial(_stage, system, t0, t1, y0), y0)
        return _samples_and_error(t1 - t0, y0, slopes)


def _samples_and_error(
    length: Scalar, y0: Float[Array, " size"], slopes: Slopes
) -> tuple[Float[Array, "nodes size"], Float[Array, " size"]]:
    outputs = matmul(length * _OUTPUT_WEIGHTS.astype(y0.dtype), slopes)
    # y0 is repeated by a product: the derivative of a broadcast is a sum too long for a kernel.
    return matmul(jnp.ones((len(NODES), 1), y0.dtype), y0[None]) + outputs[:-1], outputs[-1]


def _stage(
    system: FlatSystem, t0: Scalar, t1: Scalar, y0: Array, i: Array, slopes: Slopes
) -> Slopes:
    """Add the slope of stage i to those before it."""
    fraction, weights = (
        jax.lax.dynamic_index_in_dim(x.astype(y0.dtype), i, allow_negative_indices=False)
        for x in (_TIMES, _STAGE_WEIGHTS)
    )
    # A stage at the step's end uses t1 itself, so that rounding cannot carry it over a break.
    t = jnp.where(fraction[0] == 1, t1, t0 + fraction[0] * (t1 - t0))
    y = fusion_barrier(y0 + (t1 - t0) * matmul(weights, slopes)[0])
    new = _join(_slope(system, t, system.split(y)))
    return slopes.at[i].add(new, mode="promise_in_bounds", wrap_negative_indices=False)


def _slope(system: FlatSystem, t: Scalar, state: Parts) -> Parts:
    """The slopes of P and of the probe. The probe only limits the steps, and has no derivative."""
    P, probe = state
    slope, probe_slope = system.slopes(t, P, jax.lax.stop_gradient(probe))
    return slope, jax.lax.stop_gradient(probe_slope)


_slope_traced_once = eqx.filter_jit(_slope)


def _join(parts: Parts) -> Float[Array, " size"]:
    return fusion_barrier(jnp.concatenate([fusion_barrier(x).ravel() for x in parts]))


def _step_unrolled(
    system: FlatSystem, t0: Scalar, t1: Scalar, y0: Float[Array, " size"]
) -> tuple[Float[Array, "nodes size"], Float[Array, " size"]]:
    """A step's samples and error, with its stages written out, as suits an accelerator.

    No slope is then read for a weight of zero, and reverse mode adds up the gradient for the
    coefficients once a step. The last slope of the step before is not reused: in a batch, one
    member that has crossed a break would make all compute it anyway.
    """
    length = t1 - t0
    start = system.split(y0)
    slopes: list[Parts] = []
    for fraction, weights in zip(_TIMES.tolist(), _STAGE_WEIGHTS, strict=True):
        state = start
        if slopes:
            state = jax.tree.map(lambda y, *k, w=weights: y + length * _weigh(w, k), start, *slopes)
        t = t1 if fraction == 1 else t0 + fraction * length
        slopes.append(_slope_traced_once(system, t, state))
    flat = [_join(k) for k in slopes]
    at_nodes = _weigh(_OUTPUT_WEIGHTS[:-1].T[..., None], flat)
    return y0 + length * at_nodes, length * _weigh(_OUTPUT_WEIGHTS[-1], flat)


def _weigh(weights: np.ndarray, terms: Sequence[Array]) -> Array:
    """The sum of the terms, each times its entry or column of the weights."""
    pairs = zip(weights.astype(terms[0].dtype), terms, strict=False)
    return reduce(jnp.add, (weight * term for weight, term in pairs if weight.any()))


def _stages_from(first: Array | np.int32, stage: Stage, slopes: Slopes) -> Slopes:
    return jax.lax.fori_loop(
        first, np.int32(_STAGES), lambda i, slopes: stage(jnp.int32(i), slopes), slopes
    )


def _every_stage(stage: Stage, like: Float[Array, " size"]) -> Slopes:
    """The slopes of all stages, by a loop of fixed length, which reverse mode needs."""
    return _stages_from(np.int32(0), stage, jnp.zeros((_STAGES, len(like)), like.dtype))


def _slopes(stage: Stage, last: Float[Array, " size"], reuse: Bool[Array, ""]) -> Slopes:
    """The slopes of all stages. With `reuse`, the first is the `last` of the step before."""
    shape = _STAGES, len(last)

    @eqx.filter_custom_jvp
    def stages_with_fsal(stage: Stage, last: Array, reuse: Array) -> Slopes:
        """First same as last: reuse the previous step's final slope."""
        slopes = jnp.zeros(shape, last.dtype).at[0].set(jnp.where(reuse, last, 0))
        return _stages_from(reuse.astype(jnp.int32), stage, slopes)

    @stages_with_fsal.def_jvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[Slopes, Slopes]:
        return eqx.filter_jvp(partial(_every_stage, like=primals[1]), primals[:1], tangents[:1])

    # A custom derivative sees only its arguments, so all that the stage closes over must be one.
    stage = closure_converted(stage, np.int32(0), jnp.zeros(shape, last.dtype))
    return stages_with_fsal(stage, last, reuse)
