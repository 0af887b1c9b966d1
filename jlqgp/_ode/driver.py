"""Integrate an equation over a horizon: check the options, and choose the method."""

import math
from collections.abc import Callable, Iterator
from typing import Literal, TypedDict

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jlqgp._backend.kernels import compile_as_kernel
from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.staging import is_staged
from jlqgp._common.arrays import Scalar, Tree, as_array, float_dtype, moved_only_by
from jlqgp._common.checks import check_count
from jlqgp._common.status import Status
from jlqgp._common.tracing import concrete_or_none, is_traced
from jlqgp._equations.centre import Centre
from jlqgp._equations.centring import choose_centre
from jlqgp._equations.equation import Equation
from jlqgp._problem.checks import check_shape, check_values
from jlqgp._problem.clock import Clock
from jlqgp._problem.coefficients import Frozen, TimeVarying, Varying, breaks_in, varying_in
from jlqgp._problem.horizon import in_horizon, resolves_pulses
from jlqgp._problem.regimes import SomeProblem

from .adjoints import loop_kind
from .breaks import split_at_breaks
from .dense import NODES
from .diffeqsolve import Integration, SolverOptions, run_diffrax
from .doubling.advance import Doubler
from .trajectory import Deferred, Trajectory, unpadded
from .types import Tolerance

Solver = diffrax.AbstractSolver | Literal["stiff", "doubling"]

_MOST_SORTED_BY_COUNTING = 32
# The default limits on steps, and on the bytes of dense output: for a first attempt, and for a
# second if that runs out of steps.
_FIRST_STEPS = 1024
_MOST_STEPS = 65536
_SNUG_BYTES = 2**22
_FEWEST_SLOTS = 64
# An allocator takes a larger array fresh from the system, at ten times the cost.
_REUSED_BYTES = 2**25
_FIRST_BYTES = 2**27
_MOST_BYTES = 2**30
_MOST_UNSHARED = 128  # the breaks that a stack of regimes is taken to have, if they are not known


class IntegratorArguments(TypedDict):
    """A user's options, as `jlqgp.solve` describes them."""

    rtol: ArrayLike | None
    atol: ArrayLike | None
    solver: Solver | None
    adjoint: diffrax.AbstractAdjoint | None
    max_steps: int | None


def localise_problem(problem: SomeProblem, clock: Clock) -> tuple[SomeProblem, Centre | None]:
    """The problem in local time, and its centre."""
    problem = clock.local(problem)
    return problem, choose_centre(problem)


def integrate(
    build: Callable[[Tree, Centre | None], Equation],
    tree: Tree,
    horizon: tuple[Scalar, Scalar],
    shape: tuple[int, ...],
    ts: Float[Array, " times"] | None,
    arguments: IntegratorArguments,
    *,
    backward: bool,
    localise: Callable[[Tree, Clock], tuple[Tree, Centre | None]] = localise_problem,
    can_double: bool = False,
) -> Trajectory:
    """Integrate the equation `build(tree, centre)`, whose matrices have the given shape.

    `tree` holds the equation's coefficients. `localise` states it in local time, and gives the
    centre. `can_double` tells that it is an equation for `DoublingSteps`.
    """

    def attempt(options: SolverOptions) -> tuple[Trajectory, None]:
        return integrate_once(build, localise, tree, *horizon, ts, options, shape, backward), None

    entries = math.prod(shape) if ts is None else 0
    return with_fallbacks(attempt, (tree, horizon, ts), entries, arguments, can_double)[0]


def with_fallbacks(
    attempt: Callable[[SolverOptions], tuple[Trajectory, Tree]],
    inputs: PyTree,
    dense_entries: int,
    arguments: IntegratorArguments,
    can_double: bool = False,
) -> tuple[Trajectory, Tree]:
    """The result of the first attempt whose trajectory has not run out of steps, or of the last.

    The attempts read `inputs`, and their dense output has matrices of `dense_entries` entries. A
    second one is made only where the status can be read, outside `jit` and `vmap`. So an ordinary
    problem never pays for compiling another solver.
    """
    solver, adjoint, max_steps = arguments["solver"], arguments["adjoint"], arguments["max_steps"]
    check_methods(solver, adjoint, can_double)
    relative, absolute = _tolerances(arguments)
    varying = varying_in(inputs)
    has_functions = any(isinstance(c, TimeVarying | Frozen) for c in varying)
    breaks = sum(map(_count_breaks, varying))
    step_bytes = len(NODES) * dense_entries * float_dtype().itemsize
    traced = is_traced(inputs)
    # Under `grad` the status can be read. Under `jit` it cannot, even if all inputs are constants.
    is_abstract = concrete_or_none(inputs) is None if traced else is_staged()

    result = None
    budgets = _budgets(max_steps, step_bytes, breaks, is_abstract)
    attempts = list(_attempts(solver, budgets, can_double))
    snug = _fit_room(step_bytes) + 2 * breaks
    if max_steps is None and not is_abstract and snug < budgets[0]:
        attempts.insert(0, (attempts[0][0], snug))
    for method, steps in attempts:
        # The solvers that have a name need the probe only for derivatives. Without it, they can
        # pass over oscillations that the solution does not share.
        probing = np.array(not isinstance(method, str) or traced)
        min_steps = 16 if has_functions else 1  # a function may hide a pulse between two long steps
        result = attempt(
            SolverOptions(relative, absolute, probing, method, adjoint, steps, min_steps)
        )
        status = concrete_or_none(result[0].status)
        if steps >= budgets[0] if status is None else status != Status.MAX_STEPS:
            break
    assert result is not None
    return result


def _count_breaks(coefficient: Varying) -> int:
    """How many steps its breaks may cut. The regimes of a stack mostly share theirs."""
    *regimes, count = coefficient.breaks.shape
    if not regimes or not count:
        return count
    if (known := concrete_or_none(coefficient.breaks)) is None:
        return min(coefficient.breaks.size, max(count, _MOST_UNSHARED))
    return count if np.all(known == known[0]) else known.size


def _fit_room(slot_bytes: int) -> int:
    """The room for steps to try first, where a second attempt is possible.

    XLA writes to all of an array that it makes, so room costs time whether it is used or not.
    """
    if not slot_bytes:
        return _MOST_STEPS
    fewest = _FEWEST_SLOTS // (1 + (_FEWEST_SLOTS * slot_bytes > _REUSED_BYTES))
    return max(1 << max(_SNUG_BYTES // slot_bytes, 1).bit_length() - 1, fewest)


def first_slots(slot_bytes: int) -> int:
    """How many steps or samples to make room for by default, if each takes this many bytes."""
    return min(_FIRST_STEPS, max(_FIRST_BYTES // slot_bytes, 128))


def _budgets(max_steps: int | None, step_bytes: int, breaks: int, is_abstract: bool) -> list[int]:
    """The limits on steps to try, in order.

    Each break is allowed two more steps. If the values are abstract, under `jit` or `vmap`, only
    the first limit is tried, so it is the full one where steps take no memory.
    """
    if max_steps is not None:
        return [check_count(max_steps, "max_steps")]
    if step_bytes:
        first = first_slots(step_bytes) + 2 * breaks
        return sorted({first, max(min(_MOST_STEPS, _MOST_BYTES // step_bytes), first)})
    return [steps + 2 * breaks for steps in (_FIRST_STEPS, _MOST_STEPS)[is_abstract:]]


def _attempts(
    solver: Solver | None, budgets: list[int], can_double: bool
) -> Iterator[tuple[Solver, int]]:
    """The pairs of a solver and a limit on steps to try, in order."""
    if solver is not None:
        for steps in budgets:
            yield solver, steps
        return
    # A step of the other solvers costs many explicit ones, and few are needed where they help.
    few = [min(steps, 4 * budgets[0]) for steps in budgets]
    fallback: Solver = "doubling" if can_double else "stiff"
    for steps, fewer in zip(budgets, few, strict=True):
        yield diffrax.Dopri8(), steps
        yield fallback, fewer
    if can_double:  # It gives up where its rounding errors would be too large.
        yield "stiff", few[-1]


def _tolerances(arguments: IntegratorArguments) -> tuple[Tolerance, Scalar | None]:
    """The checked rtol, or its default, and the checked atol."""
    rtol, atol = arguments["rtol"], arguments["atol"]
    default = np.array(1e-8 if float_dtype() == np.float64 else 1e-5, float_dtype())
    relative = default if rtol is None else as_tolerance(rtol, "rtol")
    return relative, None if atol is None else as_tolerance(atol, "atol")


def doubler_for(arguments: IntegratorArguments) -> tuple[Doubler, Deferred]:
    """The checked options of a solve by doubling, and of the integration that it defers."""
    adjoint, max_steps = arguments["adjoint"], arguments["max_steps"]
    check_methods(None, adjoint)
    rtol, atol = _tolerances(arguments)
    rtol, steps = as_array(rtol, "rtol"), _budgets(max_steps, 0, 0, is_abstract=True)[0]
    return Doubler(rtol, loop_kind(adjoint), steps), Deferred(rtol, atol, adjoint, max_steps)


@eqx.filter_jit
@in_plain_mode
def integrate_once(
    build: Callable[[Tree, Centre | None], Equation],
    localise: Callable[[Tree, Clock], tuple[Tree, Centre | None]],
    tree: Tree,
    t0: Scalar,
    tf: Scalar,
    ts: Float[Array, " times"] | None,
    options: SolverOptions,
    shape: tuple[int, ...],
    backward: bool,
) -> Trajectory:
    """One compiled integration, with one solver and one limit on steps."""
    clock, breaks = Clock(t0, tf), breaks_in(tree)
    tree, centre = localise(tree, clock)
    span = tf - clock.t0
    is_resolved = resolves_pulses(tree, span)
    tree, axis = split_at_breaks(tree, t0 - clock.t0, span, backward=backward)

    def run_saving_at(elapsed: Float[Array, " times"] | None) -> Integration:
        return compile_as_kernel(
            lambda: run_diffrax(build(tree, centre), axis, elapsed, options),
            reverse_mode=options.is_reverse_mode,
        )

    if ts is None:
        run = run_saving_at(None)
        status, ends = run.status, moved_only_by(run.output.ends, (t0, tf, breaks))  # pyright: ignore
        output = eqx.tree_at(lambda dense: dense.ends, run.output, ends)
    else:
        # Diffrax needs the times in its own order. Sorting the permutation restores the user's.
        elapsed = tf - ts if backward else ts - t0
        order = _argsort(elapsed)
        run = run_saving_at(elapsed[order])
        output = unpadded(jnp.asarray(run.output), shape)[_argsort(order)]
        status = jnp.where(in_horizon(ts, t0, tf).all(), run.status, Status.INVALID_INPUT.value)
    status = jnp.where(is_resolved | ~axis.is_valid, status, Status.IMPRECISE.value)
    reached = clock.absolute(run.reached, breaks)
    centre = centre and centre.delay(clock.t0)
    return Trajectory(output, ts, t0, tf, status, reached, run.steps, shape, backward, None, centre)


def _argsort(x: Array) -> Array:
    """A stable argsort. A few numbers are ranked by counting, since a kernel cannot sort."""
    if len(x) > _MOST_SORTED_BY_COUNTING:
        return jnp.argsort(x)
    place = np.arange(len(x))
    before = (x < x[:, None]) | ((x == x[:, None]) & (place < place[:, None]))
    return jnp.sum((jnp.sum(before, axis=1) == place[:, None]) * place, axis=1)


def as_tolerance(value: ArrayLike, name: str) -> Scalar:
    """Convert and check the tolerance called `name`, which is "rtol" or "atol"."""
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


def check_methods(solver: object, adjoint: object, can_double: bool = False) -> None:
    """Raise unless the solver and the adjoint are None, or of a kind that works here."""
    names = ("stiff", "doubling") if can_double else ("stiff",)
    is_named = isinstance(solver, str) and solver in names
    if not (solver is None or is_named or isinstance(solver, diffrax.AbstractAdaptiveSolver)):
        if solver == "doubling":
            raise ValueError(
                'solver="doubling" serves only solve and solve_batch. Pass "stiff", or nothing.'
            )
        raise ValueError(
            'solver must be "stiff", "doubling", or a Diffrax solver with an error estimate such '
            f"as diffrax.Tsit5(), got {solver!r}."
        )
    if isinstance(adjoint, diffrax.BacksolveAdjoint):
        raise ValueError(
            "BacksolveAdjoint gives wrong gradients here, because the equations are unstable in "
            "reverse. Leave adjoint out, or use diffrax.ForwardMode() for forward mode."
        )
    if not (adjoint is None or isinstance(adjoint, diffrax.AbstractAdjoint)):
        raise ValueError(f"adjoint must be a Diffrax adjoint, got {adjoint!r}.")
