"""A wrapper for any solver that keeps the overflow of a rejected step out of the gradient."""

from typing import ClassVar, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jlqgp._common.arrays import Scalar, float_dtype, max_abs

from .dense import NODES, StepPolynomial
from .flat_state import FlatSystem
from .types import DenseInfo, Flag, FlatState, StepTime


class NanGuard(diffrax.AbstractAdaptiveSolver, diffrax.AbstractWrappedSolver):
    """Wraps a solver, so that a trial step that blows up cannot spoil the gradient.

    A rejected step has a zero cotangent, but zero times an overflow is NaN. So the cotangents of
    such a step's inputs are set to zero outright. The wrapper also turns any solver's interpolant
    into a `StepPolynomial`.
    """

    solver: diffrax.AbstractSolver
    reverse_mode: bool = eqx.field(static=True)
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = StepPolynomial
    # Forward-mode adjoints set this on a solver that leaves it None, but cannot through a wrapper.
    scan_kind: ClassVar = "set on the inner solver"

    def __init__(self, solver: diffrax.AbstractSolver, adjoint: diffrax.AbstractAdjoint) -> None:
        self.reverse_mode = isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint)
        if not self.reverse_mode and getattr(solver, "scan_kind", "none to set") is None:
            kind = "lax" if isinstance(adjoint, diffrax.ForwardMode) else "bounded"
            solver = eqx.tree_at(lambda s: s.scan_kind, solver, kind, is_leaf=lambda x: x is None)
        self.solver = solver  # pyright: ignore[reportIncompatibleVariableOverride]

    @property
    def root_finder(self) -> PyTree:
        """Diffrax gives an implicit solver its tolerances through this."""
        return cast(diffrax.AbstractImplicitSolver, self.solver).root_finder

    def order(self, terms: diffrax.AbstractTerm) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: diffrax.AbstractTerm) -> float | Array | np.ndarray | None:
        return self.solver.error_order(terms)

    def init(
        self,
        terms: diffrax.AbstractTerm,
        t0: StepTime,
        t1: StepTime,
        y0: FlatState,
        args: FlatSystem,
    ) -> PyTree:
        return self.solver.init(terms, t0, t1, y0, args)

    def func(
        self, terms: diffrax.AbstractTerm, t0: StepTime, y0: FlatState, args: FlatSystem
    ) -> FlatState:
        return self.solver.func(terms, t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: StepTime,
        t1: StepTime,
        y0: FlatState,
        args: FlatSystem,
        solver_state: PyTree,
        made_jump: Flag,
    ) -> tuple[FlatState, FlatState, DenseInfo, PyTree, diffrax.RESULTS]:
        inputs, rest = eqx.partition((t0, t1, y0, args, solver_state), eqx.is_inexact_array)
        inputs, token = _guard_inputs(inputs) if self.reverse_mode else (inputs, None)
        start, end, y, system, state = eqx.combine(inputs, rest)
        outcome: PyTree = self.solver.step(terms, start, end, y, system, state, made_jump)
        y1, error, info, state, result = outcome
        if (samples := info.get("samples")) is None:
            # Interpolants depend on time only through the fraction of the step.
            unit = self.solver.interpolation_cls(
                t0=jnp.zeros_like(t0), t1=jnp.ones_like(t0), **info
            )
            between = jax.vmap(unit.evaluate)(NODES[1:-1].astype(y0.dtype))
            samples = jnp.vstack([y0, between, y1])
        # A step has blown up if its error is 10¹⁰ times the state. An infinite error rejects it.
        is_bounded = max_abs(error * 1e-10) < 1 + max_abs(y0)
        samples = _guard_output(samples, token, is_bounded) if self.reverse_mode else samples
        samples = jnp.where(is_bounded, samples, 0)
        y1, error = samples[-1] * args.rounding_up(), jnp.where(is_bounded, error, jnp.inf)
        return y1, error, {"samples": samples}, state, result


# Both guards are the identity. In reverse mode the output's guard runs first, and sends
# `is_bounded` to the inputs' guard as the cotangent of a dummy scalar, the token.
@jax.custom_vjp
def _guard_inputs(inputs: PyTree) -> tuple[PyTree, Scalar]:
    return inputs, jnp.zeros(())


@jax.custom_vjp
def _guard_output(output: Array, token: Scalar | None, is_bounded: Array) -> Array:
    return output


def _guard_inputs_backward(_: None, cotangents: tuple[PyTree, Scalar]) -> tuple[PyTree]:
    of_inputs, is_bounded = cotangents
    return (jax.tree.map(lambda x: jnp.where(is_bounded > 0, x, 0), of_inputs),)


_guard_inputs.defvjp(lambda inputs: (_guard_inputs(inputs), None), _guard_inputs_backward)
_guard_output.defvjp(
    lambda output, token, is_bounded: (output, is_bounded),
    lambda is_bounded, cotangent: (cotangent, is_bounded.astype(float_dtype()), None),
)
