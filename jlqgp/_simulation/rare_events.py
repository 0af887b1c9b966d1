"""Importance sampling of rare events: which they are, and how much more often to draw them.

A sample of the true law seldom holds a rare jump, and never one of rate 0. So its mean misses what
that jump costs, and its gradient what a higher rate would. A few further paths are therefore drawn
from a tilted law, in which each has about one such event. `companions` weighs them.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar
from jlqgp._common.derivatives import is_differentiated
from jlqgp._common.tracing import concrete_arrays, is_traced
from jlqgp._problem.coefficients import (
    Coefficient,
    Interpolated,
    Piecewise,
    Varying,
    breaks_in,
    evaluate,
    varying_in,
)
from jlqgp._problem.regimes import AnyProblem, Regimes, generator_at, regimes_of

from .columns import PerPath, RegimeIndices, by_index, depends_on_state

Table = Float[Array, "regimes events"]

# An event is rare if a path expects fewer than the first number. A small sample raises that limit
# towards the second, until all its paths together expect the third.
_RARE, _RARE_AMONG_FEW, _ENOUGH = 1 / 32, 1 / 4, 16
_UNLIKELY = 1 / 2  # the expected count below which a switch is raised along with a rare event
_LONG = 1 / 8  # the part of the horizon for which a rate must be low to be raised there


class Tilt(eqx.Module):
    """What the tilted law adds to the rate of each event."""

    # A rare event gains up to `tops`, in proportion to its rate until that reaches its peak.
    tops: Table
    peaks: Table
    # No proportion lifts a rate from 0, so one that is at most its ceiling gains `bases` too.
    bases: Table
    ceilings: Table
    has_rare: Bool[Array, ""]  # whether the tilted paths change any value
    counts_zeros: Bool[Array, ""]  # whether a gradient needs the events of rate 0
    is_on: Bool[Array, ""]  # whether the paths at hand follow the tilted law

    @property
    def is_needed(self) -> Bool[Array, ""]:
        return self.has_rare | self.counts_zeros

    def switch(self, is_on: Array | bool) -> "Tilt":
        """The tilt for paths that follow the tilted law, or else the true one."""
        return dataclasses.replace(self, is_on=jnp.asarray(is_on))

    def raise_by(self, rates: list[PerPath], regime: RegimeIndices) -> list[PerPath]:
        """What the tilted law adds to these rates, whichever law the paths follow."""
        tables = jnp.stack([self.tops, self.peaks, self.bases, self.ceilings], axis=-1)
        added = []
        for i, rate in enumerate(stop_gradient(rates)):
            top, peak, base, ceiling = by_index(regime, [tuple(row) for row in tables[:, i]])
            added.append(top * jnp.minimum(rate / peak, 1) + jnp.where(rate <= ceiling, base, 0))
        return added

    def count_odds(self, rates: list[PerPath], counts: Float[Array, "events paths"]) -> PerPath:
        """The product of `find_odds` over each path's events, if the rates are constant."""
        each = jnp.stack(list(map(find_odds, rates, self.raise_by(rates, None))))
        counts = stop_gradient(counts).astype(jnp.int32)
        # The slopes of a low power would divide by odds of 0.
        powers = jnp.where(
            counts < 2, jnp.where(counts == 0, 1, each), each ** jnp.maximum(counts, 2)
        )
        return functools.reduce(jnp.multiply, powers)


def find_odds(rate: PerPath, added: PerPath) -> PerPath:
    """An event's true rate over its tilted one, which has no derivative; 1 if nothing is added."""
    return jnp.where(added > 0, rate / jnp.where(added > 0, stop_gradient(rate) + added, 1), 1)


class _Rates(NamedTuple):
    """All that a tilt depends on. It is often known even where the rest of a problem is traced."""

    of_jumps: list[list[Coefficient]]  # for each regime
    generator: Coefficient | None
    horizon: tuple[Scalar, Scalar]
    x0: Array | None  # None unless a rate depends on the state
    regime: ArrayLike | None


def find_tilt(problem: AnyProblem, x0: Array, regime: ArrayLike, paths: int) -> Tilt | None:
    """The tilt for so many paths from x0, or None if it is known that none is needed."""
    of_jumps = [[jump.rate for jump in p.dynamics.jumps] for p in regimes_of(problem)]
    generator = problem.generator if isinstance(problem, Regimes) else None
    coefficients = of_jumps, generator
    if not any(of_jumps) and generator is None:
        return None
    rates = _Rates(
        *coefficients,
        (problem.t0, problem.tf),
        x0 if depends_on_state(coefficients) else None,
        None if generator is None else regime,
    )
    rare = np.asarray(np.clip(_ENOUGH / paths, _RARE, _RARE_AMONG_FEW), x0.dtype)
    if (known := concrete_arrays(rates)) is None:
        tilt = _design_tilt(stop_gradient(rates), rare)
    elif _are_plainly_common(known, rare):
        return None
    else:
        with jax.ensure_compile_time_eval():
            tilt = _design_tilt(known, rare)
        if not (tilt.has_rare or (is_traced(coefficients) and tilt.counts_zeros)):
            return None
    return dataclasses.replace(
        tilt, counts_zeros=tilt.counts_zeros & is_differentiated(coefficients)
    )


def _are_plainly_common(rates: _Rates, rare: np.ndarray) -> bool:
    """Whether all rates are constant and none is rare. That usual case then compiles no tilt."""
    if rates.generator is not None or varying_in(rates.of_jumps):
        return False
    t0, tf = map(np.asarray, rates.horizon)
    return all(np.all(np.asarray(rate) * (tf - t0) >= rare) for rate in rates.of_jumps[0])


def divide_horizon(
    coefficients: PyTree, t0: Scalar, tf: Scalar
) -> tuple[Float[Array, " cells"], Float[Array, " cells"]]:
    """The middles of cells that no break cuts, and the part of the horizon that each takes."""
    edges = jnp.linspace(t0, tf, 33)
    if len(breaks := breaks_in(coefficients)):
        edges = jnp.sort(jnp.append(edges, jnp.clip(breaks, t0, tf)))
    return (edges[:-1] + edges[1:]) / 2, jnp.diff(edges) / (tf - t0)


@jax.jit
@in_plain_mode
def _design_tilt(rates: _Rates, rare: Scalar) -> Tilt:
    t0, tf = rates.horizon
    times, widths = divide_horizon((rates.of_jumps, rates.generator), t0, tf)
    sampled, (is_possible, is_function, is_stateful) = _sample_rates(rates, times)
    widths = widths[:, None, None]
    found = jnp.where(widths > 0, jnp.nanmax(sampled, axis=0), jnp.nan)
    mean, peak = jnp.nansum(widths * found, axis=0), jnp.nanmax(found, axis=0)
    stay = (tf - t0) * _find_stays(mean, tf - t0, rates.regime)[:, None]

    is_rare = (mean > 0) & (mean * stay < rare)
    is_often_low = jnp.sum(widths * ((found > 0) & (found * stay < rare)), axis=0) >= _LONG
    if rates.x0 is not None:  # A rate of 0 near the start may be merely low further on.
        is_often_low |= is_stateful & jnp.any(sampled * stay < rare, axis=(0, 1))
    if rates.generator is not None:  # The way to a rare event may lead through an unlikely regime.
        is_switch = np.arange(mean.shape[1]) >= mean.shape[1] - len(mean)
        is_rare |= jnp.any(is_rare) & is_switch & (mean > 0) & (mean * stay < _UNLIKELY)
    is_often_low &= ~is_rare
    may_vanish = is_possible & (is_function | jnp.any(found == 0, axis=0))

    def share(among: Bool[Array, "regimes events"]) -> Table:
        """Rates at which these events together come about once in a regime's stay."""
        return among / (jnp.maximum(among.sum(axis=1, keepdims=True), 1) * stay)

    has_rare = jnp.any(is_rare | is_often_low)
    # An event of rate 0 takes a path's weight away, so it leaves most paths to the rare ones.
    bases = share(is_often_low | may_vanish) / jnp.where(jnp.any(is_rare), 2, 1)
    return Tilt(
        tops=jnp.where(is_rare, share(is_rare) * peak / mean, 0),
        peaks=jnp.where(is_rare, peak, 1),
        bases=bases,
        ceilings=jnp.where(is_often_low, rare / stay, 0),
        has_rare=has_rare,
        counts_zeros=jnp.any(may_vanish),
        is_on=jnp.array(False),
    )


def _sample_rates(
    rates: _Rates, times: Float[Array, " cells"]
) -> tuple[Float[Array, "states cells regimes events"], Bool[np.ndarray, "3 regimes events"]]:
    """Each event's rate in each regime, and flags. The events are numbered as in `Events`.

    The flags tell whether it can happen, and whether by a function, and by one of the state.
    """
    count = len(rates.of_jumps)
    eye = np.eye(count, dtype=bool)

    def read(t: Scalar, x: Array | None) -> list[Array]:
        blocks = [evaluate(c, (-1,), t, x) for own in rates.of_jumps for c in own]
        if rates.generator is not None:
            blocks.append(generator_at(rates.generator, count, t, x))
        return blocks

    if rates.x0 is None:
        blocks = [block[None] for block in jax.vmap(read, (0, None))(times, None)]
    else:
        # Where the paths go is not known yet, and a rate that is low at the start need not stay so.
        x0 = jnp.atleast_2d(rates.x0).mean(axis=0)
        states = x0 + np.array([[0], [-2], [2]]) * jnp.maximum(jnp.abs(x0), 1)
        blocks = jax.vmap(jax.vmap(read, (0, None)), (None, 0))(times, states)
    owned = [(eye[:, [i]], c) for i, own in enumerate(rates.of_jumps) for c in own]
    owned += [] if rates.generator is None else [(~eye, rates.generator)]
    values, flags = [], []
    for block, (mask, coefficient) in zip(blocks, owned, strict=True):
        mask = np.broadcast_to(mask, (count, block.shape[-1]))
        values.append(jnp.where(mask, block.reshape(*block.shape[:2], -1, block.shape[-1]), 0))
        is_table = isinstance(coefficient, Piecewise | Interpolated)
        is_function = isinstance(coefficient, Varying) and not is_table
        flags.append([mask, mask & is_function, mask & depends_on_state(coefficient)])
    return jnp.concatenate(values, axis=-1), np.concatenate(flags, axis=-1)


def _find_stays(mean: Table, span: Scalar, first: ArrayLike | None) -> Float[Array, " regimes"]:
    """About what part of the horizon a path spends in each regime, if it gets there at all."""
    if first is None:
        return jnp.ones(1)
    switches = span * mean[:, -len(mean) :]
    exits = switches.sum(axis=1)
    # This is the law of the regime at an exponential time, whose mean is half the horizon.
    resolvent = jnp.diag(1 + exits / 2) - switches / 2
    occupancy = jnp.linalg.solve(resolvent.T, jax.nn.one_hot(first, len(mean)))
    return jnp.fmax(occupancy, 1 / (1 + exits))
