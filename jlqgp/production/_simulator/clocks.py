"""The status and age of every workstation, and the queue for the repair crews."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from jlqgp.production._model.array_ops import compute_once, first, pick, ratio
from jlqgp.production._model.line import Line
from jlqgp.production._model.plant import FAILED, MAINTENANCE, UP, LineState
from jlqgp.production._model.timeline import Segment

from .events import AbstractEvents


class Queue(eqx.Module):
    """Who waits for a crew. A PM waits in operation, and keeps its place if it fails meanwhile."""

    asked: Float[Array, "W P"]  # inf for one that is not waiting
    failure_age: Float[Array, "W P"]


class Change(eqx.Module):
    """The status that one workstation left and the one it entered: equal where none changed."""

    old: Int[Array, " P"]
    new: Int[Array, " P"]

    def entered(self, status: int) -> Bool[Array, " P"]:
        return (self.new == status) & (self.old != status)


class Clocks(eqx.Module):
    status: Int[Array, "W P"]
    age: Float[Array, "W P"]
    due: Float[Array, "W P"]  # of the next change, if the clock runs at full speed from now
    following: Int[Array, "W P"]
    count: UInt32[Array, "W P"]
    queue: Queue | None

    @classmethod
    def at_start(
        cls, line: Line, events: AbstractEvents, start: LineState, path: UInt32[Array, " P"]
    ) -> "Clocks":
        spell = events.first(line, start, path)
        due, queue = spell.due, None

        def spread(column: Array) -> Array:
            return jnp.broadcast_to(column[:, None], due.shape)

        # A stop that begins late must draw its duration from the count of every other stop.
        count = jnp.ones_like(start.status, jnp.uint32)
        if line.plant.crews is not None and not events.recorded:
            asked = _waiting_at_start(start, line.plant.crews)
            waiting = jnp.isfinite(asked)
            due = jnp.where(spread(waiting), jnp.inf, due)
            queue = Queue(spread(asked), spell.failure_age)
            count -= waiting.astype(jnp.uint32)
        status = spread(start.status.astype(jnp.int32))
        return cls(status, spread(start.age), due, spell.following, spread(count), queue)

    def speed(
        self, line: Line, segment: Segment, utilisation: Float[Array, "K P"]
    ) -> Float[Array, "W P"] | None:
        """How fast each clock runs, or None where all always run at full speed."""
        by_usage, speed = line.workstations.ages_by_usage, None
        if by_usage is not None:
            speed = jnp.where(by_usage & (self.status == UP), line.per_workstation(utilisation), 1)
        if segment.working is not None:
            speed = jnp.where(segment.working, 1.0 if speed is None else speed, 0)
        return speed

    def upcoming(
        self, line: Line, time: Float[Array, " P"], speed: Float[Array, "W P"] | None
    ) -> tuple[Float[Array, " P"], Int[Array, " P"]]:
        """When the next change comes, and to whom."""
        when = self.due
        if speed is not None:
            # Bounded on both sides, so that no infinity meets a gradient.
            far, left = 2 * line.plant.horizon, jnp.maximum(self.due - time, 0)
            near = left < far * speed
            later = time + jnp.where(near, ratio(jnp.where(near, left, 0), speed), far)
            when = jnp.where(speed == 1, self.due, later)
        if line.workstations.ages_by_usage is None:
            when = jax.lax.stop_gradient(when)
        soonest, who = first(when)
        if self.queue is not None:
            asked, first_in_line = first(self.queue.asked)
            called = jnp.isfinite(asked) & self._crew_free(line)
            soonest, who = jnp.where(called, time, soonest), jnp.where(called, first_in_line, who)
        return soonest, who

    def run(
        self, line: Line, hours: Float[Array, " P"], speed: Float[Array, "W P"] | None, paused: bool
    ) -> "Clocks":
        """Let time pass. With `paused`, a slow clock puts off the next change."""
        if line.workstations.ages_by_usage is None:
            hours = jax.lax.stop_gradient(hours)
        worked = hours if speed is None else hours * speed
        age = self.age + jnp.where(self.status == UP, worked, 0)
        due = self.due + (hours - worked) if paused and speed is not None else self.due
        return Clocks(self.status, age, due, self.following, self.count, self.queue)

    def change(
        self,
        line: Line,
        events: AbstractEvents,
        path: UInt32[Array, " P"],
        time: Float[Array, " P"],
        who: Int[Array, " P"],
        happens: Bool[Array, " P"],
    ) -> tuple["Clocks", Change]:
        """Move workstation `who` on, on the paths where that `happens` now."""
        old, new, count = (pick(x, who) for x in (self.status, self.following, self.count))
        age = pick(self.age, who)
        age = jnp.where(old == UP, age, age * _age_kept(line, old, who))
        chosen = jnp.arange(len(self.age), dtype=who.dtype)[:, None] == jnp.where(happens, who, -1)
        if self.queue is None:
            spell = events.next(line, path, who, count, time, new, age)
            due, following, count, queue = spell.due, spell.following, count + 1, None
        else:
            asked, failure_age = pick(self.queue.asked, who), pick(self.queue.failure_age, who)
            free, waiting = self._crew_free(line), jnp.isfinite(asked)
            called = jnp.where(old == FAILED, FAILED, MAINTENANCE)
            new = jnp.where(waiting & free, called, new)
            waits = (new != UP) & ~free
            new = jnp.where(waits & (new == MAINTENANCE), UP, new)
            spell = events.next(line, path, who, count, time, new, age)
            meanwhile = jnp.where(new == UP, time + jnp.maximum(failure_age - age, 0), jnp.inf)
            due = jnp.where(waits, meanwhile, spell.due)
            following = jnp.where(waits, FAILED, spell.following)
            count += (~waits).astype(count.dtype)
            asked = jnp.where(waits, jnp.minimum(asked, jax.lax.stop_gradient(time)), jnp.inf)
            queue = Queue(asked, jnp.where(waits, failure_age, spell.failure_age))
        if line.workstations.ages_by_usage is None:
            due = jax.lax.stop_gradient(due)
        moved = Clocks(new, age, compute_once(due), following, count, queue)
        clocks = jax.tree.map(lambda one, all: jnp.where(chosen, one, all), moved, self)
        return clocks, Change(old, jnp.where(happens, new, old))

    def crews_at_work(self) -> Int[Array, " P"]:
        stopped = self.status != UP
        return jnp.sum(stopped if self.queue is None else stopped & jnp.isinf(self.queue.asked), 0)

    def _crew_free(self, line: Line) -> Bool[Array, " P"]:
        assert line.plant.crews is not None
        return self.crews_at_work() < line.plant.crews


def _age_kept(line: Line, stop: Int[Array, " P"], who: Int[Array, " P"]) -> Float[Array, " P"]:
    shares = (line.workstations.age_after_repair, line.workstations.age_after_pm)
    return jnp.where(stop == FAILED, *(0.0 if x is None else pick(x, who) for x in shares))


def _waiting_at_start(start: LineState, crews: int) -> Float[Array, " W"]:
    """When each failure that has no crew yet asked for one, and inf for all other workstations.

    A PM in progress has a crew, and so has a repair with a known end. The crews that are left have
    gone to the earliest failures.
    """
    unknown = jnp.full_like(start.age, jnp.nan)
    since = unknown if start.since is None else start.since
    since = jnp.where(jnp.isnan(since), start.time, since)
    open_ended = (start.status == FAILED) & jnp.isnan(
        unknown if start.until is None else start.until
    )
    spare = crews - jnp.sum((start.status != UP) & ~open_ended)
    place = jnp.argsort(jnp.argsort(jnp.where(open_ended, since, jnp.inf), stable=True))
    return jnp.where(open_ended & (place >= spare), since, jnp.inf)
