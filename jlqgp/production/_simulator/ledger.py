"""An account of each path, beyond its metrics: where the hours went, and when each order left.

It watches the steps of the event loop from outside, so that other runs do not pay for it.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from jlqgp._backend.outer_jit import quick_jit
from jlqgp.production._model.array_ops import safe_divide
from jlqgp.production._model.flow import ByStage, supplied_rates
from jlqgp.production._model.line import Line
from jlqgp.production._model.stage_loops import stacked

from .loop import Loop, LoopState, Step

USES_OF_TIME = ("running", "starved", "blocked", "down", "idle")
ByOrder = Float[Array, "orders P"]


class Ledger(eqx.Module):
    """The account so far. An hour in which half of a stage's capacity is down counts as a half."""

    hours: Float[Array, "5 K P"]  # in the order of `USES_OF_TIME`
    wanted: ByStage  # the rates that the policy would run if the buffers allowed
    short: ByOrder  # the pieces that each order lacked when it fell due; 0 unless it was late
    owed: ByOrder  # the pieces that must still be finished before it is complete
    shipped: ByOrder  # when a late order was complete; inf until then


@quick_jit
def account(loop: Loop, path: UInt32[Array, " P"]) -> Ledger:
    """Run these paths to the end, and return their accounts."""
    line, start = loop.line, loop.begin(path)
    by_order = jnp.zeros((line.timeline.orders, path.size))
    hours = jnp.zeros((len(USES_OF_TIME), *start.stock.shape))

    def advance(state: tuple[LoopState, Ledger]) -> tuple[LoopState, Ledger]:
        now, ledger = state
        after, step = loop.step(now, path)
        wanted = step.decision.rates if step.decision.wanted is None else step.decision.wanted
        wanted = jnp.where(step.planned, wanted, ledger.wanted)
        hours = ledger.hours + _uses_of_time(line, step, wanted, after.held)
        return after, Ledger(hours, wanted, *_orders(line, ledger, now, after))

    first = start, Ledger(hours, start.held, by_order, by_order, by_order + jnp.inf)
    _, ledger = jax.lax.while_loop(lambda state: loop.running(state[0]), advance, first)
    # Less than a piece is no shortfall, so such an order leaves at the end.
    shipped = jnp.where(ledger.owed < 1, jnp.minimum(ledger.shipped, loop.end), jnp.inf)
    return eqx.tree_at(lambda x: x.shipped, ledger, shipped)


def _uses_of_time(line: Line, step: Step, wanted: ByStage, held: ByStage) -> Array:
    """The step's working time, shared out by what each part of a stage's top rate was lost to."""
    floor, top_rate = step.floor, line.by_stage(line.workstations.rate)
    supplied = stacked(supplied_rates(line, floor, jnp.minimum(held, floor.capacity)))
    supplied = jnp.maximum(supplied, step.rates)
    wanted = jnp.clip(wanted, supplied, floor.capacity)
    parts = (
        step.rates,
        wanted - supplied,
        supplied - step.rates,
        top_rate - floor.capacity,
        floor.capacity - wanted,
    )
    worked = step.hours if floor.segment.working is None else step.hours * floor.segment.working
    return jnp.stack(parts) * (worked / top_rate)


def _orders(
    line: Line, ledger: Ledger, now: LoopState, after: LoopState
) -> tuple[ByOrder, ByOrder, ByOrder]:
    """Each order's `short`, `owed` and `shipped` after a step. Demand is served in turn."""
    timeline, made = line.timeline, after.totals.output - now.totals.output
    completes = jnp.isinf(ledger.shipped) & (ledger.short > 0)
    completes &= made >= ledger.owed - line.tolerance
    share = jnp.clip(safe_divide(ledger.owed, made), 0, 1)
    shipped = jnp.where(completes, now.time + share * (after.time - now.time), ledger.shipped)
    owed = jnp.where(jnp.isinf(shipped), ledger.owed - made, 0)
    # What is owed includes the backlog from before, which is served first.
    falls_due = jnp.arange(timeline.orders)[:, None] == timeline.order[now.segment]
    late = falls_due & (after.segment > now.segment) & (after.stock[-1] <= -1)
    short = jnp.minimum(-after.stock[-1], timeline.quantity[:, None])
    return jnp.where(late, short, ledger.short), jnp.where(late, -after.stock[-1], owed), shipped
