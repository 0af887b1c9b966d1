"""The slope in a mark's variance, or in the covariance of the start, near 0.

Along a path that slope is the adjoint times z / 2σ, which is noise for a small σ, and lost at 0.
The mean's true slope is half its second derivative in the mark or the start. So pairs of paths
share all their random numbers, but for a small nudge either way that stands for a change in the
variance. The noise cancels within each pair. They run only if such a slope is asked for.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jlqgp._backend.cholesky import semidefinite_factor
from jlqgp._backend.errors import raise_unless_ok
from jlqgp._backend.matmul import matmul
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar, moved_only_by, symmetric
from jlqgp._common.derivatives import is_differentiated, stop_gradient_if
from jlqgp._common.status import Status, nan_unless_ok
from jlqgp._common.tracing import concrete_arrays, is_traced
from jlqgp._problem.channels import Jump
from jlqgp._problem.clock import OnLocalTime
from jlqgp._problem.coefficients import Coefficient, Interpolated, Piecewise, Varying, evaluate
from jlqgp._problem.per_regime import PerRegime
from jlqgp._problem.regimes import AnyProblem, groups_of, regimes_of

from .companions import Values, WeightedPaths, choose_rows, keep_where
from .discontinuities import measure_spread
from .rare_events import divide_horizon
from .setup import Outcome, Setup, number_pairs

# The standard deviations below which pairs do better than the user's own paths. That of a mark is
# a part of its mean, or of 1. That of a start, given the states before it, is a part of its own
# spread, of 1, or of a tenth of x0. Either way is unbiased, so units can only cost accuracy.
_SMALL_MARK, _SMALL_START = 0.2, 0.1
_NUDGE = 0.01  # of a start, as a part of how far the paths spread
_FAILED = (
    "The slope in a variance near 0 needs paths whose marks or starts are nudged a little to "
    "either side, and those failed with {status}. Define each function for such states, or hold "
    "that variance still with jax.lax.stop_gradient."
)
_SECOND = (
    "A simulation has no second derivative in a mark's variance or a covariance that is near 0. "
    "Hold it still with jax.lax.stop_gradient, or use jlqgp.moments."
)


class Variances(NamedTuple):
    """The arrays that give each jump's variance, and then the covariance of the start."""

    arrays: list[list[Array]]
    is_small: Bool[Array, " jumps+1"]

    def hold_small(self, problem: AnyProblem) -> tuple[AnyProblem, Float[Array, "m m"] | None]:
        """The problem and covariance for the user's paths, with no slope in a small variance."""
        *of_marks, of_start = _move_only(self.arrays, ~self.is_small)
        return _replace_variances(problem, of_marks), next(iter(of_start), None)


@jax.jit
@in_plain_mode
def _move_only(arrays: list[list[Array]], flags: Bool[Array, " jumps+1"]) -> list[list[Array]]:
    return [stop_gradient_if(~flag, own) for flag, own in zip(flags, arrays, strict=True)]


def find_small_variances(
    problem: AnyProblem, x0: Array, covariance: Float[Array, "m m"] | None
) -> Variances | None:
    """The variances, or None if it is known that no slope is taken in a small one."""
    arrays = [*map(_list_arrays, _list_jumps(problem)), [] if covariance is None else [covariance]]
    if not is_traced(arrays):
        return None
    regimes = regimes_of(problem)
    of_groups = ([(j.mean, j.variance) for j in group.dynamics.jumps] for group in regimes.groups)
    marks = PerRegime(tuple(of_groups), regimes.numbers)
    given = marks, (problem.t0, problem.tf), x0, covariance
    is_traced_each = np.array(list(map(is_traced, arrays)))
    if (known := concrete_arrays(given)) is None:
        is_small = _are_small(*stop_gradient(given))
    else:
        with jax.ensure_compile_time_eval():
            is_small = _are_small(*known)
        if not np.any(np.asarray(is_small) & is_traced_each):
            return None
    return Variances(arrays, is_small & jnp.stack(list(map(is_differentiated, arrays))))


def _list_jumps(problem: AnyProblem) -> list[Jump]:
    return [jump for member in groups_of(problem) for jump in member.dynamics.jumps]


def _list_arrays(jump: Jump) -> list[Array]:
    """The arrays of its variance, in any clock's time, apart from the breaks."""
    variance = jump.variance
    if isinstance(variance, Piecewise | Interpolated):
        return [variance.values]
    if not isinstance(variance, Varying):
        return [variance]
    function = variance.fn  # pyright: ignore[reportAttributeAccessIssue]
    return jax.tree.leaves(function.function if isinstance(function, OnLocalTime) else function)


def _replace_variances(problem: AnyProblem, arrays: list[list[Array]]) -> AnyProblem:
    """The problem with these arrays for the variances of its jumps."""
    if not (leaves := jax.tree.leaves(arrays)):
        return problem
    return eqx.tree_at(
        lambda p: [x for jump in _list_jumps(p) for x in _list_arrays(jump)], problem, leaves
    )


@jax.jit
@in_plain_mode
def _are_small(
    marks: PerRegime[list[tuple[Coefficient, Coefficient]]],
    horizon: tuple[Scalar, Scalar],
    x0: Array,
    covariance: Float[Array, "m m"] | None,
) -> Bool[Array, " jumps+1"]:
    x0 = jnp.atleast_2d(x0).mean(axis=0)

    def is_small_at(mark: tuple[Coefficient, Coefficient], t: Scalar) -> Bool[Array, ""]:
        mean, variance = (evaluate(c, (-1,), t, x0) for c in mark)
        return jnp.any(variance < _SMALL_MARK**2 * jnp.maximum(mean**2, 1))

    def is_ever_small(mark: tuple[Coefficient, Coefficient]) -> Bool[Array, " cells"]:
        return jax.vmap(functools.partial(is_small_at, mark))(divide_horizon(mark, *horizon)[0])

    each = marks.build(lambda own: list(map(is_ever_small, own)))
    found = list(map(jnp.any, jax.tree.leaves(each)))
    if covariance is None:
        return jnp.stack([*found, jnp.array(False)])
    spread = jnp.diag(semidefinite_factor(symmetric(covariance)))
    scale = jnp.maximum(jnp.sqrt(jnp.diag(covariance)), jnp.maximum(jnp.abs(x0) / 10, 1))
    return jnp.stack([*found, jnp.any(spread < _SMALL_START * scale)])


def draw_pairs(
    variances: Variances,
    setup: Setup,
    x0: Float[Array, "starts m"],
    values: Values,
    run: Callable[[Setup, PyTree], tuple[Outcome, Array]],
    throw: bool,
) -> tuple[WeightedPaths, ...]:
    """The two sides of the pairs that go with the user's paths, which have these starts and values.

    `run` takes a setup and starts, and gives their outcome and its status.
    """
    rows = choose_rows(len(values["cost"]))
    starts = jnp.broadcast_to(x0, values["final"].shape)[rows]
    given = setup, variances.is_small, starts, stop_gradient(values)

    def differentiate(arrays: list[list[Array]], given: PyTree) -> tuple[WeightedPaths, ...]:
        setup, is_small, starts, like = given
        *of_marks, of_start = arrays
        paired = _pair(setup, of_marks, is_small)
        nudges = 0.0
        if of_start:
            nudges = is_small[-1] * _nudge_starts(*of_start, starts, like["final"][rows], setup.key)
        both = jnp.stack([starts + nudges, starts - nudges], axis=1)
        outcome, status = run(paired, (number_pairs(len(rows)), jax.lax.collapse(both, 0, 2)))
        # If the user's own paths have failed, that is the cause to report.
        status = jnp.where(jnp.any(is_small) & jnp.isfinite(like["cost"][0]), status, 0)
        if throw:
            status = raise_unless_ok(
                status, lambda status, _: RuntimeError(_FAILED.format(status=status.name))
            )
        return _weigh_pairs(outcome, paired, status, jnp.any(is_small), like)

    # With no derivative to take, the pairs do not run, and are not even compiled.
    @eqx.filter_custom_jvp
    def idle(arrays: list[list[Array]], given: PyTree) -> tuple[WeightedPaths, ...]:
        copies = {name: x[rows] for name, x in given[-1].items()}
        return (WeightedPaths(copies, jnp.zeros(len(rows))),) * 2

    @idle.def_jvp
    def _(primals: PyTree, tangents: PyTree) -> PyTree:
        if not jax.tree.leaves(tangents[0]):
            sides = idle(*primals)
            return sides, jax.tree.map(lambda _: None, sides)
        moved = functools.partial(differentiate, given=primals[1])
        return eqx.filter_jvp(moved, primals[:1], tangents[:1])

    causes = tuple(jax.tree.leaves(variances.arrays))
    sides = idle(_move_only(*variances), given)
    return jax.tree.map(lambda x: moved_only_by(x, causes) if x.dtype.kind == "f" else x, sides)


def _pair(setup: Setup, arrays: list[list[Array]], is_small: Bool[Array, " jumps+1"]) -> Setup:
    """The setup for pairs, whose variances have these arrays. It takes no step if none is small."""
    loop = setup.loop
    process = dataclasses.replace(
        loop.process, problem=_replace_variances(loop.process.problem, arrays)
    )
    loop = dataclasses.replace(loop, process=process, max_steps=loop.max_steps * jnp.any(is_small))
    return dataclasses.replace(setup, loop=loop, nudged=is_small[:-1])


@jax.jit
@in_plain_mode
def _nudge_starts(
    covariance: Float[Array, "m m"],
    starts: Float[Array, "pairs m"],
    final: Float[Array, "pairs m"],
    key: PRNGKeyArray,
) -> Float[Array, "pairs m"]:
    """Small moves, whose covariance has the derivative of the given one."""
    count, m = starts.shape
    reach = jnp.sqrt(jnp.diag(covariance)) + measure_spread(final.T).min(axis=1)
    # A nudge must also outlast the rounding of the state.
    largest = jnp.mean(jnp.abs(starts) + jnp.abs(final), axis=0)
    sizes = _NUDGE * reach + jnp.finfo(starts.dtype).eps ** 0.6 * largest
    sizes = stop_gradient(jnp.where(sizes > 0, sizes, 1e-3))
    change = symmetric(covariance - stop_gradient(covariance)) / jnp.outer(sizes, sizes)
    # The columns of a Hadamard matrix are orthogonal, so no entry's slope adds noise to another's.
    signs = (-1.0) ** np.bitwise_count(np.arange(count)[:, None] & np.arange(m))
    signs = jax.random.rademacher(key, (m,), starts.dtype) * signs
    return sizes * matmul(signs, semidefinite_factor(jnp.eye(m) + change).T)


@eqx.filter_jit
@in_plain_mode
def _weigh_pairs(
    outcome: Outcome, setup: Setup, status: Array, is_used: Bool[Array, ""], like: Values
) -> tuple[WeightedPaths, ...]:
    weights = jnp.exp(outcome.log_likelihood) / 2
    if outcome.odds is not None and outcome.exposure is not None and setup.loop.tilt is not None:
        # Pairs follow the tilted law where events are rare, or they would have none to nudge.
        tilted = outcome.odds * jnp.exp(outcome.exposure)
        weights *= jnp.where(setup.loop.tilt.has_rare, tilted, outcome.odds)
    weights = nan_unless_ok(status, jnp.where(is_used, weights, 0))
    sides = (jax.tree.map(lambda x, i=i: x[i::2], (outcome.values, weights)) for i in (0, 1))
    return tuple(
        WeightedPaths(keep_where(is_used, values, like), weights) for values, weights in sides
    )


def refuse_second_derivatives(values: Values, variances: Variances, throw: bool) -> Values:
    """The values of the user's paths, whose slopes do not follow a variance that is small."""

    def guard(x: Array) -> Array:
        return _hold_slope(throw, x, variances) if x.dtype.kind == "f" else x

    return jax.tree.map(guard, values)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _hold_slope(throw: bool, x: Array, variances: Variances) -> Array:
    return x


@_hold_slope.defjvp
def _(throw: bool, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    x, variances = primals
    # Here a first derivative is being taken, so any derivative of the variances is a second one.
    moves = jnp.stack(list(map(is_differentiated, variances.arrays)))
    status = jnp.where(jnp.any(moves & variances.is_small), Status.INVALID_INPUT.value, 0)
    if throw:
        status = raise_unless_ok(status, lambda *_: ValueError(_SECOND))
    return x, nan_unless_ok(status, tangents[0])
