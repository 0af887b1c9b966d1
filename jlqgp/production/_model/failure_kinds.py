"""Several kinds of failure on one workstation.

The simulator keeps a clock, with a status and an age, for each workstation and then one for each
kind of failure. In shapes, F counts the kinds and C = W + F the clocks. A kind's clock is that of a
workstation with no PM. It runs only while its own workstation is up, and stops that when it fails.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .plant import FAILED, UP, FailureKinds, LineState, Plant, Workstations

# What None stands for, in the optional fields that a kind has a value of its own for.
_DEFAULTS = {"weibull_shape": 1.0, "repair_cv": 1.0, "needs_crew": True}
# The fields in which a kind is no copy of its workstation: it has no PM, and a repair renews it.
_FIXED = {"max_life": jnp.inf, "pm_interval": jnp.inf, "age_after_repair": 0.0}


def owners(plant: Plant) -> Int[np.ndarray, " C"]:
    """The workstation that each clock belongs to."""
    kinds = plant.failure_kinds
    return np.array([*range(len(plant.workstations.names)), *(kinds.workstation if kinds else ())])


def clocks_by_workstation(plant: Plant) -> Int[np.ndarray, "W most"]:
    """The clocks of each workstation, its own first. Repeats of that fill up the row."""
    owner = owners(plant)
    rows = [np.flatnonzero(owner == j).tolist() for j in range(len(plant.workstations.names))]
    return np.array([row + row[:1] * (max(map(len, rows)) - len(row)) for row in rows])


def clock_names(plant: Plant) -> tuple[str, ...]:
    """A name for each clock, which seeds its random draws. No name in a file has a line break."""
    names, kinds = plant.workstations.names, plant.failure_kinds
    pairs = zip(kinds.workstation, kinds.names, strict=True) if kinds else ()
    return (*names, *(f"{names[j]}\n{name}" for j, name in pairs))


def as_clocks(stations: Workstations, kinds: FailureKinds | None) -> Workstations:
    """The parameters of every clock. The fields of `stations` may have a last axis of paths."""
    if kinds is None:
        return stations
    owner, fields = np.array(kinds.workstation), {}
    for name in (field.name for field in dataclasses.fields(stations)):
        values = getattr(stations, name)
        if values is None and name in _DEFAULTS:
            values = jnp.full(stations.age.shape, _DEFAULTS[name])
        if values is None or isinstance(values, tuple):
            continue
        rows = values[owner]
        if name in _FIXED:
            rows = jnp.full_like(rows, _FIXED[name])
        elif hasattr(kinds, name):
            column = getattr(kinds, name).reshape(-1, *[1] * (rows.ndim - 1))
            rows = jnp.broadcast_to(column, rows.shape)
        fields[name] = jnp.concatenate([values, rows])
    stage = (*stations.stage, *(stations.stage[j] for j in kinds.workstation))
    return dataclasses.replace(stations, **fields, names=stations.names + kinds.names, stage=stage)


def repair_prices(plant: Plant) -> Float[Array, " C"]:
    """The bill for a failure of each clock."""
    prices, kinds = jnp.full_like(plant.workstations.age, plant.costs.repair), plant.failure_kinds
    if kinds is None:
        return prices
    return jnp.append(prices, jnp.where(jnp.isnan(kinds.cost), plant.costs.repair, kinds.cost))


def state_by_clock(plant: Plant, state: LineState) -> LineState:
    """The state with a status, an age and the times of a stop for every clock."""
    stations, kinds = plant.workstations, plant.failure_kinds
    if kinds is None:
        return state
    owner, members = owners(plant), clocks_by_workstation(plant)
    # The clock that has stopped is the workstation's own, unless the state names a kind or the
    # workstation has no failures of its own. It is then the kind with the longest repairs.
    fails = jnp.isfinite(jnp.minimum(stations.mtbf, stations.max_life))
    length = jnp.append(jnp.where(fails, jnp.inf, 0), kinds.mttr)[members]
    stopped = jnp.asarray(members)[np.arange(len(members)), jnp.argmax(length, axis=1)]
    if state.failure is not None:
        stopped = jnp.where(state.failure < 0, stopped, len(members) + state.failure)
    stopped = jnp.where(state.status == FAILED, stopped, members[:, 0])
    has_stop = stopped[owner] == np.arange(owner.size)
    ages = state.age[owner[len(members) :]] if state.failure_ages is None else state.failure_ages
    times = {
        name: jnp.where(has_stop, values[owner], jnp.nan)
        for name in ("since", "until")
        if (values := getattr(state, name)) is not None
    }
    status = jnp.where(has_stop, state.status[owner], UP)
    return dataclasses.replace(state, status=status, age=jnp.append(state.age, ages), **times)


def status_by_workstation(plant: Plant, status: Int[Array, "C P"]) -> Int[Array, "W P"]:
    """Each workstation's status: failed if any of its clocks is, and otherwise that of its own."""
    if plant.failure_kinds is None:
        return status
    members = clocks_by_workstation(plant)
    return jnp.where(jnp.any(status[members] == FAILED, axis=1), FAILED, status[: len(members)])


def sum_by_workstation(plant: Plant, values: Float[Array, "C P"]) -> Float[Array, "W P"]:
    """Sum over the clocks of each workstation."""
    if plant.failure_kinds is None:
        return values
    members = clocks_by_workstation(plant)
    is_repeat = (members == members[:, :1]) & (np.arange(members.shape[1]) > 0)
    return jnp.sum(jnp.where(is_repeat[..., None], 0, values[members]), axis=1)
