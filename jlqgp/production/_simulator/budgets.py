"""The sizes of samples and of the gradient's tape, from the work in one path."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.accelerator import is_accelerator, working_memory
from jlqgp._common.arrays import float_dtype
from jlqgp._common.tracing import is_traced
from jlqgp.production._model.periods import SHIFT_HOURS
from jlqgp.production._model.plant import Plant
from jlqgp.production._model.standard_form import standard_form
from jlqgp.production._model.workload import EVALUATION_WORK, Workload, power_of_two
from jlqgp.production.policies import Policy

_THREADS = 2**18  # about as many as a large GPU runs at once
_STATES_HELD = 256  # by each lane of a gradient: its tape, its checkpoints and a step's own work
_REFILLS = 4  # the paths in a block for each lane, so that few lanes idle at its end


def workload(plant: Plant, policy: Policy | None = None) -> Workload:
    """The events on a path of this plant, with the policy's PM intervals if it has any."""
    stations, horizon = jax.tree.map(np.asarray, plant.workstations), float(plant.horizon)
    own = None if policy is None else policy.pm_interval
    pm_interval = stations.pm_interval if own is None else np.asarray(own)
    cycles = [np.minimum(stations.mtbf, stations.max_life) + stations.mttr]
    if (kinds := plant.failure_kinds) is not None:
        cycles.append(np.asarray(kinds.mtbf) + np.asarray(kinds.mttr))
    clocks = sum(map(len, cycles))
    cycles.append(pm_interval + stations.pm_duration + 1e-6 * horizon)
    spells = 0 if plant.calendar is None else plant.calendar.opens.size
    planned = 0 if plant.planned_stops is None else plant.planned_stops.ends.size
    return Workload(
        stages=len(plant.stages.names),
        clocks=clocks,
        stops=horizon * float(np.sum(1 / np.concatenate(cycles))),
        known=plant.demand.due.size + plant.demand.starts.size + 2 * (spells + planned),
        reviews=horizon / float(plant.review),
        shifts=spells
        + (horizon / SHIFT_HOURS if plant.handovers is None else plant.handovers.size),
        noisy=plant.stages.noise is not None,
    )


def padded_workload(plant: Plant, policy: Policy | None = None) -> Workload:
    """The workload that sets the shapes of arrays: one more order or shift must not change them."""
    return workload(standard_form(plant), policy)


def _timing_is_traced(plant: Plant, pm_interval: Float[Array, " W"] | None = None) -> bool:
    """Whether the parameters that set the number of events cannot be read."""
    timing = plant.horizon, plant.review, plant.workstations, plant.failure_kinds, pm_interval
    return is_traced(timing)


def step_bound(plant: Plant, policy: Policy) -> int:
    """A number of steps that few paths exceed, which sizes the gradient's tape.

    It affects speed alone. It is rounded up to 3 times a power of 4, so that new parameter values
    seldom cause a new compilation.
    """
    if _timing_is_traced(plant, policy.pm_interval):
        return 3072
    steps = 1.3 * padded_workload(plant, policy).steps(policy._plans) + 20
    return 3 * 4 ** math.ceil(math.log(steps / 3, 4))


def path_work(plant: Plant, policy: Policy) -> float:
    """The work of one path, in units of about 3 ns on one core."""
    return workload(plant, policy).path_work(policy._plans)


def lanes(plant: Plant) -> int:
    """How many paths run side by side.

    On a CPU they are few enough that their state stays in the cache. On an accelerator they are
    one for each of its threads, or as many as leave room for the tape of a gradient.
    """
    if not is_accelerator():
        return 512
    kinds = 0 if plant.failure_kinds is None else plant.failure_kinds.mtbf.size
    numbers = 3 * (plant.workstations.rate.size + kinds + len(plant.stages.names)) + 16
    state_bytes = numbers * float_dtype().itemsize
    return power_of_two(working_memory() / (_STATES_HELD * state_bytes), 1, _THREADS)


def block_size(plant: Plant) -> int:
    """How many paths to run between two reports of progress: a fraction of a second's work."""
    if is_accelerator():
        return _REFILLS * lanes(plant)
    return 16384 if _timing_is_traced(plant) else padded_workload(plant).block


def affordable_paths(runs: Sequence[tuple[Plant, Policy]], share: float) -> int:
    """How many paths each of these runs can have within `share` of an evaluation's budget."""
    block = min(block_size(plant) for plant, _ in runs)
    work = sum(path_work(*run) for run in runs)
    return block * max(int(share * EVALUATION_WORK / (work * block)), 1)


def tuning_size(plant: Plant, policy: Policy) -> tuple[int, int]:
    """The paths in one step of tuning, and the number of steps."""
    paths, steps = padded_workload(plant, policy).tuning_size(policy._plans)
    # Up to this many, an accelerator's time is that of starting its kernels, whatever the paths.
    return (max(paths, lanes(plant) // 8) if is_accelerator() else paths), steps
