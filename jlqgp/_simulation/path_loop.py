"""The loop that takes a chunk of paths from t0 to tf, side by side on one grid."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int, PyTree

from jlqgp._backend.devices import first_of, with_axis
from jlqgp._backend.loops import map_unless_one, reversible_while_loop
from jlqgp._backend.tape import Lookup, Record, Round, TapedState, taped_loop
from jlqgp._common.arrays import Scalar
from jlqgp._solvers.quasi import QuasiPolicy

from . import watch
from .between_steps import Scan, begin_scan
from .columns import Mask, PerPath, States, all_of_each, select, sum_of_rows
from .controller import Controller
from .crossings import step_widths
from .discontinuities import refuse_steps
from .draws import PathKeys
from .events import Events
from .flow import MIDPOINT, Flow, Point, Reading, Rule, Slopes
from .grid import Cursor, GridStep, TimeGrid
from .noise import Diffusion
from .process import Process
from .rare_events import Tilt
from .resolving import Solves, Waiting, renewed, unsolved
from .step import PathState, PathTotals, Stepper
from .switchboard import record
from .tables import Piece, SolutionGains
from .variate import VariateTable

CHECKPOINTS = 511  # the steps that reverse mode stores; it computes any others again
_BETWEEN_SOLVES = 63  # the same, for a stretch between two solves of a `QuasiPolicy`


class Group(NamedTuple):
    """What sets the paths of one chunk apart from those of the others, but for their starts."""

    keys: PathKeys
    is_tilted: Bool[Array, ""]  # whether they follow the tilted law, if there is one
    is_idle: Bool[Array, ""]  # whether they are of no use, and take no step
    nudges: Float[Array, "jumps paths"] | None = None  # of the marks, in antithetic pairs


class Chunk(eqx.Module):
    """The paths between two steps."""

    cursor: Cursor
    paths: PathState
    waiting: Waiting | None  # for a policy that each path solves for itself
    is_running: Bool[Array, ""]


class Notes(NamedTuple):
    """What is noted on the way, to judge the run by."""

    watched: watch.Watch
    has_failed: Mask
    last_finite: States  # each path's last finite state, once the run has stopped
    scan: Scan | None


class ChunkRun(NamedTuple):
    """A chunk at its end."""

    chunk: Chunk
    totals: PathTotals
    saved: Float[Array, "times+1 rows paths"] | None  # the state, control, regime and memory
    notes: Notes
    solve_status: Int[Array, " paths"] | None


class _Seen(NamedTuple):
    """What a round hands to the watch."""

    step: GridStep
    now: Reading
    stages: list[Slopes]
    dt: PerPath
    before: Point
    after: Chunk
    is_finite: Mask
    has_moved: Bool[Array, ""]


class PathLoop(eqx.Module):
    """Runs a chunk of paths until all have reached tf, or one has failed or run out of steps."""

    process: Process
    grid: TimeGrid
    controller: Controller
    solved_by_path: QuasiPolicy | None  # a policy that gives each path gains of its own
    variate: VariateTable | None
    tilt: Tilt | None
    max_steps: Int[Array, ""]
    rule: Rule = eqx.field(static=True)
    save_count: int = eqx.field(static=True)  # the number of times in `ts`
    channel_count: int = eqx.field(static=True)  # `Events.columns`, which takes a trace to find
    scans: bool = eqx.field(static=True, default=False)  # whether to look between the stages

    def __call__(
        self, x0: Float[Array, "chunks m paths"], regime: Int[Array, ""], groups: Group
    ) -> ChunkRun:
        """Run chunks in turn. The arrays of `groups` and of the result have an axis for them."""
        if (policy := self.solved_by_path) is not None:
            return map_unless_one(lambda own: self._run_solving(policy, regime, *own), (x0, groups))
        starts = jax.vmap(self._begin, (None, 0, 0))(regime, x0, groups)
        return ChunkRun(*self._until_stopped(starts, groups, None, CHECKPOINTS), None)

    def _run_solving(
        self, policy: QuasiPolicy, regime: Int[Array, ""], x0: States, group: Group
    ) -> ChunkRun:
        """One chunk, each of whose paths solves for its own gains."""

        def solve_and_advance(old: tuple[TapedState, Solves]) -> tuple[TapedState, Solves]:
            (chunk, totals, saved, notes), solves = old
            t, flow = self.time_of(chunk), self._flow(chunk.paths)
            now = Reading(t, None, self.variate and self.variate(self.process, t))
            solves, paths, totals = renewed(
                policy, solves, chunk.waiting, chunk.paths, totals, flow, now
            )
            waiting = dataclasses.replace(chunk.waiting, is_stale=jnp.zeros_like(paths.is_done))
            chunk = Chunk(
                chunk.cursor, paths, waiting, chunk.is_running & jnp.all(solves.status == 0)
            )
            starts, groups = with_axis((TapedState(chunk, totals, saved, notes), group))
            return first_of(self._until_stopped(starts, groups, solves, _BETWEEN_SOLVES)), solves

        state, solves = reversible_while_loop(
            lambda now: now[0].carry.is_running,
            solve_and_advance,
            (self._begin(regime, x0, group), unsolved(policy, x0, self.grid.t0)),
        )
        return ChunkRun(*state, solves.status)

    @property
    def _saved_rows(self) -> int:
        memory = self.controller.memory
        return self.process.m + self.process.n + 1 + (0 if memory is None else len(memory))

    def _begin(self, regime: Int[Array, ""], x0: States, group: Group) -> TapedState:
        count, memory, events = x0.shape[1], self.controller.memory, Events(self.process)
        zero, none, no = jnp.zeros(count), jnp.zeros(count, jnp.int32), jnp.zeros(count, bool)
        discount = jnp.ones((1, count)) if self.process.has_discount else None
        point = Point(x0, None if memory is None else memory[:, None] + zero, discount)
        paths = PathState(
            point,
            owed=None if x0.dtype == jnp.float64 else jax.tree.map(jnp.zeros_like, point),
            regime=jnp.full(count, regime) if events.switches else None,
            held=None if self.grid.hold is None else jnp.zeros((self.process.n, count)),
            offset=zero,
            part=none,
            is_done=no,
            events=none,
            hazard_left=group.keys.first_wait(),
            odds=None if self.tilt is None or events.have_constant_rates else jnp.ones(count),
        )
        waiting = self.solved_by_path and Waiting.at_start(x0)
        chunk = Chunk(self.grid.first(), paths, waiting, (self.max_steps > 0) & ~group.is_idle)
        totals = PathTotals(
            zero,
            self.variate and jnp.zeros((self.variate.count, count)),
            zero,
            jnp.zeros((self.channel_count, count)),
        )
        # A last row takes the records of the steps that save nothing.
        saved = (
            jnp.zeros((self.save_count + 1, self._saved_rows, count)) if self.save_count else None
        )
        rows, bins = self._watched_rows(paths.point), len(self.grid.longest)
        watched = watch.begin(rows, bins, self.rule == MIDPOINT)
        scan = begin_scan(rows, bins) if self.scans else None
        return TapedState(chunk, totals, saved, Notes(watched, no, stop_gradient(x0), scan))

    def time_of(self, chunk: Chunk) -> Scalar:
        return stop_gradient(self.grid.time(self.grid.step_at(chunk.cursor), 0.0))

    def _can_advance(self, chunk: Chunk) -> Bool[Array, ""]:
        if chunk.waiting is None:
            return chunk.is_running
        return chunk.is_running & ~jnp.any(chunk.waiting.is_stale & ~chunk.paths.is_done)

    def _until_stopped(
        self, starts: TapedState, groups: Group, solves: Solves | None, checkpoints: int
    ) -> TapedState:
        gains = self.controller.gains

        def slots(chunk: Chunk) -> list[Array]:
            if not isinstance(gains, SolutionGains):
                return []
            return [
                gains.values.slot(t)
                for t in self._times(self.grid.step_at(chunk.cursor))[self._first_read :]
            ]

        lookup = Lookup(gains.values.pieces if isinstance(gains, SolutionGains) else None, slots)
        body = functools.partial(self._advance, solves)
        return taped_loop(
            self._can_advance, body, self._observe, starts, groups, lookup, checkpoints
        )

    def _times(self, step: GridStep) -> list[Scalar]:
        """The times of the rule's nodes, and if need be the time just after the step."""
        times = [self.grid.time(step, node * step.width) for node in self.rule.nodes]
        is_needed = self.save_count or self.grid.hold is not None
        return [*times, self.grid.just_after(step)] if is_needed else times

    @property
    def _first_read(self) -> int:
        """The first of those times at which the tables are read. An earlier one borrows from it.

        A stage of no weight only predicts, and gains that are half a step late do not harm the
        order. But an event may need to interpolate between two readings.
        """
        interpolates = self.variate is not None or Events(self.process).need_control
        return int(self.rule.weights[0] == 0 and not interpolates)

    def _flow(self, paths: PathState) -> Flow:
        return Flow(self.process, self.controller, paths.regime, paths.held)

    def _advance(
        self, solves: Solves | None, group: Group, old: Chunk, pieces: list[Piece]
    ) -> Round:
        """One round. A step of the grid is taken again until every path is done with it."""
        may_move, waiting, step = self._can_advance(old), old.waiting, self.grid.step_at(old.cursor)
        readings, times = [], self._times(step)
        for t, piece in itertools.zip_longest(times[self._first_read :], pieces):
            gains = solves.gains_at(t) if solves else self.controller.gains_at(t, piece)
            readings.append(Reading(t, gains, self.variate and self.variate(self.process, t)))
        readings[:0] = [readings[0]._replace(t=t) for t in times[: self._first_read]]
        keys = group.keys
        dice = keys.for_gradient(old.cursor.number + (old.paths.part << 20))
        process = dataclasses.replace(self.process, dice=dice, nudges=group.nudges)
        events = Events(process)
        if events.depend_on_state or (events.need_control and self.controller.has_functions):
            given = (
                self._flow(old.paths),
                readings[1],
                old.paths.point,
                step.width * (step.end - step.start),
            )
            process = dataclasses.replace(process, step_widths=step_widths(*stop_gradient(given)))
        tilt = self.tilt and self.tilt.switch(group.is_tilted)
        stepper = Stepper(
            process, self.controller, self.grid, keys, step, readings, tilt, self.rule
        )
        paths, added, stages, dt, stride = stepper(old.paths, may_move)

        checked = stop_gradient(
            [*jax.tree.leaves(paths.point), (added.cost + paths.hazard_left)[None]]
        )
        is_finite = jnp.isfinite(sum(map(sum_of_rows, checked)))
        is_spent = old.cursor.number + paths.part + paths.events > self.max_steps
        is_sound, is_done = all_of_each(is_finite & ~is_spent, paths.is_done)
        is_over = may_move & is_sound & is_done
        paths, saved = self._end_of_step(process, paths, step, keys, readings[-1], is_over)
        if self.solved_by_path is not None and solves is not None and waiting is not None:
            reviewed = is_over & step.is_review
            waiting = waiting.after(self.solved_by_path, solves, stride, paths.point.x, reviewed)
        cursor = select(is_over, step.following, old.cursor)
        new = Chunk(
            cursor, paths, waiting, old.is_running & is_sound & ~self.grid.has_ended(cursor)
        )
        now = readings[0]._replace(variate=None)
        seen = _Seen(step, now, stages[:2], dt, old.paths.point, new, is_finite, may_move)
        return Round(new, added, saved, seen)

    def _end_of_step(
        self,
        process: Process,
        paths: PathState,
        step: GridStep,
        keys: PathKeys,
        now: Reading,
        is_over: Array,
    ) -> tuple[PathState, Record | None]:
        """If the step is over, go on to the next, take any sample, and save."""
        offset = jnp.where(step.is_last, 0, paths.offset - step.width)
        following = offset, jnp.zeros_like(paths.part), jnp.zeros_like(paths.is_done)
        offset, part, is_done = select(
            is_over, following, (paths.offset, paths.part, paths.is_done)
        )
        paths = dataclasses.replace(paths, offset=offset, part=part, is_done=is_done)
        (x, memory, _), regime, held = paths.point, paths.regime, paths.held
        if held is not None:

            def sample() -> PyTree:
                given = now.t, x, memory, held, keys, step.cursor.sample, regime
                update = record(lambda: self.controller.updated(*given), len(offset))
                new = refuse_steps(update, update.result, "the policy's update")
                unheld = Flow(process, self.controller, regime, None)
                return new, unheld.control_at_once(now, paths.point._replace(memory=new))

            new = jax.lax.cond(is_over & step.is_sample, sample, lambda: (memory, held))
            owed = paths.owed
            if owed is not None and owed.memory is not None:
                # A memory that is set anew owes nothing to the steps before.
                owed = owed._replace(memory=jnp.where(new[0] == memory, owed.memory, 0))
            paths = dataclasses.replace(
                paths, point=paths.point._replace(memory=new[0]), owed=owed, held=new[1]
            )
        if not self.save_count:
            return paths, None

        def saved_rows() -> Array:
            u, index = (
                Flow(process, self.controller, regime, paths.held).control_at_once(
                    now, paths.point
                ),
                0 * paths.part if regime is None else regime,
            )
            return jnp.vstack(jax.tree.leaves((x, u, index.astype(x.dtype), paths.point.memory)))

        slot = jnp.where(is_over, jnp.minimum(step.slot, self.save_count), self.save_count)
        blank = jnp.zeros((self._saved_rows, x.shape[1]))
        return paths, (slot, jax.lax.cond(slot < self.save_count, saved_rows, lambda: blank))

    def _watched_rows(self, point: Point) -> Slopes:
        """The point, and zeros for the integrals whose slopes are watched along with its own."""
        cost = None if self.rule == MIDPOINT else jnp.zeros_like(point.x[0])
        return Slopes(point, cost, None if Events(self.process).have_steady_rates else cost, None)

    def _observe(self, notes: Notes, seen: _Seen) -> Notes:
        step, after, is_strict = seen.step, seen.after, self.rule != MIDPOINT
        watched, is_surging = notes.watched.after(seen.stages, seen.dt)
        dt = step.width * (step.end - step.start)
        if notes.scan is not None:
            notes = notes._replace(scan=self._scan(notes.scan, seen, dt))

        def close() -> Notes:
            def slopes_at(point: Point) -> Slopes:
                return self._flow(after.paths)(seen.now, seen.now.t, point, is_strict)

            is_finite = jnp.isfinite(sum_of_rows(after.paths.point.x))
            # A path that chatters may be rough in every other step alone, so bins take turns.
            probed = select(is_finite & (step.cursor.bin & 1 == 1), after.paths.point, seen.before)
            rows = self._watched_rows(probed)
            # Steps that are chosen are short against the noise from the start.
            diffusion = Diffusion(self._flow(after.paths), seen.now)
            overshoots = not is_strict and diffusion.overshoots(probed, dt)
            closed = watched.closed(step.cursor.bin, rows, slopes_at, dt, is_surging, overshoots)
            last_finite = jnp.where(is_finite, after.paths.point.x, seen.before.x)
            return Notes(closed, ~seen.is_finite, last_finite, notes.scan)

        # A path that surges is probed at once, since it may soon leave the regime that drives it.
        is_due = (after.cursor.bin != step.cursor.bin) | ~after.is_running | is_surging
        is_due &= seen.has_moved
        return jax.lax.cond(is_due, close, lambda: notes._replace(watched=watched))

    def _scan(self, scan: Scan, seen: _Seen, dt: Scalar) -> Scan:
        step, flow = seen.step, self._flow(seen.after.paths)

        def slopes_at(fraction: PerPath, point: Point) -> Slopes:
            t = self.grid.time(step, fraction * step.width)
            return flow(seen.now._replace(t=t), t, point)

        # Events make the loop take a step again, and it counts once.
        dt = jnp.where(seen.after.cursor.number > step.cursor.number, dt, 0)
        return scan.extend(step.cursor.bin, slopes_at, seen.before, seen.stages[0].point, dt)
