"""What each workstation's stops are expected to cost in pieces, as a policy sees them."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .failure_kinds import sum_by_workstation
from .lifetimes import hazard
from .line import Line, ShopFloor
from .plant import FAILED, MAINTENANCE, UP, Workstations

ByWorkstation = Float[Array, "W P"]


def pm_loss(stations: Workstations) -> Float[Array, "W 1"] | float:
    """The share of its capacity that a workstation loses during PM."""
    return 1.0 if stations.pm_capacity is None else 1 - stations.pm_capacity


def pm_pieces(stations: Workstations) -> ByWorkstation:
    """The pieces that a PM loses in its mean length."""
    return stations.rate * stations.pm_duration * pm_loss(stations)


def repair_time(line: Line, clock_status: Array) -> ByWorkstation:
    """The mean length of the repair that each workstation is in; any positive value if none."""
    if line.plant.failure_kinds is None:
        return line.workstations.mttr
    own = sum_by_workstation(line.plant, jnp.where(clock_status == FAILED, line.clocks.mttr, 0))
    return jnp.where(own > 0, own, line.workstations.mttr)


def failure_rate(line: Line, clock_age: Float[Array, "C P"]) -> ByWorkstation:
    """The rate at which each workstation fails while it is up, in all its kinds together."""
    return sum_by_workstation(line.plant, hazard(line.clocks, clock_age, line.plant.horizon))


def pieces_being_lost(line: Line, floor: ShopFloor) -> ByWorkstation:
    """The pieces that each stop now going on loses in its mean length."""
    stations, status = line.workstations, floor.status
    repair = stations.rate * repair_time(line, floor.clock_status)
    in_pm = jnp.where(status == MAINTENANCE, pm_pieces(stations), 0)
    return jnp.where(status == FAILED, repair, in_pm)


def pieces_at_risk(line: Line, floor: ShopFloor) -> ByWorkstation:
    """The pieces that a repair loses, times the chance of failing within its length."""
    clocks, plant = line.clocks, line.plant
    chance = jnp.minimum(clocks.mttr * hazard(clocks, floor.clock_age, plant.horizon), 1)
    pieces = sum_by_workstation(plant, clocks.rate * clocks.mttr * chance)
    return jnp.where(floor.status == UP, pieces, 0)
