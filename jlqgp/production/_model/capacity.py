"""What a line can make in the long run, and the scales that follow from it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.outer_jit import quick_jit

from .build_ahead import BuildAhead
from .line import Line, surplus_of
from .plant import Plant
from .renewal import availabilities, cycles_of
from .standard_form import standard_form
from .timeline import total_demand, working_hours


class Capacity(NamedTuple):
    """The long-run capacity of each stage, and the scales from which tuning starts.

    Pieces are finished pieces. Waits for a crew, starvation and blocking are left out.
    """

    mean: Float[Array, " K"]  # pieces per working hour, allowing for stops
    load: Float[Array, " K"]  # demand less the opening stocks, as a share of what it can make
    stop_loss: Float[Array, " K"]  # the pieces that a typical stop loses, at the line's usual rate
    room: Float[Array, " K"]  # the size of the buffer after the stage; inf for no limit
    ahead: Float[Array, ""]  # the most finished stock that known demand calls for


def capacity(plant: Plant) -> Capacity:
    """The long-run capacity of each stage. The plant's values must not be traced."""
    stopped, weighted_lengths = [], []
    for own, cycle in cycles_of(plant):
        counts = cycle.failure_chance, cycle.pm_chance, *cycle.other_failures
        lengths = np.array([own.mttr, own.pm_duration, *(kind.mttr for kind in own.kinds)])
        shares = np.array(counts) * lengths / cycle.length
        stopped.append(shares.sum())
        weighted_lengths.append(shares @ lengths)
    by_workstation = np.array([availabilities(plant), stopped, weighted_lengths])
    return _capacity(standard_form(plant), by_workstation[..., None])


@quick_jit
def _capacity(plant: Plant, shares: Float[Array | np.ndarray, "3 W 1"]) -> Capacity:
    """`shares` has three rows, with a value for each workstation.

    They are its availability, its share of time in stops, and the sum over its kinds of stop of
    that share times the stop's mean length.
    """
    line = Line.of(plant)
    stations = line.workstations
    availability, stopped, weighted_lengths = shares
    mean = line.by_stage(stations.rate * availability)[:, 0]
    hours = working_hours(plant.calendar, jnp.zeros(()), plant.horizon)
    # The line's usual rate is the mean demand, or the slowest stage's capacity if that is lower or
    # if there is no demand.
    usual_rate = jnp.minimum(total_demand(plant) / hours, mean.min())
    usual_rate = jnp.where(usual_rate > 0, usual_rate, mean.min())
    # The mean length of a stop, weighted by the time spent in it: long stops matter more, as they
    # do in the cost.
    length = (line.by_stage(weighted_lengths) / jnp.maximum(line.by_stage(stopped), 1e-30))[:, 0]
    # The share of its stage's capacity that one workstation has, weighted by capacity.
    share = line.by_stage(stations.rate**2)[:, 0] / line.by_stage(stations.rate)[:, 0] ** 2
    # A stage that never stops still needs a positive scale.
    length = jnp.clip(length, jnp.minimum(plant.review, plant.horizon) / 10, plant.horizon)
    room = jnp.full_like(mean, jnp.inf) if line.room is None else line.room[:, 0]
    ahead = BuildAhead.of(line, mean.min(keepdims=True), jnp.zeros(1)).needed.max()
    opening = surplus_of((plant.stages.stock * line.finished_per_stock)[:, None])[:, 0]
    needed = jnp.maximum(total_demand(plant) - opening, 0)
    return Capacity(mean, needed / (hours * mean), usual_rate * share * length, room, ahead)
