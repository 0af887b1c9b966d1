"""The rates of a block of events on each path, and the choice of one in proportion to its rate."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int

from jlqgp._backend.kernels import materialised
from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Counter

from .columns import MOST_UNROLLED, PerPath, look_up, sum_of_rows

Indices = Int[Array, " paths"]
Table = Float[Array, "regimes regimes"]
Shared = Float[Array, " #paths"]


class RateRows(NamedTuple):
    """A row for each event."""

    rows: Float[Array, "events #paths"]

    @property
    def size(self) -> int:
        return len(self.rows)

    def total(self) -> Shared:
        if self.size <= MOST_UNROLLED:
            return sum_of_rows(self.rows)
        return matmul(jnp.ones((1, self.size), self.rows.dtype), self.rows)[0]

    def at(self, index: Indices) -> Shared:
        """The rate of each path's own event."""
        if self.size == 1:
            return self.rows[0]
        if self.rows.shape[1] == 1:
            return look_up(self.rows[:, 0], index)
        is_own = jnp.arange(self.size, dtype=index.dtype)[:, None] == index
        return RateRows(jnp.where(is_own, self.rows, 0)).total()

    def choose(self, place: PerPath, added: RateRows | None, is_added: Array | bool) -> Indices:
        """The event at this place along the rates, laid end to end, with any that are added."""
        first = jnp.zeros(place.shape, jnp.int32)
        if self.size == 1:
            return first
        rows = stop_gradient(self.rows if added is None else self.rows + is_added * added.rows)

        def advance(old: tuple[Indices, Shared], row: tuple[Array, Shared]) -> tuple[tuple, None]:
            (chosen, below), (i, rate) = old, row
            return (jnp.where((rate > 0) & (below < place), i, chosen), below + rate), None

        numbers = jnp.arange(self.size, dtype=jnp.int32)
        return jax.lax.scan(advance, (first, jnp.zeros_like(rows[0])), (numbers, rows))[0][0]


class SwitchTable(NamedTuple):
    """Constant rates from each regime to each other, summed once for all steps."""

    rates: Table
    exits: Float[Array, " regimes"]
    running: Table  # the sum of each row so far, with no derivative


def tabulate_switches(rates: Table) -> SwitchTable:
    """The table of these rates, whose diagonal is 0."""

    # Added in order, the sum stays the same across a rate of 0, so that one is never chosen.
    def add(total: Array, column: Array) -> tuple[Array, Array]:
        return total + column, total + column

    _, running = jax.lax.scan(add, jnp.zeros(len(rates), rates.dtype), stop_gradient(rates).T)
    return SwitchTable(rates, rates.sum(axis=1), running.T)


class TabledRates(NamedTuple):
    """`RateRows` for the switches out of each path's regime, at a cost that no count raises."""

    table: SwitchTable
    regime: Indices

    @property
    def size(self) -> int:
        return len(self.table.exits)

    @property
    def rows(self) -> Float[Array, "regimes paths"]:
        return look_up(self.table.rates, self.regime).T

    def total(self) -> PerPath:
        return look_up(self.table.exits, self.regime)

    def at(self, index: Indices) -> PerPath:
        return self._read(self.table.rates, index)

    def choose(self, place: PerPath, added: TabledRates | None, is_added: Array | bool) -> Indices:
        """As for `RateRows`, by bisection."""

        def sum_up_to(index: Indices) -> PerPath:
            own = self._read(self.table.running, index)
            return (
                own if added is None else own + is_added * added._read(added.table.running, index)
            )

        first = jnp.zeros(place.shape, jnp.int32)
        place = jnp.minimum(place, sum_up_to(first + (self.size - 1)))
        rounds = (self.size - 1).bit_length()

        def refine(k: Counter, passed: Indices) -> Indices:
            more = passed + (jnp.int32(1 << (rounds - 1)) >> jnp.asarray(k, jnp.int32))
            is_early = sum_up_to(jnp.minimum(more, self.size) - 1) < place
            return jnp.where(is_early, more, passed)

        return jnp.minimum(jax.lax.fori_loop(0, rounds, refine, first), self.size - 1)

    def _read(self, table: Table, index: Indices) -> PerPath:
        return look_up(table.ravel(), self.regime.astype(index.dtype) * self.size + index)


Rates = RateRows | TabledRates


def add_up(blocks: list[Rates]) -> Shared | int:
    """The rate of all events together."""
    return sum(block.total() for block in blocks)


class Choice(NamedTuple):
    """The event of each path."""

    event: Indices  # counted through all blocks, or −1 for none
    rate: PerPath
    added: PerPath | None  # what a tilt adds to that rate
    total: Shared  # of the rates at which events are drawn


def choose_event(
    blocks: list[Rates],
    added: list[Rates] | None,
    is_added: Array | bool,
    uniform: PerPath,
    is_due: Array,
) -> Choice:
    """On each path that is due, an event in proportion to its rate, with any that `is_added`."""
    pairs = list(zip(blocks, added or [None] * len(blocks), strict=True))
    totals = [
        stop_gradient(own.total() if more is None else own.total() + is_added * more.total())
        for own, more in pairs
    ]
    total = jnp.asarray(sum(totals))
    place = uniform * total
    event = jnp.full(uniform.shape, -1, jnp.int32)
    below = first = 0
    indices = []
    for (own, more), rate in zip(pairs, totals, strict=True):
        indices.append((first, own.choose(place - below, more, is_added)))  # pyright: ignore
        event = jnp.where(is_due & (rate > 0) & (below < place), first + indices[-1][1], event)
        below += rate
        first += own.size
    event = materialised(event)

    def read(each: list[Rates]) -> PerPath:
        terms = (
            jnp.where(event == start + index, block.at(index), 0)
            for block, (start, index) in zip(each, indices, strict=True)
        )
        return jnp.asarray(sum(terms))

    return Choice(event, read(blocks), added and read(added), total)  # pyright: ignore
