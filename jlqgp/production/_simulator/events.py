"""Where each workstation's next change comes from: random draws, or a record."""

import abc
import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jlqgp._common.arrays import compute_once
from jlqgp.production._model.array_ops import log, pick
from jlqgp.production._model.failure_kinds import as_clocks, clock_names, owners, state_by_clock
from jlqgp.production._model.lifetimes import stop_distribution, weibull_scale
from jlqgp.production._model.line import Line
from jlqgp.production._model.plant import (
    FAILED,
    MAINTENANCE,
    UP,
    LineState,
    Plant,
    Stops,
    Workstations,
)
from jlqgp.production._model.timeline import working_hours

from .draws import remaining_life, remaining_stop, unit_mean_gamma
from .rng import Streams


class Spell(eqx.Module):
    """A workstation's sojourn in one status: when it will end, and what comes next."""

    due: Float[Array, "*W P"]  # when it ends, if its clock runs at full speed
    following: Int[Array, "*W P"]  # the status after it
    failure_age: Float[Array, "*W P"]  # matters only to a PM that waits for a crew


class AbstractEvents(eqx.Module):
    """A source of spells. `count` is the number of spells that the workstation has begun."""

    # Whether its times are those of a record, which already allow for crews, shifts and usage.
    recorded: ClassVar[bool] = False
    noisy: ClassVar[bool] = False  # whether it draws noise for the stages' output

    @abc.abstractmethod
    def first(self, line: Line, start: LineState, path: UInt32[Array, " P"]) -> Spell:
        """The spell that every clock is in at the start, which `start` gives by clock."""

    @abc.abstractmethod
    def next(
        self,
        line: Line,
        path: UInt32[Array, " P"],
        who: Int[Array, " P"],
        count: UInt32[Array, " P"],
        time: Float[Array, " P"],
        status: Int[Array, " P"],
        age: Float[Array, " P"],
    ) -> Spell:
        """The spell that workstation `who` begins now, in `status` and at `age`."""

    def noise(self, path: UInt32[Array, " P"], tick: Int[Array, " P"]) -> Float[Array, "K P"]:
        """Standard normal draws for the output of each stage."""
        raise NotImplementedError


class RandomEvents(AbstractEvents):
    """Lives and stops drawn from each workstation's own stream."""

    spells: Streams  # lives and the lengths of stops, by workstation
    pm_starts: Streams  # the ages of random PMs, by workstation
    outputs: Streams  # noise, by stage
    noisy = True

    @classmethod
    def of(cls, plant: Plant, key: PRNGKeyArray) -> Self:
        stations, stages = clock_names(plant), plant.stages.names
        named = (("spell", stations), ("pm", stations), ("noise", stages))
        return cls(*(Streams.named(key, purpose, names) for purpose, names in named))

    def first(self, line: Line, start: LineState, path: UInt32[Array, " P"]) -> Spell:
        stations, count = line.clocks, jnp.uint32(0)
        status, age = start.status[:, None], start.age[:, None]
        spell = self._draw(stations, weibull_scale(stations), path, count, start.time, status, age)
        due, plant = spell.due, line.plant
        mean, cv = stop_distribution(
            as_clocks(plant.workstations, plant.failure_kinds), start.status
        )
        # How long a stop has lasted matters only if its length is not exponential.
        if start.since is not None and cv is not None:
            since = jnp.where(jnp.isnan(start.since), start.time, start.since)
            # The calendar starts at time 0, so any hours before that count as worked.
            worked = working_hours(plant.calendar, jnp.maximum(since, 0), start.time)
            worked -= jnp.minimum(since, 0)
            left = remaining_stop(mean, cv, worked, -jnp.log(self._uniform(path, count)))
            due = jnp.where(status == UP, due, start.time + left)
        # Clocks stop outside working time, so a known end is converted to working hours.
        if start.until is not None:
            left = working_hours(plant.calendar, start.time, start.until)
            left = jnp.where(start.until > plant.horizon, jnp.inf, left)
            known = (start.status != UP) & ~jnp.isnan(start.until)
            due = jnp.where(known[:, None], start.time + left[:, None], due)
        return Spell(due, spell.following, spell.failure_age)

    def next(
        self,
        line: Line,
        path: UInt32[Array, " P"],
        who: Int[Array, " P"],
        count: UInt32[Array, " P"],
        time: Float[Array, " P"],
        status: Int[Array, " P"],
        age: Float[Array, " P"],
    ) -> Spell:
        # Draw for workstation `who` alone, by picking its row of every array on each path.
        clocks = line.clocks
        all_rows = self.spells, self.pm_starts, clocks, weibull_scale(clocks)
        spells, pm_starts, stations, scale = jax.tree.map(lambda x: pick(x, who), all_rows)
        own = eqx.tree_at(lambda e: (e.spells, e.pm_starts), self, (spells, pm_starts))
        return own._draw(stations, scale, path, count, time, status, age)

    def noise(self, path: UInt32[Array, " P"], tick: Int[Array, " P"]) -> Float[Array, "K P"]:
        return ndtri(self.outputs.uniform(path, tick.astype(jnp.uint32)))

    def _uniform(self, path: UInt32[Array, " P"], count: UInt32[Array, "..."]) -> Array:
        return compute_once(self.spells.uniform(path, count))

    def _draw(
        self,
        stations: Workstations,
        scale: Float[Array, "..."],
        path: UInt32[Array, " P"],
        count: UInt32[Array, "..."],
        time: Float[Array, "..."],
        status: Int[Array, "..."],
        age: Float[Array, "..."],
    ) -> Spell:
        """Draw the spell that begins at `time`. `scale` is the Weibull scale of the life.

        One uniform serves as a life if the workstation is up, and as a stop's length if not.
        """
        uniform = self._uniform(path, count)
        exponential = -log(uniform)
        life = remaining_life(stations, scale, age, uniform, exponential)
        to_pm = jnp.maximum(stations.pm_interval - age, 0)
        if stations.random_pm is not None:
            to_pm *= jnp.where(stations.random_pm, self.pm_starts.uniform(path, count), 1)
        up = status == UP
        mean, cv = stop_distribution(stations, status)
        if cv is not None:
            cv = jnp.broadcast_to(cv, uniform.shape)
            exponential = unit_mean_gamma(cv, exponential, self.spells.bits(path, count), ~up)
        following = jnp.where(up, jnp.where(life < to_pm, FAILED, MAINTENANCE), UP)
        return Spell(
            due=time + jnp.where(up, jnp.minimum(life, to_pm), mean * exponential),
            # `compute_once` takes floats only.
            following=compute_once(following.astype(float)).astype(jnp.int32),
            failure_age=age + life,
        )


class NominalEvents(RandomEvents):
    """The path on which nothing fails, there is no noise, and every stop takes its mean time."""

    noisy = False

    @classmethod
    def of(cls, plant: Plant, key: PRNGKeyArray | None = None) -> Self:
        return super().of(plant, jax.random.key(0))

    def _uniform(self, path: UInt32[Array, " P"], count: UInt32[Array, "..."]) -> Array:
        # Minus the logarithm of this is 1, the mean of an exponential draw.
        return jnp.full_like(super()._uniform(path, count), np.exp(-1))

    def _draw(
        self,
        stations: Workstations,
        scale: Float[Array, "..."],
        path: UInt32[Array, " P"],
        count: UInt32[Array, "..."],
        time: Float[Array, "..."],
        status: Int[Array, "..."],
        age: Float[Array, "..."],
    ) -> Spell:
        never = jnp.full_like(stations.mtbf, jnp.inf)
        interval = stations.pm_interval
        if stations.random_pm is not None:
            # A random PM comes at its mean age, halfway from the present one to the interval.
            interval = jnp.where(stations.random_pm, (interval + age) / 2, interval)
        no_randomness = dict.fromkeys(("weibull_shape", "repair_cv", "pm_cv", "random_pm"))
        stations = dataclasses.replace(
            stations, max_life=never, pm_interval=interval, **no_randomness
        )
        return super()._draw(stations, never, path, count, time, status, age)


class RecordedEvents(AbstractEvents):
    """The stops of a record from some start on, and no others."""

    due: Float[Array, "W spells"]  # the times of each workstation's changes, padded with inf
    following: Int[Array, "W spells"]
    recorded = True

    @classmethod
    def of(cls, plant: Plant, stops: Stops, start: LineState) -> "RecordedEvents":
        """The stops from `start` on. `start.until` must give the end of each that is going on."""
        begins, _, kinds, durations = map(np.asarray, jax.tree.leaves(stops))
        clock, owner = _likeliest_clocks(plant, stops), owners(plant)
        at_start, rows = state_by_clock(plant, start), []
        for index, status in enumerate(np.asarray(at_start.status)):
            row, free = [], float(start.time)
            if start.status[owner[index]] != UP:
                assert start.until is not None
                free = float(start.until[owner[index]])
                row += [(free, UP)] * int(status != UP)
            for stop in np.flatnonzero((clock == index) & (begins >= free)):
                row += [(begins[stop], kinds[stop]), (begins[stop] + durations[stop], UP)]
            rows.append(row)
        # A power of two, so that records of much the same length share one compilation.
        width = 2 ** max(len(row) for row in rows).bit_length()
        table = np.array([row + [(np.inf, UP)] * (width - len(row)) for row in rows])
        return cls(jnp.asarray(table[..., 0]), jnp.asarray(table[..., 1], jnp.int32))

    def first(self, line: Line, start: LineState, path: UInt32[Array, " P"]) -> Spell:
        due = jnp.repeat(self.due[:, :1], path.size, axis=1)
        return Spell(due, jnp.repeat(self.following[:, :1], path.size, axis=1), due)

    def next(
        self,
        line: Line,
        path: UInt32[Array, " P"],
        who: Int[Array, " P"],
        count: UInt32[Array, " P"],
        time: Float[Array, " P"],
        status: Int[Array, " P"],
        age: Float[Array, " P"],
    ) -> Spell:
        due = jnp.maximum(self.due[who, count], time)
        return Spell(due, self.following[who, count], due)


def _likeliest_clocks(plant: Plant, stops: Stops) -> Int[np.ndarray, " stops"]:
    """The clock of each recorded stop. A failure is of the kind that best explains its length."""
    station = np.asarray(stops.workstation)
    if plant.failure_kinds is None:
        return station
    clocks = jax.tree.map(np.asarray, as_clocks(plant.workstations, plant.failure_kinds))
    ends = jnp.minimum(stops.time + stops.duration, plant.horizon)
    hours = np.asarray(working_hours(plant.calendar, stops.time, ends))[:, None]
    # The logarithm of the kind's rate, times an exponential density of the repair time.
    life = np.minimum(clocks.mtbf, clocks.max_life / 2)
    score = np.maximum(-np.log(life * clocks.mttr) - hours / clocks.mttr, -np.finfo(float).max)
    best = np.argmax(np.where(owners(plant) == station[:, None], score, -np.inf), axis=1)
    return np.where(np.asarray(stops.status) == FAILED, best, station)
