"""A solution's gains and value function, as the loop reads them: once a stage, for all paths.

The gains are about 0, where they lose no more to rounding than a path's own state does. The value
is quadratic and would lose twice as many digits, so it stays about the solution's centre.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jlqgp._backend.accelerator import is_accelerator
from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Scalar, entry
from jlqgp._equations.centre import Centre, find_shift, shift_gain
from jlqgp._equations.gains import GainFormula
from jlqgp._ode.dense import DenseOutput, fraction_of, lagrange
from jlqgp._ode.trajectory import Trajectory
from jlqgp._problem.horizon import clamp_inside
from jlqgp._problem.per_regime import PerRegime
from jlqgp._problem.regimes import regimes_of
from jlqgp._solvers.feedback import Feedback
from jlqgp._solvers.solution import Solution
from jlqgp._solvers.steady.result import SteadyState


class Piece(NamedTuple):
    """One step of the solver, with its times as times to go. A first axis may hold all of them."""

    start: Scalar
    end: Scalar  # infinite for a slot that was not used
    samples: Float[Array, "nodes size"]  # each starts with the matrices, padded and flattened


class ValueTable(eqx.Module):
    """The matrix P of each regime's value function ½ zᵀP z, for z = (x, 1).

    It reads the solution's dense output with operations that a kernel can hold.
    """

    pieces: Piece
    last: Int[Array, ""]  # the last slot that was used
    tf: Scalar
    padded: tuple[int, ...] = eqx.field(static=True)  # the shape of the matrices in a sample
    z: int = eqx.field(static=True)

    def __init__(self, solution: Solution) -> None:
        trajectory, dense = solution._trajectory, solution._trajectory.output
        assert isinstance(dense, DenseOutput)
        self.pieces = Piece(dense.ends[:-1], dense.ends[1:], dense.samples)
        self.last, self.tf = dense.last.astype(jnp.int32), trajectory.tf
        self.padded, self.z = dense.shape, trajectory.shape[-1]

    def slot(self, t: Scalar) -> Int[Array, ""]:
        """Which piece holds this time."""
        starts, to_go = jax.lax.stop_gradient((self.pieces.start, self.tf - t))
        if is_accelerator():  # where counting is one kernel, and each halving three
            return jnp.clip(jnp.sum(starts < to_go, dtype=jnp.int32) - 1, 0, self.last)

        def halve(old: tuple[Array, Array]) -> tuple[Array, Array]:
            slot, leap = old
            later = jnp.minimum(slot + leap, self.last)
            return jnp.where(entry(starts, later) < to_go, later, slot), leap >> 1

        first = jnp.int32(0), jnp.int32(1 << len(starts).bit_length() - 1)
        return jax.lax.while_loop(lambda now: now[1] > 0, halve, first)[0]

    def __call__(self, t: Scalar, piece: Piece | None = None) -> Float[Array, "regimes z z"]:
        """P at time t. The caller may have looked up the `piece` that holds it."""
        if piece is None:
            slot = self.slot(t)
            piece = jax.tree.map(lambda rows: entry(rows, slot), self.pieces)
            assert piece is not None
        flat = matmul(
            lagrange(fraction_of(self.tf - t, piece.start, piece.end))[None], piece.samples
        )
        P = flat[0, : math.prod(self.padded)].reshape(-1, *self.padded[-2:])
        return P[:, -self.z :, -self.z :]


class SolutionGains(eqx.Module):
    """The matrix K of each regime's control K (x, 1)."""

    values: ValueTable
    formulas: PerRegime[GainFormula]
    horizon: tuple[Scalar, Scalar]
    centre: Centre | None

    def __init__(self, solution: Solution) -> None:
        self.values, problem = ValueTable(solution), solution.problem
        self.centre = solution._trajectory.centre
        self.formulas = regimes_of(problem).build(lambda member: GainFormula(member, self.centre))
        self.horizon = problem.t0, problem.tf

    def __call__(self, t: Scalar, piece: Piece | None = None) -> Float[Array, "regimes n z"]:
        inside = clamp_inside(t, *self.horizon)
        to_origin = find_shift(self.centre, None, t)
        return self.formulas.map(
            lambda formula, P: -shift_gain(formula(inside, P), to_origin), self.values(t, piece)
        )


class Constant(eqx.Module):
    """A table with one matrix for all times: one for each regime, or one for all."""

    matrices: Float[Array, "regimes i k"]

    def __call__(self, t: Scalar) -> Float[Array, "regimes i k"]:
        return self.matrices


class SampleTable(eqx.Module):
    """The matrices of a solution with `hold`. Each stays in force until the next sample."""

    trajectory: Trajectory
    has_gains: bool = eqx.field(static=True)  # or else values

    def __call__(self, t: Scalar) -> Float[Array, "regimes i k"]:
        matrices = self.trajectory(t).reshape(-1, *self.trajectory.shape[-2:])
        if self.has_gains:
            matrices = -shift_gain(matrices, find_shift(self.trajectory.centre, None, t))
        return matrices


class FilterTable(eqx.Module):
    """The three matrices of a `Compensator`, with the sign of the control K (x̂, 1)."""

    feedback: Feedback

    def __call__(self, t: Scalar) -> list[Float[Array, "i k"]]:
        K, drift, noise = self.feedback.compensator(t, None)
        return [-K, drift, noise]


Values = ValueTable | SampleTable | Constant
AffineGains = SolutionGains | SampleTable | Constant


def value_table(source: Solution | SteadyState) -> tuple[Values, Centre | None]:
    """The table, and the centre that it measures the state from."""
    if isinstance(source, Solution):
        trajectory = source._trajectory
        values = ValueTable(source) if source.hold is None else SampleTable(trajectory, False)
        return values, trajectory.centre
    m = source.D.shape[-1]
    S, D = source.S.reshape(-1, m, m), source._slope.reshape(-1, m, 1)
    # Only the differences between the regimes' constants matter.
    E = jnp.zeros(1) if source._long_run is None else source._long_run.relative
    values = Constant(jnp.block([[S, D], [D.mT, 2 * E[:, None, None]]]))
    return values, source._centred and source._centred.centre


def gain_table(source: Solution | SteadyState) -> AffineGains:
    if isinstance(source, Solution):
        return SolutionGains(source) if source._gains is None else SampleTable(source._gains, True)
    K = jnp.concatenate([-source.gain, source.offset[..., None]], axis=-1)
    return Constant(K.reshape(-1, *K.shape[-2:]))
