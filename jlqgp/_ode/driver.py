"""Integrate an equation over a horizon: check the options, and choose the method."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.kernels import compile_as_kernel
from jlqgp._common.arrays import Scalar, as_array, float_dtype
from jlqgp._common.checks import check_count
from jlqgp._common.status import Status
from jlqgp._common.tracing import concrete_or_none, is_traced
from jlqgp._equations.equation import Equation
from jlqgp._problem.checks import check_shape, check_values
from jlqgp._problem.coefficients import Frozen, TimeVarying, varying_in
from jlqgp._problem.horizon import in_horizon, times_within

from .breaks import split_at_breaks
from .dense import NODES
from .diffeqsolve import Integration, SolverOptions, run_diffrax
from .trajectory import Trajectory, unpadded

_FEW = 32
_FIRST_STEPS = 1024
_MOST_STEPS = 65536
_FIRST_BYTES = 2**27
_MOST_BYTES = 2**30


def integrate(
    build: Callable[[Any], Equation],
    tree: Any,
    horizon: tuple[Scalar, Scalar],
    shape: tuple[int, ...],
    *,
    backward: bool,
    ts: Any = None,
    rtol: Any = None,
    atol: Any = None,
    solver: Any = None,
    adjoint: Any = None,
    max_steps: int | None = None,
) -> Trajectory:
    """Integrate `build(tree)`, whose matrices have the given shape.

    Where the outcome can be seen, outside `jit` and `vmap`, running out of steps leads to the
    next method. So an ordinary problem never pays for compiling the stiff solver.
    """
    check_methods(solver, adjoint)
    usual = np.array(1e-8 if float_dtype() == np.float64 else 1e-5, float_dtype())
    rtol = usual if rtol is None else as_tolerance(rtol, "rtol")
    atol = None if atol is None else as_tolerance(atol, "atol")
    ts = None if ts is None else times_within(ts, *horizon)
    # A function may hide a pulse between two long steps.
    varying = varying_in(tree)
    opaque = any(isinstance(c, TimeVarying | Frozen) for c in varying)
    breaks = sum(len(c.breaks) for c in varying)
    step_bytes = 0 if ts is not None else len(NODES) * math.prod(shape) * float_dtype().itemsize
    traced = is_traced((tree, horizon, ts))
    hidden = traced and concrete_or_none((tree, horizon, ts)) is None

    trajectory = None
    for method, steps in _attempts(solver, max_steps, step_bytes, breaks, hidden):
        reverse = adjoint or diffrax.RecursiveCheckpointAdjoint(min(steps, 64))
        # The stiff solver needs the probe only for derivatives. Without it, it can pass over
        # oscillations that the solution does not share.
        probing = np.array(method != "stiff" or traced)
        options = SolverOptions(rtol, atol, probing, method, reverse, steps, 16 if opaque else 1)
        trajectory = _attempt(build, tree, *horizon, ts, options, shape, backward)
        if concrete_or_none(trajectory.status) != Status.MAX_STEPS:
            break
    assert trajectory is not None
    return trajectory


def _attempts(
    solver: Any, max_steps: int | None, step_bytes: int, breaks: int, hidden: bool
) -> Iterator[tuple[Any, int]]:
    methods = [diffrax.Dopri8(), "stiff"] if solver is None else [solver]
    if max_steps is not None:
        budgets = [check_count(max_steps, "max_steps")]
    elif step_bytes:
        first = min(_FIRST_STEPS, max(_FIRST_BYTES // step_bytes, 128)) + 2 * breaks
        budgets = [first, max(min(_MOST_STEPS, _MOST_BYTES // step_bytes), first)]
    else:
        budgets = [_MOST_STEPS + 2 * breaks] if hidden else [_FIRST_STEPS, _MOST_STEPS]
    for steps in dict.fromkeys(budgets):
        for method in methods:
            # A stiff step costs many explicit ones, and few are needed where they help.
            capped = method == "stiff" and solver is None and max_steps is None
            yield method, min(steps, 4 * budgets[0]) if capped else steps


@eqx.filter_jit
def _attempt(
    build: Callable[[Any], Equation],
    tree: Any,
    t0: Scalar,
    tf: Scalar,
    ts: Float[Array, " times"] | None,
    options: SolverOptions,
    shape: tuple[int, ...],
    backward: bool,
) -> Trajectory:
    tree, axis = split_at_breaks(tree, t0, tf, backward=backward)
    reverse_mode = isinstance(options.adjoint, diffrax.RecursiveCheckpointAdjoint)

    def storing(elapsed: Float[Array, " times"] | None) -> Integration:
        return compile_as_kernel(
            lambda: run_diffrax(build(tree), axis, elapsed, options), reverse_mode=reverse_mode
        )

    if ts is None:
        run = storing(None)
        output, status = run.output, run.status
    else:
        order = _argsort(axis.elapsed(ts))
        run = storing(axis.elapsed(ts)[order])
        output = unpadded(jnp.asarray(run.output), shape)[_argsort(order)]
        status = jnp.where(in_horizon(ts, t0, tf).all(), run.status, Status.INVALID_INPUT.value)
    return Trajectory(output, ts, t0, tf, status, run.reached, run.steps, shape, backward)


def _argsort(x: Array) -> Array:
    """For a few numbers by counting, since a kernel cannot sort."""
    if len(x) > _FEW:
        return jnp.argsort(x)
    place = np.arange(len(x))
    before = (x < x[:, None]) | ((x == x[:, None]) & (place < place[:, None]))
    return jnp.sum((jnp.sum(before, axis=1) == place[:, None]) * place, axis=1)


def as_tolerance(value: Any, name: str) -> Scalar:
    tolerance = as_array(value, name)
    check_shape(tolerance, name, (), "one number")
    check_values(tolerance, name, "nonnegative")
    eps = np.finfo(float_dtype()).eps
    if name == "rtol" and (rtol := concrete_or_none(tolerance)) is not None and rtol < eps:
        remedy = "" if eps < 1e-10 else ', or call jax.config.update("jax_enable_x64", True)'
        raise ValueError(
            f"rtol = {rtol:g} is below the precision of {float_dtype()}, {eps:.1e}. "
            f"Raise it{remedy}."
        )
    return tolerance


def check_methods(solver: Any, adjoint: Any) -> None:
    if not (
        solver is None or solver == "stiff" or isinstance(solver, diffrax.AbstractAdaptiveSolver)
    ):
        raise ValueError(
            f'solver must be "stiff", or a Diffrax solver with an error estimate such as '
            f"diffrax.Tsit5(), got {solver!r}."
        )
    if isinstance(adjoint, diffrax.BacksolveAdjoint):
        raise ValueError(
            "BacksolveAdjoint gives wrong gradients here, because the equations are unstable in "
            "reverse. Leave adjoint out, or use diffrax.ForwardMode() for forward mode."
        )
    if not (adjoint is None or isinstance(adjoint, diffrax.AbstractAdjoint)):
        raise ValueError(f"adjoint must be a Diffrax adjoint, got {adjoint!r}.")
