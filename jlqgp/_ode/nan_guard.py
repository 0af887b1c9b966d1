"""A wrapper for any solver that keeps the overflow of a rejected step out of the gradient."""

from collections.abc import Callable
from typing import ClassVar, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jlqgp._backend.capture import closure_converted
from jlqgp._common.arrays import max_abs

from .adjoints import loop_kind
from .dense import NODES, StepPolynomial
from .flat_state import FlatSystem
from .types import DenseInfo, Flag, FlatState, StepTime

# What a step gives: first the parts that have derivatives, then whether it is bounded and the rest.
_Outcome = tuple[PyTree, PyTree]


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
            kind = loop_kind(adjoint)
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

    # Diffrax traces a step four times, mostly to learn its shapes. With `jit`, once is enough.
    @eqx.filter_jit(inline=True)  # pyright: ignore[reportCallIssue]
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
        def checked_step(inputs: PyTree) -> _Outcome:
            start, end, y, system, state = eqx.combine(inputs, rest)
            tried: PyTree = self.solver.step(terms, start, end, y, system, state, made_jump)
            y1, error, info, state, result = tried
            if (samples := info.get("samples")) is None:
                # Interpolants depend on time only through the fraction of the step.
                unit = self.solver.interpolation_cls(
                    t0=jnp.zeros_like(t0), t1=jnp.ones_like(t0), **info
                )
                samples = jnp.vstack([y, jax.vmap(unit.evaluate)(NODES[1:-1].astype(y0.dtype)), y1])
            # A step has blown up if its error is 10¹⁰ times the state, or what its sources give it.
            is_bounded = max_abs(error * 1e-10) < 1 + max_abs(y) + max_abs(system.sizes.sources)
            carried, kept = eqx.partition(state, eqx.is_inexact_array)
            return (samples, carried), (is_bounded, error, kept, result)

        inputs, rest = eqx.partition((t0, t1, y0, args, solver_state), eqx.is_inexact_array)
        if self.reverse_mode:
            # A custom derivative sees only its arguments, so the step's closure must become one.
            outcome = _guarded(closure_converted(checked_step, inputs), inputs)
        else:
            outcome = checked_step(inputs)
        (samples, carried), (is_bounded, error, kept, result) = outcome
        # An infinite error rejects the step.
        samples, error = jnp.where(is_bounded, samples, 0), jnp.where(is_bounded, error, jnp.inf)
        y1, state = samples[-1] * args.rounding_up(), eqx.combine(carried, kept)
        return y1, error, {"samples": samples}, state, result


@eqx.filter_custom_jvp
def _guarded(step: Callable[[PyTree], _Outcome], inputs: PyTree) -> _Outcome:
    """`step(inputs)`, with no derivative if it has blown up."""
    return step(inputs)


@_guarded.def_jvp
def _(primals: PyTree, tangents: PyTree) -> tuple[_Outcome, PyTree]:
    is_moving = jax.tree.map(lambda x: x is not None, tangents, is_leaf=lambda x: x is None)
    moving, still = eqx.partition(primals, is_moving, is_leaf=lambda x: x is None)

    def of_moving(moving: PyTree) -> _Outcome:
        step, inputs = eqx.combine(moving, still)
        return step(inputs)

    outputs, linear, others = jax.linearize(of_moving, moving, has_aux=True)
    # Reverse mode runs this line backward, so there the cotangents are masked last of all.
    slopes = linear(jax.tree.map(lambda x: jnp.where(others[0], x, 0), tangents))
    return (outputs, others), (slopes, jax.tree.map(lambda _: None, others))
