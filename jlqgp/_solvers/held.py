"""The best control that is constant between samples.

Between two samples the control is a state that does not move, so the cost to go is a quadratic form
in (x, u, 1) that obeys a linear equation. At a sample that form is minimised over u. With constant
coefficients and additive noise, that equation is solved once, and the rest is in discrete time.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlqgp._backend.kernels import compile_as_kernel
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar, diagonal_of, entry, float_dtype, max_abs
from jlqgp._common.status import Status
from jlqgp._equations.centre import Centre, find_shift, shift_gain
from jlqgp._equations.centring import choose_centre
from jlqgp._equations.discrete import discretise
from jlqgp._equations.regimes import value_equation
from jlqgp._equations.riccati import minimum_at_sample
from jlqgp._equations.terms import Terms
from jlqgp._equations.value import final_value
from jlqgp._ode.diffeqsolve import Integration, SolverOptions
from jlqgp._ode.driver import IntegratorArguments, with_fallbacks
from jlqgp._ode.intervals import Crossed, IntervalSolver, Matrices, sample_slots, through_samples
from jlqgp._ode.sampled import SampledOutput
from jlqgp._ode.trajectory import Trajectory
from jlqgp._problem.clock import Clock
from jlqgp._problem.coefficients import breaks_in, varying_in
from jlqgp._problem.horizon import resolves_pulses
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import AnyProblem, Regimes, regimes_of, sizes_of
from jlqgp._problem.samples import SampleTimes

_MOST_ERROR = 1e-2  # the bound on the error of S, as a part of it, beyond which it is refused


def solve_held(
    problem: AnyProblem,
    hold: Scalar,
    ts: Float[Array, " times"] | None,
    arguments: IntegratorArguments,
) -> tuple[Trajectory, Trajectory]:
    """P at the samples, and the gains K with u = −K (x, 1) that are in force at any time."""
    (m, n), regimes = sizes_of(problem), len(regimes_of(problem))
    entries = regimes * (m + 1) * (m + 1 + n)
    slots = sample_slots(problem.t0, problem.tf, hold, entries, arguments["max_steps"])
    if arguments["rtol"] is None:
        # The minimisation takes a difference, which magnifies errors. Intervals are short, so a
        # tighter tolerance seldom adds a step.
        rtol = np.array(1e-10 if float_dtype() == np.float64 else 1e-6, float_dtype())
        arguments = {**arguments, "rtol": rtol}
    inputs = problem, hold, ts
    is_mapped = arguments["solver"] is None and _has_one_map(problem)
    return with_fallbacks(
        lambda options: _solve(*inputs, options, slots, is_mapped), inputs, 0, arguments
    )


def _has_one_map(problem: AnyProblem) -> bool:
    """Whether every whole interval is the same `DiscreteStage`."""
    if isinstance(problem, Regimes):
        return False
    return not problem.dynamics._is_multiplicative and not varying_in(problem)


def _map_intervals(
    problem: Problem, centre: Centre | None, samples: SampleTimes
) -> Callable[[Matrices, Int[Array, ""]], Integration]:
    """What `IntervalSolver.run` does, by one map for the whole intervals and one for the last."""
    terms = Terms(problem, centre)
    last = samples.count - 1
    lengths = jnp.stack(
        [jnp.minimum(samples.hold, samples.span), samples.span - samples.time(last)]
    )
    stage = terms(problem.tf)
    steps = jax.lax.map(lambda length: discretise(stage, length), lengths)
    is_valid = terms.valid(problem.tf)

    def run(later: Matrices, number: Int[Array, ""]) -> Integration:
        step = jax.tree.map(lambda both: entry(both, (number == last).astype(jnp.int32)), steps)
        W = step.look_ahead(later)
        is_moderate = max_abs(diagonal_of(W)) < jnp.finfo(W.dtype).max ** 0.5
        status = jnp.where(is_moderate, Status.OK.value, Status.OVERFLOW.value)
        status = jnp.where(is_valid, status, Status.INVALID_INPUT.value).astype(jnp.int32)
        reached = jax.lax.stop_gradient(samples.time(number))
        return Integration(W, status, reached, jnp.ones((), int))

    return run


@eqx.filter_jit
@in_plain_mode
def _solve(
    problem: AnyProblem,
    hold: Scalar,
    ts: Float[Array, " times"] | None,
    options: SolverOptions,
    slots: int,
    is_mapped: bool,
) -> tuple[Trajectory, Trajectory]:
    (m, n), t0, tf = sizes_of(problem), problem.t0, problem.tf
    clock, samples = Clock(t0, tf), SampleTimes(t0, tf, hold)
    local = clock.local(problem)
    centre = choose_centre(local, is_held=True)
    # A gain stays in force while the centre moves on, so it is kept about the fixed point.
    still = centre and centre.without_track()
    final = regimes_of(local).build(lambda member: final_value(member, centre)).join()
    regimes = (len(final),) if isinstance(problem, Regimes) else ()
    z, w = m + 1, m + 1 + n

    def cross(integrate: Callable[..., Integration], later: Matrices, number: Array) -> Crossed:
        run = integrate(later, number)
        W = jnp.asarray(run.output)
        P, K = jax.vmap(minimum_at_sample, (0, None))(W, m) if regimes else minimum_at_sample(W, m)
        # A mode that grows greatly within an interval leaves S as a difference of huge numbers.
        before, after, next_one = (jnp.abs(diagonal_of(x)[..., :m]) for x in (W, P, later))
        is_lost = jnp.any(options.rtol * before > _MOST_ERROR * jnp.maximum(after, next_one))
        status = jnp.where(is_lost, Status.IMPRECISE.value, 0)
        status = jnp.where(jnp.all(jnp.isfinite(K)), status, Status.ESCAPED.value)
        status = jnp.where(run.status == 0, status, run.status).astype(jnp.int32)
        K = shift_gain(K, find_shift(centre, still, samples.time(number)))
        return Crossed(dataclasses.replace(run, output=P, status=status), P, K)

    def recur(integrate: Callable[..., Integration]) -> Crossed:
        start = final.reshape(*regimes, z, z)
        return through_samples(functools.partial(cross, integrate), start, samples, slots, True)

    if is_mapped:
        run, values, gains = compile_as_kernel(
            lambda: recur(_map_intervals(cast(Problem, local), centre, samples)),
            reverse_mode=options.is_reverse_mode,
        )
    else:
        shape = *regimes, w, w
        solver = IntervalSolver(value_equation, local, centre, samples, options, shape, True)
        run, values, gains = recur(solver.run)
    assert gains is not None
    gains = gains.at[samples.count].set(gains[samples.count - 1])  # The last is in force until tf.
    is_resolved = resolves_pulses(local, samples.span) | (samples.count == 0)
    status = jnp.where(is_resolved, run.status, Status.IMPRECISE.value)
    common = t0, tf, status, clock.absolute(run.reached, breaks_in(problem)), run.steps
    value, gain = (
        Trajectory(
            SampledOutput(samples, rows, None, rows is values),
            None,
            *common,
            rows.shape[1:],
            True,
            centre=about,
        )
        for rows, about in ((values, centre and centre.delay(clock.t0)), (gains, still))
    )
    if ts is None:
        return value, gain
    value = value.stored_at(ts)
    return value, dataclasses.replace(gain, status=value.status).stored_at(ts)
