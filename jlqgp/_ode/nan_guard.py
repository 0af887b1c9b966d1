"""A guard around each step of a solver."""

from typing import Any, ClassVar, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jlqgp._common.arrays import Scalar, float_dtype, max_abs

from .dense import NODES, Sampled


class NanGuard(diffrax.AbstractAdaptiveSolver, diffrax.AbstractWrappedSolver):
    """A solver whose wild trial steps cannot reach the gradient, and whose output is `Sampled`.

    A rejected step has a zero cotangent, but zero times an overflow is NaN.
    """

    solver: diffrax.AbstractSolver
    reverse_mode: bool = eqx.field(static=True)
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = Sampled
    # Forward-mode adjoints set this on a solver that leaves it None, but cannot through a wrapper.
    scan_kind: ClassVar = "set on the inner solver"

    def __init__(self, solver: diffrax.AbstractSolver, adjoint: diffrax.AbstractAdjoint) -> None:
        self.reverse_mode = isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint)
        if not self.reverse_mode and getattr(solver, "scan_kind", "none to set") is None:
            kind = "lax" if isinstance(adjoint, diffrax.ForwardMode) else "bounded"
            solver = eqx.tree_at(lambda s: s.scan_kind, solver, kind, is_leaf=lambda x: x is None)
        self.solver = solver  # pyright: ignore[reportIncompatibleVariableOverride]

    @property
    def root_finder(self) -> Any:
        """Diffrax gives an implicit solver its tolerances through this."""
        return cast(Any, self.solver).root_finder

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.solver.init(terms, t0, t1, y0, args)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        inputs, rest = eqx.partition((t0, t1, y0, args, solver_state), eqx.is_inexact_array)
        inputs, token = _enter(inputs) if self.reverse_mode else (inputs, None)
        start, end, y, system, state = eqx.combine(inputs, rest)
        outcome: Any = self.solver.step(terms, start, end, y, system, state, made_jump)
        y1, error, info, state, result = outcome
        if (samples := info.get("samples")) is None:
            # Interpolants depend on time only through the share of the step.
            unit = self.solver.interpolation_cls(
                t0=jnp.zeros_like(t0), t1=jnp.ones_like(t0), **info
            )
            between = jax.vmap(unit.evaluate)(NODES[1:-1].astype(y0.dtype))
            samples = jnp.vstack([y0, between, y1])
        tame = max_abs(error * 1e-10) < 1 + max_abs(y0)
        samples = _leave(samples, token, tame) if self.reverse_mode else samples
        samples = jnp.where(tame, samples, 0)
        y1, error = samples[-1] * args.rounding_up(), jnp.where(tame, error, jnp.inf)
        return y1, error, {"samples": samples}, state, result


# On the way back, the token's cotangent tells `_enter` what `_leave` learnt of the step.
@jax.custom_vjp
def _enter(inputs: PyTree) -> tuple[PyTree, Scalar]:
    return inputs, jnp.zeros(())


@jax.custom_vjp
def _leave(output: Array, token: Any, tame: Array) -> Array:
    return output


_enter.defvjp(
    lambda inputs: (_enter(inputs), None),
    lambda _, back: (jax.tree.map(lambda x: jnp.where(back[1] > 0, x, 0), back[0]),),
)
_leave.defvjp(
    lambda output, token, tame: (output, tame),
    lambda tame, back: (back, tame.astype(float_dtype()), None),
)
