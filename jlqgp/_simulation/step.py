"""One step of one path.

A step is half the noise, the flow by Ralston's third-order rule, and the other half: weak
order two for noise that does not depend on the state. It ends early where the integrated rate
uses up an exponential draw, which is the next jump.

The horizon is cut into legs at the stops (breaks, reviews and saved times), and a path's place
is a share of its leg. Gradients hold these shares fixed. What a parameter does to the chance of
the jumps is in the log-likelihood, and that includes stretching a leg.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jlqgp._backend.matmul import matmul, matvec
from jlqgp._common.arrays import Scalar, float_dtype, safe_sqrt, straight_through
from jlqgp._problem.horizon import time_resolution

from .process import Process, Regime, State

Control = Callable[[Scalar, State, Regime], Float[Array, " n"]]
_STAGES = np.array([[0, 2 / 9], [1 / 2, 1 / 3], [3 / 4, 4 / 9]])  # time and weight
_STEP_TIMES_RATE = 0.1
# Where the closed loop is sampled: evenly, and ever closer to tf, where gains may soar.
_PILOT = np.concatenate([np.arange(31) / 32, 1 - 0.5 ** np.arange(5, 32), [1]])


class TimeGrid(eqx.Module):
    """What all paths share."""

    stops: Float[Array, " legs+1"]
    slots: Int[Array, " legs"]  # where the end of a leg is saved; out of range for nowhere
    reviews: Bool[Array, " legs"]  # whether the end of a leg is a review
    longest: Float[Array, " pilot-1"]  # the longest step between two pilot times

    def time(self, leg: Array, share: Array) -> Scalar:
        """The time, strictly inside the leg so that its own piece of each coefficient holds."""
        leg = jnp.minimum(leg, len(self.slots) - 1)
        start, end = self.stops[leg], self.stops[leg + 1]
        t0, tf = self.stops[0], self.stops[-1]
        t, margin = start + share * (end - start), time_resolution(t0, tf)
        return straight_through(
            t, jnp.clip(jnp.clip(t, start + margin, end - margin), t0, tf - margin)
        )

    def step_at(self, t: Scalar) -> Scalar:
        share = (t - self.stops[0]) / (self.stops[-1] - self.stops[0])
        return self.longest[jnp.sum(_PILOT[1:-1].astype(t.dtype) <= share)]

    def steps_needed(self) -> Scalar:
        return (self.stops[-1] - self.stops[0]) * jnp.sum(np.diff(_PILOT) / self.longest)


def longest_steps(
    jacobian: Callable[[Scalar], Float[Array, "*cases m m"]], t0: Scalar, tf: Scalar, steps: Array
) -> Float[Array, " pilot-1"]:
    """Steps short against the fastest rate of the closed loop, halved from `(tf − t0) / steps`.

    They depend on no random number, and seldom on a small change of a parameter, so that
    neighbouring problems share their noise.
    """
    times = jnp.minimum(t0 + (tf - t0) * _PILOT.astype(float_dtype()), tf - time_resolution(t0, tf))
    F = jax.vmap(jacobian)(times)

    def square(k: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        F, log_rate = carry
        norm = jnp.sqrt(jnp.sum(F**2, axis=(-2, -1)))
        F = F / jnp.where(norm > 0, norm, 1)[..., None, None]
        return matmul(F, F), log_rate + jnp.log(norm) / 2.0**k

    # The norm of a high power gives the spectral radius, whatever the units of the states.
    _, log_rate = jax.lax.fori_loop(0, 7, square, (F, jnp.zeros(F.shape[:-2])))
    rate = jnp.nan_to_num(jnp.exp(log_rate), posinf=0).reshape(len(times), -1).max(axis=1)
    step = (tf - t0) / steps
    excess = jnp.maximum(rate[1:], rate[:-1]) * step / _STEP_TIMES_RATE
    longest = step / 2 ** jnp.ceil(jnp.log2(jnp.maximum(excess, 1)))
    # No step may stride far into a stretch that needs shorter ones.
    distance = jnp.maximum(times[None, :-1] - times[1:, None], 0)
    ahead = np.triu(np.ones(distance.shape, bool))
    allowed = jnp.min(jnp.where(ahead, longest + distance / 4, jnp.inf), axis=1)
    return step / 2 ** jnp.ceil(jnp.log2(step / allowed) - 1e-3)


class PathState(eqx.Module):
    """A path under way."""

    x: State
    regime: Regime
    leg: Int[Array, ""]
    share: Scalar
    cost: Scalar
    log_likelihood: Scalar
    budget: Scalar  # the integrated rate that is left until the next event
    events: Int[Array, " events"]
    steps: Int[Array, ""]
    failed: Bool[Array, ""]
    reviewed: Bool[Array, ""]  # whether the last step ended at a review


def begin(
    process: Process, grid: TimeGrid, x0: State, regime: Regime, key: PRNGKeyArray
) -> PathState:
    zero, none, no = jnp.zeros(()), jnp.zeros((), int), jnp.array(False)
    events = jnp.zeros(len(process.rates(grid.stops[0], x0, regime)), int)
    budget = jax.random.exponential(jax.random.fold_in(key, 0))
    return PathState(x0, regime, none, zero, zero, zero, budget, events, none, no, no)


def advance(
    process: Process,
    grid: TimeGrid,
    control: Control,
    saving: bool,
    old: PathState,
    key: PRNGKeyArray,
) -> tuple[PathState, Float[Array, " n"]]:
    """One step, and the event that ends it, if any. Also the control at its end."""
    leg, regime = jnp.minimum(old.leg, len(grid.slots) - 1), old.regime
    length = grid.stops[leg + 1] - grid.stops[leg]

    def time(share: Array) -> Scalar:
        return grid.time(leg, share)

    left = 1 - old.share
    pieces = jnp.maximum(jnp.ceil(left * length / grid.step_at(time(old.share)) - 1e-3), 1)
    rate = length * jnp.sum(process.rates(time(old.share), old.x, regime))
    to_event = jnp.where(rate > 0, jnp.maximum(old.budget, 0) / rate, jnp.inf)
    aimed = to_event < left / pieces
    stride = stop_gradient(jnp.where(aimed, to_event, left / pieces))
    share = jnp.where(~aimed & (pieces == 1), 1, old.share + stride)
    dt = stride * length

    # Noise and events have streams of their own, so that problems can share their events.
    noises = process.diffusion(time(old.share), old.x, regime).shape[1]
    kicks = safe_sqrt(dt / 2) * jax.random.normal(
        jax.random.fold_in(key, 2 * old.steps + 1), (2, noises)
    )
    x = old.x + matvec(process.diffusion(time(old.share), old.x, regime), kicks[0])

    def stage(carry: tuple[State, Array], row: Array) -> tuple[tuple[State, Array], None]:
        (drift, total), (at, weight) = carry, row
        t, y = time(old.share + at * stride), x + at * dt * drift
        drift, cost = process.flow(t, y, control(t, y, regime), regime)
        slopes = jnp.append(drift, jnp.stack([cost, jnp.sum(process.rates(t, y, regime))]))
        return (drift, total + weight * dt * slopes), None

    start = (jnp.zeros_like(x), jnp.zeros(len(x) + 2))
    (_, total), _ = jax.lax.scan(stage, start, jnp.asarray(_STAGES, x.dtype))
    t, x, cost, hazard = time(share), x + total[:-2], total[-2], total[-1]
    x += matvec(process.diffusion(t, x, regime), kicks[1])

    budget, log_likelihood = old.budget - stop_gradient(hazard), old.log_likelihood - hazard
    rates = length * process.rates(t, x, regime)
    # A rate that changed within the step leaves a small remainder, which the next draw inherits.
    fires = (budget <= jnp.where(aimed, 1e-3 * hazard + jnp.finfo(t.dtype).tiny, 0)) & (
        rates.sum() > 0
    )
    arrived = (share >= 1) & ~fires
    u = jnp.zeros(process.n)
    if saving or process.jumps_with_control:
        u = control(jnp.where(arrived, grid.stops[leg + 1], t), x, regime)
    events = old.events
    if len(rates):
        draws = jax.random.split(jax.random.fold_in(key, 2 * events.sum() + 2))
        pick, wait = jax.random.uniform(draws[0], (2,))
        cumulative = jnp.cumsum(stop_gradient(rates))
        event = jnp.argmax(cumulative >= (1 - pick) * cumulative[-1])
        moved, switched = process.after(event, draws[1], t, x, u, regime)
        x, regime = jnp.where(fires, moved, x), jnp.where(fires, switched, regime)
        log_likelihood += jnp.log(jnp.where(fires, rates[event], 1))
        budget -= jnp.where(fires, jnp.log1p(-wait), 0)
        events += fires & (jnp.arange(len(rates)) == event)

    new = PathState(
        x,
        regime,
        old.leg + arrived,
        jnp.where(arrived, 0, share),
        old.cost + cost,
        log_likelihood,
        budget,
        events,
        old.steps + 1,
        old.failed,
        arrived & grid.reviews[leg],
    )
    # A path that fails stays where it last was sound, or where its rates are not: the error
    # looks for the cause there.
    sound = jnp.all(jnp.isfinite(x)) & jnp.isfinite(new.cost + budget + rates.sum())
    blamed = jnp.all(jnp.isfinite(x)) & jnp.isnan(rates.sum())
    kept = select(sound, new, select(blamed, eqx.tree_at(_place, old, (x, share)), old))
    return eqx.tree_at(lambda w: w.failed, kept, ~sound), u


def _place(path: PathState) -> tuple[Array, Array]:
    return path.x, path.share


def select(which: Bool[Array, ""], a: Any, b: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), a, b)
