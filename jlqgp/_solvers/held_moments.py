"""The moments under a control that is held between samples."""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar
from jlqgp._common.status import Status
from jlqgp._ode.diffeqsolve import SolverOptions
from jlqgp._ode.driver import IntegratorArguments, with_fallbacks
from jlqgp._ode.intervals import Crossed, IntervalSolver, sample_slots, through_samples
from jlqgp._ode.sampled import SampledOutput
from jlqgp._ode.trajectory import Trajectory
from jlqgp._problem.clock import Clock
from jlqgp._problem.coefficients import breaks_in
from jlqgp._problem.horizon import resolves_pulses
from jlqgp._problem.regimes import regimes_of, sizes_of
from jlqgp._problem.samples import SampleTimes

from .moment_equation import (
    Blocks,
    MomentEquation,
    MomentProblem,
    after_sample,
    initial_blocks,
    localise,
    shape_of_blocks,
)


def held_moments(
    tree: MomentProblem, hold: Scalar, arguments: IntegratorArguments
) -> tuple[Trajectory, IntervalSolver]:
    """The moments just after each sample and at tf, and what gives those between the samples."""
    problem, feedback, _ = tree
    shape = shape_of_blocks(problem, feedback, True)
    slots = sample_slots(problem.t0, problem.tf, hold, math.prod(shape), arguments["max_steps"])
    return with_fallbacks(
        lambda options: _attempt(tree, hold, options, slots), (tree, hold), 0, arguments
    )


@eqx.filter_jit
@in_plain_mode
def _attempt(
    tree: MomentProblem, hold: Scalar, options: SolverOptions, slots: int
) -> tuple[Trajectory, IntervalSolver]:
    problem, t0, tf = tree[0], tree[0].t0, tree[0].tf
    m, regimes = sizes_of(problem)[0], len(regimes_of(problem))
    clock, samples = Clock(t0, tf), SampleTimes(t0, tf, hold)
    local, centre = localise(tree, clock, is_held=True)
    start = initial_blocks(local, centre, True)
    solver = IntervalSolver(MomentEquation, local, centre, samples, options, start.shape, False)

    def cross(before: Blocks, number: Int[Array, ""]) -> Crossed:
        # Where the policy steps at a sample, it is read after the step, as `simulate` reads it.
        P = after_sample(
            before, local[1], centre, samples.time(number) + samples.instant, m, regimes
        )
        return Crossed(solver.run(P, number), P)

    run, values, _ = through_samples(cross, start, samples, slots, False)
    is_resolved = resolves_pulses(local, samples.span) | (samples.count == 0)
    status = jnp.where(is_resolved, run.status, Status.IMPRECISE.value)
    outcome = status, clock.absolute(run.reached, breaks_in(tree)), run.steps
    output = SampledOutput(samples, values)
    about = centre and centre.delay(clock.t0)
    return Trajectory(output, None, t0, tf, *outcome, start.shape, False, centre=about), solver


@eqx.filter_jit
@in_plain_mode
def between_samples(trajectory: Trajectory, solver: IntervalSolver, ts: Array | None) -> Trajectory:
    """The trajectory at the times `ts`, or one that integrates on from a sample when it is read."""
    output = dataclasses.replace(trajectory.output, resume=solver)  # pyright: ignore
    trajectory = dataclasses.replace(trajectory, output=output)
    return trajectory if ts is None else trajectory.stored_at(ts)
