"""The stock that known demand calls for: building ahead of orders, busy periods and closures."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp._common.arrays import compute_once

from .array_ops import least, pick, positive_part
from .line import Line
from .timeline import Segment


class BuildAhead(eqx.Module):
    """The least stock with which a stage working at `pace` still meets all demand in time.

    Each order should leave `cushion` pieces to spare. The arrays hold the values just before the
    end of each segment of the timeline, before any order that is due then is shipped.
    """

    pace: Float[Array, "K 1"]  # the pieces per working hour that each stage is counted on to make
    needed: Float[Array, "segments K"]  # the least stock
    due: Float[Array, "segments 1"]  # the order that falls due then
    outstanding: Float[Array, "segments 1"]  # all demand from then to the horizon

    @classmethod
    def of(cls, line: Line, pace: Float[Array, " K"], cushion: Float[Array, " K"]) -> "BuildAhead":
        timeline = line.timeline
        hours = jnp.diff(jnp.minimum(timeline.ends, line.plant.horizon), prepend=0)
        working = hours if timeline.working is None else hours * timeline.working
        due = jnp.append(timeline.quantity, 0)[timeline.order]

        def step_back(after: Array, segment: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            """From the stock needed after a segment, that needed at its start and at its end."""
            due, wanted, working = segment
            needed = due + jnp.where((due > 0) & (cushion > after), cushion, after)
            return positive_part(needed + wanted - pace * working), needed

        wanted = timeline.demand * hours
        _, needed = jax.lax.scan(step_back, 0 * pace, (due, wanted, working), reverse=True)
        outstanding = jax.lax.cumsum(due + wanted, reverse=True) - wanted
        return cls(pace[:, None], needed, due[:, None], outstanding[:, None])

    def stock(self, segment: Segment, to_end: Float[Array, " P"]) -> Float[Array, "K P"]:
        """The stock to have `to_end` hours before the segment or the horizon ends."""
        pace = self.pace if segment.working is None else self.pace * segment.working
        return compute_once(
            positive_part(self.needed[segment.index].T + (segment.demand - pace) * to_end)
        )

    def bounds(
        self, segment: Segment, to_end: Float[Array, " P"]
    ) -> tuple[Float[Array, " P"], Float[Array, " P"]]:
        """The least and the most stock to have `to_end` hours before the segment ends.

        The least leaves no backlog, and the most covers all the demand up to the horizon.
        """
        most = pick(self.outstanding, segment.index) + segment.demand * to_end
        return least(jnp.where(to_end > 0, 0, pick(self.due, segment.index)), most), most
