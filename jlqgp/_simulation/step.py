"""One step of all paths.

The drift is integrated by a Runge–Kutta rule. The step's noise comes before it or after it, by the
toss of a coin. That splitting has weak order two unless G depends on the state.

An event happens when the integrated rate, or hazard, reaches an exponential draw. A path ends its
step at that very time, which may be up to half a step before or after the node of the grid. It then
makes up the difference in its next step, so an event seldom costs a step of its own. The gains and
coefficients are still read at the grid's times, which keeps the order.

Gradients hold each event's fraction of its interval fixed. What a parameter does to the probability
of the events is in the log-likelihood, and that includes stretching an interval.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int

from jlqgp._backend.kernels import materialised
from jlqgp._common.arrays import Scalar, compute_once, safe_sqrt, tangent_only

from .columns import Controls, Mask, PerPath, RegimeIndices, depends_on_state, select
from .controller import Controller, Subdomains, labels_of, narrow_gains
from .crossings import Side, Stride, crossing_term, switch_term
from .discontinuities import refuse_steps
from .draws import PathKeys, StepDraws
from .events import Events
from .flow import Flow, Point, Reading, Rule, Slopes, mean_slopes, moved, stages
from .grid import GridStep, TimeGrid
from .noise import Diffusion
from .process import Process
from .rare_events import Tilt, find_odds
from .rates import Rates, add_up, choose_event
from .switchboard import record
from .variate import Terms

FREQUENT = 0.25  # events a step beyond which a path stops at every node, and not only near it
_OVERDUE = 0.05  # the part of a step's hazard by which an event that it aimed at may come early


class PathState(eqx.Module):
    """All that the paths carry from step to step. What the problem does not use is None."""

    point: Point
    # What rounding has kept from the point so far, for Kahan's sum: far from the origin, a step may
    # move a state by less than its own rounding error. It is None in float64.
    owed: Point | None
    regime: RegimeIndices
    held: Controls | None
    # Where a path is in the present step of the grid.
    offset: PerPath  # from its start, as a fraction of the interval
    part: Int[Array, " paths"]  # how many steps of its own it has taken in it
    is_done: Mask
    events: Int[Array, " paths"]  # how many it has had
    hazard_left: PerPath  # the integrated rate that is left until the next one
    # Over its events, the product of the true rate over the tilted one. None if there is no tilt,
    # or if the counts of events tell it, which keeps it off a gradient's tape.
    odds: PerPath | None


class PathTotals(NamedTuple):
    """What the steps of each path add up."""

    cost: PerPath  # the running cost
    variate: Terms | None
    # It has the derivative of the events' log-likelihood, apart from `odds`. Its value is 0, or
    # with a tilt the integral of what that adds to the rates.
    log_likelihood: PerPath
    counts: Float[Array, "channels paths"]


class Advance(NamedTuple):
    """The paths after a step, and what the step did on its way."""

    paths: PathState
    added: PathTotals
    stages: list[Slopes]
    dt: PerPath
    stride: Stride


class Stepper(eqx.Module):
    """Takes the paths through one step of the grid, or up to an event within it."""

    process: Process
    controller: Controller
    grid: TimeGrid
    keys: PathKeys
    step: GridStep
    readings: list[Reading]  # at the nodes of the rule
    tilt: Tilt | None
    rule: Rule = eqx.field(static=True)

    @property
    def length(self) -> Scalar:
        """Of the step's interval."""
        return self.step.end - self.step.start

    def own_time(self, offset: PerPath) -> PerPath:
        return self.grid.time(self.step, offset)

    def __call__(self, old: PathState, may_move: Array) -> Advance:
        offset, hazard_left = stop_gradient((old.offset, old.hazard_left))
        rates = Events(self.process).rates(self.own_time(offset), old.point.x, old.regime)
        rate = self.length * add_up(rates)  # per fraction of the interval
        is_moving = may_move & ~old.is_done & (offset < self.step.width)
        drawn, raised, extra = stop_gradient(rate), None, 0.0
        if self.tilt is not None:  # What it adds is held for the whole step.
            raised = self.tilt.raise_by(rates, old.regime)
            extra = stop_gradient(self.length) * add_up(raised)
            drawn += self.tilt.is_on * extra
        stride, aims, arrives = self._aim(offset, hazard_left, drawn, is_moving)
        flow = Flow(self.process, self.controller, old.regime, old.held)
        (point, owed), added, found, line, draws = self._between_events(flow, old, offset, stride)

        hazard = stride * rate if added.hazard is None else added.hazard
        log_likelihood = -tangent_only(hazard)
        if self.tilt is not None:
            log_likelihood += stride * extra
            hazard += stride * (self.tilt.is_on * extra)
        new = dataclasses.replace(
            old,
            point=point,
            owed=owed,
            offset=offset + stride,
            part=old.part + is_moving,
            is_done=old.is_done | arrives,
            hazard_left=hazard_left - stop_gradient(hazard),
        )
        assert added.cost is not None
        no_counts = jnp.zeros((0, len(stride)))
        totals = PathTotals(added.cost, added.variate, log_likelihood, no_counts)
        dt = line.dt
        if rates:
            # A rate that changed within the step leaves a remainder, which the next draw inherits.
            is_due = is_moving & (new.hazard_left <= jnp.where(aims, _OVERDUE * hazard, 0))
            new, totals = self._fire(flow, new, totals, draws, is_due, raised)
            line = dataclasses.replace(line, dt=jnp.where(new.events > old.events, 0, dt))
        if new.owed is not None:
            unpaid = jax.tree.map(lambda d, a, b: d - (a - b), new.owed, new.point, old.point)
            new = dataclasses.replace(new, owed=stop_gradient(unpaid))
        return Advance(new, totals, found, dt, line)

    def _aim(
        self, offset: PerPath, hazard_left: PerPath, rate: Array, is_moving: Mask
    ) -> tuple[PerPath, Mask, Mask]:
        """Each path's stride, whether that aims at an event, and whether it is then done here.

        The stride is a fraction of the interval.
        """
        width = self.step.width
        slack = jnp.where(self.step.is_last | (rate * width > FREQUENT), 0, width / 2)
        to_event = jnp.where(rate > 0, jnp.maximum(hazard_left, 0) / rate, jnp.inf)
        aims = offset + to_event < jnp.minimum(width + slack, self.step.cursor.remaining)
        stride = compute_once(jnp.where(is_moving, jnp.where(aims, to_event, width - offset), 0))
        return (
            stride,
            aims,
            (is_moving & (~aims | (offset + stride >= width - slack))) | (offset >= width),
        )

    def _between_events(
        self, flow: Flow, old: PathState, offset: PerPath, stride: PerPath
    ) -> tuple[tuple[Point, Point | None], Slopes, list[Slopes], Stride, StepDraws]:
        """Drift and noise: the new point and its move, the integrals, stages, line and draws."""
        dt, variate = stride * self.length, self.readings[1].variate
        diffusion = Diffusion(flow, self.readings[1])
        normals = diffusion.normals(old.point)
        draws = self.keys.for_step(self.step.cursor.number, old.part, old.events, normals)
        root, is_first = jnp.sqrt(stride) * safe_sqrt(self.length), draws.noise_first
        # Noise spreads the paths in a way that no term at a crossing can follow.
        shaking = record(lambda: diffusion.call_functions(old.point), len(dt))
        noise, linear = diffusion(old.point, root, draws.normals)
        noise = refuse_steps(shaking, noise, "a noise, or in a control that a noise multiplies")

        def slopes_at(i: int, point: Point, integrands: bool) -> Slopes:
            own_time = self.own_time(offset + self.rule.nodes[i] * stride)
            return flow(self.readings[i], own_time, point, integrands)

        early = materialised(is_first.astype(dt.dtype))
        start = moved(old.point, early, noise)
        found = stages(self.rule, slopes_at, start, dt)
        added = jax.tree.map(lambda k: dt * k, mean_slopes(self.rule, found))
        drifted = jax.tree.map(jnp.add, start, added.point)
        if diffusion.varies:
            noise, linear = select(
                is_first, (noise, linear), diffusion(drifted, root, draws.normals)
            )
        if old.owed is None:
            end, owed = moved(drifted, 1 - early, noise), None
        else:
            carried = stop_gradient(old.owed)
            # Whether it came early or late, `noise` is now each path's own.
            owed = jax.tree.map(lambda a, b, c: a + b + c, added.point, noise, carried)
            owed = jax.tree.map(materialised, owed)
            end = jax.tree.map(jnp.add, old.point, owed)
        end = jax.tree.map(materialised, end)
        if variate is not None:
            shaken = select(is_first, old.point, drifted)
            of_noise = shaken.discounted(variate.of_noise(shaken.x, old.regime, linear))
            added = added._replace(variate=of_noise + added.variate)
        terms = []
        if self.controller.has_functions or depends_on_state(self.process.problem):
            span = self.own_time(offset), self.own_time(offset + stride)
            terms.append(switch_term(flow, self.readings[1], old.point, noise, end, span))
        if isinstance(self.controller.gains, Subdomains) and old.held is None:
            # The line takes the drift at its start, since any stage may already be across the edge.
            drift = slopes_at(0, old.point, False).point.x
            line = Stride(old.point.x, old.point.x + noise.x + dt * drift, noise.x, dt)
            terms.append(self._crossing(flow, line, end, self.own_time(offset + stride)))
        for crossing in filter(None, terms):
            summed, end = jax.tree.map(
                jnp.add, (added._replace(hazard=None), end), (crossing, crossing.point)
            )
            added = summed._replace(hazard=added.hazard)
        return (end, owed), added, found, Stride(old.point.x, end.x, noise.x, dt), draws

    def _crossing(self, flow: Flow, line: Stride, end: Point, own_time: PerPath) -> Slopes:
        assert isinstance(self.controller.gains, Subdomains)
        policy, now = self.controller.gains.policy, self.readings[1]
        flows = (
            dataclasses.replace(flow, label=labels_of(policy, x)[0]) for x in (line.start, line.end)
        )
        sides = (Side(own, now, own_time, end.discount) for own in flows)
        return crossing_term(policy, line, end.x, *sides)[0]

    def _fire(
        self,
        flow: Flow,
        paths: PathState,
        totals: PathTotals,
        draws: StepDraws,
        is_due: Mask,
        raised: list[Rates] | None,
    ) -> tuple[PathState, PathTotals]:
        """The paths and the step's totals after the events that are due."""
        events, x, t = Events(self.process), paths.point.x, self.own_time(paths.offset)
        rates = events.rates(t, x, paths.regime)
        is_tilted = self.tilt is not None and self.tilt.is_on
        picked, own_rate, own_raise, total = choose_event(
            rates, raised, is_tilted, draws.pick, is_due
        )
        event = picked
        scored = own_rate
        odds = paths.odds
        if self.tilt is not None and own_raise is not None:
            # A score is a slope over the rate. The odds hold that slope with no such division.
            scored = jnp.where(own_raise > 0, 1, own_rate)
            odds = None if odds is None else odds * find_odds(own_rate, own_raise)
            # An event that cannot happen may lead to where the problem is not defined.
            event = jnp.where((own_rate > 0) | self.tilt.counts_zeros, picked, -1)

        # An event comes at no shared time, so its gains and values are interpolated.
        (first, middle), share = self.readings[:2], 2 * paths.offset / self.step.width
        u = None
        if events.need_control:
            ends = (narrow_gains(now.gains, paths.regime) for now in (first, middle))
            gains = jax.tree.map(lambda a, b: a + share * (b - a), *ends)
            u = flow.control_at_once(Reading(t, gains, None), paths.point, self.process.step_widths)
        keys = self.keys.for_sampler(paths.events) if events.have_samplers else None
        move, regime = events.effect(event, t, x, u, paths.regime, draws, keys)
        summed = totals.variate
        if summed is not None and first.variate and middle.variate:
            a, b = (
                v.of_event(x, move, paths.regime, regime) for v in (first.variate, middle.variate)
            )
            summed += paths.point.discounted(a + share * (b - a))
        score = tangent_only(jnp.log(jnp.where(picked < 0, 1, self.length * scored)))
        counts = events.count_jump(picked, paths.regime)
        after = dataclasses.replace(
            paths,
            point=paths.point._replace(x=materialised(x + move)),
            owed=paths.owed and paths.owed._replace(x=paths.owed.x + move),
            regime=regime,
            events=paths.events + (picked >= 0),
            # A rate that is NaN makes the hazard so, and the path then fails.
            hazard_left=paths.hazard_left + jnp.where(picked < 0, 0 * total, draws.wait),
            odds=odds,
        )
        return after, PathTotals(totals.cost, summed, totals.log_likelihood + score, counts)
