"""Importance sampling of rare events: which they are, and how much more often to draw them.

A sample of the true law seldom holds a rare jump, and never one of rate 0. So its mean misses what
that jump costs, and its gradient what a higher rate would. A few further paths are therefore drawn
from a tilted law, in which each has about one such event. `companions` weighs them.
"""

import dataclasses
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
    evaluate,
    varying_in,
)
from jlqgp._problem.per_regime import PerRegime
from jlqgp._problem.regimes import AnyProblem, Regimes, generator_at, regimes_of

from .columns import PerPath, RegimeIndices, depends_on_state, pick
from .rates import RateRows, Rates, SwitchTable, TabledRates, tabulate_switches

Table = Float[Array, "regimes events"]

# An event is rare if a path expects fewer than the first number. A small sample raises that limit
# towards the second, until all its paths together expect the third.
_RARE, _RARE_AMONG_FEW, _ENOUGH = 1 / 32, 1 / 4, 16
_UNLIKELY = 1 / 2  # the expected count below which a switch is raised along with a rare event
_MOST_CUTS = 64  # the breaks of a stack of regimes that cut cells, unless each regime has more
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
    switches: SwitchTable | None = None  # what it adds to a table of the switches

    @property
    def is_needed(self) -> Bool[Array, ""]:
        return self.has_rare | self.counts_zeros

    def switch(self, is_on: Array | bool) -> "Tilt":
        """The tilt for paths that follow the tilted law, or else the true one."""
        return dataclasses.replace(self, is_on=jnp.asarray(is_on))

    def raise_by(self, blocks: list[Rates], regime: RegimeIndices) -> list[Rates]:
        """What the tilted law adds to these rates, whichever law the paths follow."""
        tables = jnp.stack([self.tops, self.peaks, self.bases, self.ceilings], axis=1)[..., None]
        added: list[Rates] = []
        first = 0
        for block in blocks:
            if isinstance(block, TabledRates):
                assert self.switches is not None
                added.append(TabledRates(self.switches, block.regime))
            else:
                own = pick(tables[:, :, first : first + block.size], regime)
                added.append(RateRows(_raise(stop_gradient(block.rows), *own)))
            first += block.size
        return added

    def with_table(self, table: SwitchTable | None) -> "Tilt":
        """The tilt, with what it adds to these constant rates of switching."""
        if table is None:
            return self
        tables = self.tops, self.peaks, self.bases, self.ceilings
        added = _raise(stop_gradient(table.rates), *(x[:, -len(x) :] for x in tables))
        return dataclasses.replace(self, switches=tabulate_switches(added))

    def count_odds(self, blocks: list[Rates], counts: Float[Array, "events paths"]) -> PerPath:
        """The product of `find_odds` over each path's events, if the rates are constant."""
        pairs = zip(blocks, self.raise_by(blocks, None), strict=True)
        each = jnp.concatenate([find_odds(own.rows, added.rows) for own, added in pairs])
        counts = stop_gradient(counts).astype(jnp.int32)
        # The slopes of a low power would divide by odds of 0.
        powers = jnp.where(
            counts < 2, jnp.where(counts == 0, 1, each), each ** jnp.maximum(counts, 2)
        )
        return jnp.prod(powers, axis=0)


def _raise(rate: Array, top: Array, peak: Array, base: Array, ceiling: Array) -> Array:
    return top * jnp.minimum(rate / peak, 1) + jnp.where(rate <= ceiling, base, 0)


def find_odds(rate: PerPath, added: PerPath) -> PerPath:
    """An event's true rate over its tilted one, which has no derivative; 1 if nothing is added."""
    return jnp.where(added > 0, rate / jnp.where(added > 0, stop_gradient(rate) + added, 1), 1)


class _Rates(NamedTuple):
    """All that a tilt depends on. It is often known even where the rest of a problem is traced."""

    of_jumps: PerRegime[list[Coefficient]]
    generator: Coefficient | None
    horizon: tuple[Scalar, Scalar]
    x0: Array | None  # None unless a rate depends on the state
    regime: ArrayLike | None


def find_tilt(problem: AnyProblem, x0: Array, regime: ArrayLike, paths: int) -> Tilt | None:
    """The tilt for so many paths from x0, or None if it is known that none is needed."""
    regimes = regimes_of(problem)
    of_groups = tuple([jump.rate for jump in group.dynamics.jumps] for group in regimes.groups)
    of_jumps = PerRegime(of_groups, regimes.numbers)
    generator = problem.generator if isinstance(problem, Regimes) else None
    coefficients = of_jumps, generator
    if not any(of_groups) and generator is None:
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
    varying = varying_in(coefficients)
    edges = jnp.linspace(t0, tf, 33 if varying else 2)
    if breaks := [_thin_out(c.breaks) for c in varying if c.breaks.size]:
        edges = jnp.sort(jnp.concatenate([edges, *(jnp.clip(x, t0, tf) for x in breaks)]))
    return (edges[:-1] + edges[1:]) / 2, jnp.diff(edges) / (tf - t0)


def _thin_out(breaks: Float[Array, "*regimes breaks"]) -> Float[Array, " few"]:
    """The breaks, without the copies that the regimes of a large stack have of them."""
    if breaks.size <= (most := max(breaks.shape[-1], _MOST_CUTS)):
        return breaks.ravel()
    return jnp.unique(stop_gradient(breaks).ravel(), size=most)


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
        blocks = jax.tree.leaves(
            rates.of_jumps.build(lambda own: [evaluate(c, (-1,), t, x) for c in own])
        )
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
    owned = [(numbers, c) for own, numbers in rates.of_jumps.items() for c in own]
    owned += [] if rates.generator is None else [(None, rates.generator)]
    values, flags = [], []
    for block, (numbers, coefficient) in zip(blocks, owned, strict=True):
        block = block.reshape(*block.shape[:2], -1, block.shape[-1])
        if numbers is None:
            mask = ~eye
        else:
            mask = np.broadcast_to(
                eye[:, list(numbers)].any(axis=1, keepdims=True), (count, block.shape[-1])
            )
            block = block[:, :, np.maximum(np.cumsum(mask[:, 0]) - 1, 0)]
        values.append(jnp.where(mask, block, 0))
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
