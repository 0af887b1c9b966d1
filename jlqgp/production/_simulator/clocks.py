"""The status and age of every workstation, and the queue for the repair crews.

Each further kind of failure has a clock too, which is treated like a workstation's.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jlqgp._common.arrays import compute_once
from jlqgp.production._model.array_ops import earliest, pick, safe_divide
from jlqgp.production._model.failure_kinds import owners, state_by_clock, status_by_workstation
from jlqgp.production._model.line import Line
from jlqgp.production._model.plant import FAILED, MAINTENANCE, UP, LineState
from jlqgp.production._model.timeline import Segment

from .events import AbstractEvents


class Queue(eqx.Module):
    """The workstations that wait for a crew.

    One that waits for PM goes on running, and keeps its place if it fails meanwhile.
    """

    asked: Float[Array, "C P"]  # when it asked for a crew; inf if it is not waiting
    failure_age: Float[Array, "C P"]  # the age at which it fails if its PM is kept waiting


class Change(eqx.Module):
    """The status that one workstation left and the one it entered: equal where none changed."""

    old: Int[Array, " P"]
    new: Int[Array, " P"]
    who: Int[Array, " P"]  # its clock

    def entered(self, status: int) -> Bool[Array, " P"]:
        return (self.new == status) & (self.old != status)


class Clocks(eqx.Module):
    """Each workstation's status and age on each path, and its next change of status."""

    status: Int[Array, "C P"]
    age: Float[Array, "C P"]
    due: Float[Array, "C P"]  # the time of the next change, if the clock runs at full speed
    following: Int[Array, "C P"]  # the status after that change
    count: UInt32[Array, "C P"]  # the spells that it has begun, which numbers its random draws
    queue: Queue | None  # None if no stop ever waits for a crew

    @classmethod
    def at_start(
        cls, line: Line, events: AbstractEvents, start: LineState, path: UInt32[Array, " P"]
    ) -> "Clocks":
        start = state_by_clock(line.plant, start)
        spell = events.first(line, start, path)
        due, queue = spell.due, None

        def for_each_path(column: Array) -> Array:
            return jnp.broadcast_to(column[:, None], due.shape)

        # The first spell has used draw 0. A repair that still waits for a crew gives that draw
        # back, so that it lasts as long as it would have without the wait.
        count = jnp.ones_like(start.status, jnp.uint32)
        if line.plant.crews is not None and not events.recorded:
            has_crew = _takes_a_crew(line, start.status[:, None])[:, 0]
            asked = _waiting_at_start(start, has_crew, line.plant.crews)
            waiting = jnp.isfinite(asked)
            due = jnp.where(for_each_path(waiting), jnp.inf, due)
            queue = Queue(for_each_path(asked), spell.failure_age)
            count -= waiting.astype(jnp.uint32)
        status = for_each_path(start.status.astype(jnp.int32))
        return cls(
            status, for_each_path(start.age), due, spell.following, for_each_path(count), queue
        )

    def speed(
        self, line: Line, segment: Segment, utilisation: Float[Array, "K P"]
    ) -> Float[Array, "C P"] | None:
        """How fast each clock runs, or None if all of them always run at full speed.

        Every clock stops outside working time. One that is up also stops while its workstation is
        stopped for any reason, and runs at the utilisation with ageing by use.
        """
        clocks, up, speed = line.clocks, self.status == UP, None
        if clocks.ages_by_usage is not None:
            speed = jnp.where(clocks.ages_by_usage & up, utilisation[np.array(clocks.stage)], 1)
        stopped = self._held_up(line)
        if segment.planned is not None:
            planned = up & segment.planned[owners(line.plant)]
            stopped = planned if stopped is None else stopped | planned
        if stopped is not None:
            speed = jnp.where(stopped, 0, 1.0 if speed is None else speed)
        if segment.working is not None:
            speed = jnp.where(segment.working, 1.0 if speed is None else speed, 0)
        return speed

    def upcoming(
        self, line: Line, time: Float[Array, " P"], speed: Float[Array, "C P"] | None
    ) -> tuple[Float[Array, " P"], Int[Array, " P"]]:
        """The time of each path's next change of status, and the workstation that changes."""
        when = self.due
        if speed is not None:
            # Bounded on both sides, so that no infinity meets a gradient.
            far, left = 2 * line.plant.horizon, jnp.maximum(self.due - time, 0)
            near = left < far * speed
            later = time + jnp.where(near, safe_divide(jnp.where(near, left, 0), speed), far)
            when = jnp.where(speed == 1, self.due, later)
        if line.workstations.ages_by_usage is None:
            when = jax.lax.stop_gradient(when)
        soonest, who = earliest(when)
        # A free crew goes at once to the workstation that has waited longest.
        if self.queue is not None:
            asked, held_up = self.queue.asked, self._held_up(line)
            if held_up is not None:  # a PM waits until its workstation has been repaired
                asked = jnp.where(held_up, jnp.inf, asked)
            asked, first_in_line = earliest(asked)
            called = jnp.isfinite(asked) & self._crew_free(line)
            soonest, who = jnp.where(called, time, soonest), jnp.where(called, first_in_line, who)
        return soonest, who

    def run(
        self, line: Line, hours: Float[Array, " P"], speed: Float[Array, "C P"] | None, paused: bool
    ) -> "Clocks":
        """Age the workstations by `hours`.

        With `paused`, a clock that runs slowly also puts off its next change. Recorded times
        already allow for that.
        """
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
        """Change the status of workstation `who` and begin its next spell, where `happens`."""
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
            # If it was waiting and a crew is free, its repair or PM now begins.
            called = jnp.where(old == FAILED, FAILED, MAINTENANCE)
            new = jnp.where(waiting & free, called, new)
            # A stop with no free crew waits: a failure stopped, and a PM in operation.
            waits = (new != UP) & ~free
            if (needs_crew := line.clocks.needs_crew) is not None:
                waits &= (new == MAINTENANCE) | pick(needs_crew, who)
            new = jnp.where(waits & (new == MAINTENANCE), UP, new)
            spell = events.next(line, path, who, count, time, new, age)
            # All that can happen to it while it waits is that it fails.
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
        if line.plant.failure_kinds is not None:
            maintained = jnp.where(happens & (old == MAINTENANCE), who, -1)
            clocks = clocks._renew_kinds(line, maintained, time, redraw=not events.recorded)
        return clocks, Change(old, jnp.where(happens, new, old), who)

    def crews_at_work(self, line: Line) -> Int[Array, " P"]:
        stopped = _takes_a_crew(line, self.status)
        return jnp.sum(stopped if self.queue is None else stopped & jnp.isinf(self.queue.asked), 0)

    def _held_up(self, line: Line) -> Bool[Array, "C P"] | None:
        """The clocks that are up while their workstation is not; None with no further kinds."""
        if line.plant.failure_kinds is None:
            return None
        status = status_by_workstation(line.plant, self.status)[owners(line.plant)]
        return (self.status == UP) & (status != UP)

    def _renew_kinds(
        self, line: Line, maintained: Int[Array, " P"], time: Float[Array, " P"], redraw: bool
    ) -> "Clocks":
        """Make the kinds of failure younger, on the workstation whose PM has just ended.

        A kind that ages needs a new life. A step draws for one clock only, so such a kind is made
        due for a change from up to up, which takes no time.
        """
        clocks, owner = line.clocks, owners(line.plant)
        renewed = (owner != np.arange(owner.size))[:, None] & (owner[:, None] == maintained)
        kept = 0.0 if clocks.age_after_pm is None else clocks.age_after_pm
        age = jnp.where(renewed, self.age * kept, self.age)
        renewed &= redraw & (clocks.weibull_shape != 1)
        time = time if clocks.ages_by_usage is not None else jax.lax.stop_gradient(time)
        due, following = jnp.where(renewed, time, self.due), jnp.where(renewed, UP, self.following)
        return dataclasses.replace(self, age=age, due=due, following=following)

    def _crew_free(self, line: Line) -> Bool[Array, " P"]:
        assert line.plant.crews is not None
        return self.crews_at_work(line) < line.plant.crews


def _age_kept(line: Line, stop: Int[Array, " P"], who: Int[Array, " P"]) -> Float[Array, " P"]:
    """The share of its age that workstation `who` keeps after a stop of this kind."""
    shares = (line.clocks.age_after_repair, line.clocks.age_after_pm)
    return jnp.where(stop == FAILED, *(0.0 if x is None else pick(x, who) for x in shares))


def _takes_a_crew(line: Line, status: Int[Array, "C P"]) -> Bool[Array, "C P"]:
    """Which clocks are in a stop that a crew must attend to."""
    needs_crew = line.clocks.needs_crew
    if needs_crew is None:
        return status != UP
    return (status == MAINTENANCE) | ((status == FAILED) & needs_crew)


def _waiting_at_start(
    start: LineState, stopped: Bool[Array, " C"], crews: int
) -> Float[Array, " C"]:
    """When each failure that has no crew yet asked for one, and inf for all other workstations.

    A PM in progress has a crew, and so has a repair with a known end. The crews that are left have
    gone to the earliest failures. `stopped` marks the stops that need a crew.
    """
    unknown = jnp.full_like(start.age, jnp.nan)
    since = unknown if start.since is None else start.since
    since = jnp.where(jnp.isnan(since), start.time, since)
    open_ended = stopped & (start.status == FAILED)
    open_ended &= jnp.isnan(unknown if start.until is None else start.until)
    spare = crews - jnp.sum(stopped & ~open_ended)
    # Each one's rank by the time of its failure.
    place = jnp.argsort(jnp.argsort(jnp.where(open_ended, since, jnp.inf), stable=True))
    return jnp.where(open_ended & (place >= spare), since, jnp.inf)
