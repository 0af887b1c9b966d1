"""One step of one path.

A step is a Strang splitting: half the noise, the drift by Ralston's third-order rule, and the other
half. That has weak order two if the noise does not depend on the state. An event happens when the
integrated rate, or hazard, reaches an exponential draw, and a step ends early there.

The horizon is cut into intervals at the breaks, reviews and saved times, and a path's position is a
fraction of its interval. Gradients hold these fractions fixed. What a parameter does to the
probability of the events is in the log-likelihood, and that includes stretching an interval.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jlqgp._backend.matmul import matmul, matvec
from jlqgp._common.arrays import Counter, Scalar, Tree, float_dtype, safe_sqrt, straight_through
from jlqgp._problem.horizon import time_resolution

from .process import Process, Regime, State

Control = Callable[[Scalar, State, Regime], Float[Array, " n"]]
# Ralston's rule: each stage's fraction of the step, and its weight.
_STAGES = np.array([[0, 2 / 9], [1 / 2, 1 / 3], [3 / 4, 4 / 9]])
_STEP_TIMES_RATE = 0.1  # a step is at most this part of the closed loop's fastest time constant
# Where the closed loop is sampled: evenly, and ever closer to tf, where gains may soar.
_SAMPLE_FRACTIONS = np.concatenate([np.arange(31) / 32, 1 - 0.5 ** np.arange(5, 32), [1]])


class TimeGrid(eqx.Module):
    """The intervals of the horizon and the limits on steps, which all paths share."""

    edges: Float[Array, " intervals+1"]
    slots: Int[Array, " intervals"]  # the index in `ts` of each end, or out of range if not saved
    reviews: Bool[Array, " intervals"]  # whether the end of an interval is a review
    longest: Float[Array, " samples-1"]  # the longest step between two of `_SAMPLE_FRACTIONS`

    def time(self, interval: Array, fraction: Array) -> Scalar:
        """The time, kept strictly inside the interval so that no break is crossed by rounding."""
        interval = jnp.minimum(interval, len(self.slots) - 1)
        start, end = self.edges[interval], self.edges[interval + 1]
        t0, tf = self.edges[0], self.edges[-1]
        t, margin = start + fraction * (end - start), time_resolution(t0, tf)
        return straight_through(
            t, jnp.clip(jnp.clip(t, start + margin, end - margin), t0, tf - margin)
        )

    def step_at(self, t: Scalar) -> Scalar:
        """The longest step that is allowed at time t."""
        fraction = (t - self.edges[0]) / (self.edges[-1] - self.edges[0])
        return self.longest[jnp.sum(_SAMPLE_FRACTIONS[1:-1].astype(t.dtype) <= fraction)]

    def steps_needed(self) -> Scalar:
        """About how many steps a path takes if it has no events."""
        return (self.edges[-1] - self.edges[0]) * jnp.sum(np.diff(_SAMPLE_FRACTIONS) / self.longest)


def longest_steps(
    jacobian: Callable[[Scalar], Float[Array, "*cases m m"]], t0: Scalar, tf: Scalar, steps: Array
) -> Float[Array, " samples-1"]:
    """Steps short against the fastest rate of the closed loop, halved from `(tf − t0) / steps`.

    They depend on no random number, and seldom on a small change of a parameter, so that
    neighbouring problems share their noise.
    """
    times = jnp.minimum(
        t0 + (tf - t0) * _SAMPLE_FRACTIONS.astype(float_dtype()), tf - time_resolution(t0, tf)
    )
    F = jax.vmap(jacobian)(times)

    def square(k: Counter, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        F, log_rate = carry
        norm = jnp.sqrt(jnp.sum(F**2, axis=(-2, -1)))
        F = F / jnp.where(norm > 0, norm, 1)[..., None, None]
        return matmul(F, F), log_rate + jnp.log(norm) / 2.0**k

    # The spectral radius is the limit of ‖Fᵏ‖^(1/k), whatever the units of the states. Repeated
    # squaring reaches k = 64, and normalising each time prevents overflow.
    _, log_rate = jax.lax.fori_loop(0, 7, square, (F, jnp.zeros(F.shape[:-2])))
    rate = jnp.nan_to_num(jnp.exp(log_rate), posinf=0).reshape(len(times), -1).max(axis=1)
    step = (tf - t0) / steps
    excess = jnp.maximum(rate[1:], rate[:-1]) * step / _STEP_TIMES_RATE
    longest = step / 2 ** jnp.ceil(jnp.log2(jnp.maximum(excess, 1)))
    # No step may stride far into a stretch that needs shorter ones.
    distance = jnp.maximum(times[None, :-1] - times[1:, None], 0)
    ahead = np.triu(np.ones(distance.shape, bool))
    allowed = jnp.min(jnp.where(ahead, longest + distance / 4, jnp.inf), axis=1)
    # Round down to a halving of `step` again. The 1e-3 keeps rounding from adding one.
    return step / 2 ** jnp.ceil(jnp.log2(step / allowed) - 1e-3)


class PathState(eqx.Module):
    """All that one path carries from step to step."""

    x: State
    regime: Regime
    interval: Int[Array, ""]
    fraction: Scalar  # how much of the interval has passed
    cost: Scalar  # the running cost so far
    log_likelihood: Scalar  # of the events so far, for the score-function term of gradients
    hazard_left: Scalar  # the integrated rate that is left until the next event
    events: Int[Array, " events"]  # how often each has happened
    steps: Int[Array, ""]
    failed: Bool[Array, ""]
    reviewed: Bool[Array, ""]  # whether the last step ended at a review


def begin(
    process: Process, grid: TimeGrid, x0: State, regime: Regime, key: PRNGKeyArray
) -> PathState:
    """A path at t0, with the exponential draw for its first event."""
    zero, none, no = jnp.zeros(()), jnp.zeros((), int), jnp.array(False)
    events = jnp.zeros(len(process.rates(grid.edges[0], x0, regime)), int)
    hazard_left = jax.random.exponential(jax.random.fold_in(key, 0))
    return PathState(x0, regime, none, zero, zero, zero, hazard_left, events, none, no, no)


def advance(
    process: Process,
    grid: TimeGrid,
    control: Control,
    saving: bool,
    old: PathState,
    key: PRNGKeyArray,
) -> tuple[PathState, Float[Array, " n"]]:
    """One step, and the event that ends it, if any. Also the control at its end."""
    interval, regime = jnp.minimum(old.interval, len(grid.slots) - 1), old.regime
    length = grid.edges[interval + 1] - grid.edges[interval]

    def time(fraction: Array) -> Scalar:
        return grid.time(interval, fraction)

    # Divide the rest of the interval into equal steps, and take one, or go to the next event if the
    # present rate puts that sooner. The 1e-3 keeps rounding from adding a step.
    remaining = 1 - old.fraction
    steps_left = jnp.maximum(
        jnp.ceil(remaining * length / grid.step_at(time(old.fraction)) - 1e-3), 1
    )
    rate = length * jnp.sum(process.rates(time(old.fraction), old.x, regime))
    to_event = jnp.where(rate > 0, jnp.maximum(old.hazard_left, 0) / rate, jnp.inf)
    aims_at_event = to_event < remaining / steps_left
    stride = stop_gradient(jnp.where(aims_at_event, to_event, remaining / steps_left))
    fraction = jnp.where(~aims_at_event & (steps_left == 1), 1, old.fraction + stride)
    dt = stride * length

    # The noise folds odd numbers into the key, and the events even ones. With these separate
    # streams, two problems can share their events even if their steps differ.
    noises = process.diffusion(time(old.fraction), old.x, regime).shape[1]
    noise = safe_sqrt(dt / 2) * jax.random.normal(
        jax.random.fold_in(key, 2 * old.steps + 1), (2, noises)
    )
    x = old.x + matvec(process.diffusion(time(old.fraction), old.x, regime), noise[0])

    def stage(carry: tuple[State, Array], row: Array) -> tuple[tuple[State, Array], None]:
        (drift, total), (at, weight) = carry, row
        t, y = time(old.fraction + at * stride), x + at * dt * drift
        drift, cost = process.flow(t, y, control(t, y, regime), regime)
        slopes = jnp.append(drift, jnp.stack([cost, jnp.sum(process.rates(t, y, regime))]))
        return (drift, total + weight * dt * slopes), None

    # The running cost and the hazard are integrated with the state, as two more entries.
    start = (jnp.zeros_like(x), jnp.zeros(len(x) + 2))
    (_, total), _ = jax.lax.scan(stage, start, jnp.asarray(_STAGES, x.dtype))
    t, x, cost, hazard = time(fraction), x + total[:-2], total[-2], total[-1]
    x += matvec(process.diffusion(t, x, regime), noise[1])

    hazard_left = old.hazard_left - stop_gradient(hazard)
    log_likelihood = old.log_likelihood - hazard
    rates = length * process.rates(t, x, regime)
    # A rate that changed within the step leaves a small remainder, which the next draw inherits.
    remainder = jnp.where(aims_at_event, 1e-3 * hazard + jnp.finfo(t.dtype).tiny, 0)
    fires = (hazard_left <= remainder) & (rates.sum() > 0)
    arrived = (fraction >= 1) & ~fires
    u = jnp.zeros(process.n)
    if saving or process.jumps_with_control:
        u = control(jnp.where(arrived, grid.edges[interval + 1], t), x, regime)
    events = old.events
    if len(rates):
        # Pick the event in proportion to its rate, and draw the hazard until the next one.
        draws = jax.random.split(jax.random.fold_in(key, 2 * events.sum() + 2))
        pick, wait = jax.random.uniform(draws[0], (2,))
        cumulative = jnp.cumsum(stop_gradient(rates))
        event = jnp.argmax(cumulative >= (1 - pick) * cumulative[-1])
        moved, switched = process.after(event, draws[1], t, x, u, regime)
        x, regime = jnp.where(fires, moved, x), jnp.where(fires, switched, regime)
        log_likelihood += jnp.log(jnp.where(fires, rates[event], 1))
        hazard_left -= jnp.where(fires, jnp.log1p(-wait), 0)
        events += fires & (jnp.arange(len(rates)) == event)

    new = PathState(
        x,
        regime,
        old.interval + arrived,
        jnp.where(arrived, 0, fraction),
        old.cost + cost,
        log_likelihood,
        hazard_left,
        events,
        old.steps + 1,
        old.failed,
        arrived & grid.reviews[interval],
    )
    # A path that fails stays at its last finite state, or moves to the state at which its rates are
    # NaN. The error message looks for the cause there.
    is_finite = jnp.all(jnp.isfinite(x)) & jnp.isfinite(new.cost + hazard_left + rates.sum())
    rates_are_nan = jnp.all(jnp.isfinite(x)) & jnp.isnan(rates.sum())
    kept = select(
        is_finite, new, select(rates_are_nan, eqx.tree_at(_position, old, (x, fraction)), old)
    )
    return eqx.tree_at(lambda path: path.failed, kept, ~is_finite), u


def _position(path: PathState) -> tuple[Array, Array]:
    return path.x, path.fraction


def select(which: Bool[Array, ""], a: Tree, b: Tree) -> Tree:
    """The tree a if `which` is true, and otherwise the tree b."""
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), a, b)
