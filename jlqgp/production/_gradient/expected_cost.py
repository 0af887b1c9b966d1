"""The expected cost, with a gradient that sees what differentiating the paths alone would miss.

The value is always the plain mean over exact paths. The gradient adds up the derivative of each
path, a boundary term where a policy's rates jump, and central differences for the figures that
set when workstations stop.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jlqgp.production._model.array_ops import ratio
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.budgets import step_bound
from jlqgp.production._simulator.events import RandomEvents
from jlqgp.production._simulator.objective import Objective
from jlqgp.production._simulator.rng import Streams
from jlqgp.production._simulator.simulate import build_loop, check_request
from jlqgp.production.policies import Policy

from .adjoint import value_and_gradient
from .chunked_mean import ChunkedMean, PathNumbers
from .fields import BY_DIFFERENCES, refuse_other_derivatives

_TIMING_STEP = 0.05  # relative


def expected_cost(
    plant: Plant,
    policy: Policy,
    *,
    key: PRNGKeyArray,
    paths: int = 4096,
    objective: str = "cost",
    start: LineState | None = None,
    devices: Sequence[Any] | None = None,
) -> Float[Array, ""]:
    """The mean `cost` or `tracking` of `simulate`'s paths, as a scalar for `jax.grad`.

    The gradient reaches the policy's weights and PM intervals, and the plant's costs, weights,
    rates, demand, lives and mean durations. Memory does not grow with `paths`, which are shared
    among `devices` as in `jlqgp.map_batch`.
    """
    check_request(plant, policy, paths, start)
    size, solved = (int(paths), step_bound(plant, policy)), policy._solve(plant)
    return mean_score(plant, policy, solved, Objective(objective), key, *size, start, devices)


@eqx.filter_jit
def mean_score(
    plant: Plant,
    policy: Policy,
    solved: Any,
    objective: Objective,
    key: PRNGKeyArray,
    paths: int,
    steps: int,
    start: LineState | None,
    devices: Sequence[Any] | None = None,
) -> Float[Array, ""]:
    plant, start = refuse_other_derivatives((plant, start))
    loop = build_loop(plant, policy, solved, RandomEvents.of(plant, key), start)
    devices = tuple(devices) if isinstance(devices, Sequence) else devices
    choices = Streams.named(key, "gradient", ("",))
    return _mean(ChunkedMean(loop, objective, choices, paths, steps, devices))


@eqx.filter_custom_jvp
def _mean(job: ChunkedMean) -> Float[Array, ""]:
    return job.sum_over_chunks(lambda path: job.share(path) @ job.run(path))


@_mean.def_jvp
def _mean_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (job,), (tangent,) = primals, tangents
    stations = tangent.loop.line.workstations
    timing = {name: t for name in BY_DIFFERENCES if (t := getattr(stations, name)) is not None}
    stations = dataclasses.replace(stations, **dict.fromkeys(timing))
    tangent = eqx.tree_at(lambda j: j.loop.line.workstations, tangent, stations)
    moves = jax.tree.map(lambda t: t is not None, tangent, is_leaf=_is_none)
    value, gradient = value_and_gradient(*eqx.partition(job, moves, is_leaf=_is_none))
    pairs = list(zip(jax.tree.leaves(gradient), jax.tree.leaves(tangent), strict=True))
    if timing:
        slopes = job.sum_over_chunks(functools.partial(_timing_slopes, job, tuple(timing)))
        pairs += zip(slopes, timing.values(), strict=True)
    return value, sum((jnp.sum(g * t) for g, t in pairs), jnp.zeros_like(value))


def _is_none(x: Any) -> bool:
    return x is None


def _timing_slopes(
    job: ChunkedMean, names: tuple[str, ...], path: PathNumbers
) -> Float[Array, "F W 1"]:
    """A chunk's part of the derivative with respect to each named figure of each workstation.

    Each path is run again, on the same random numbers, with one figure a little higher and lower.
    """
    stations = job.loop.line.workstations
    values = jnp.stack([getattr(stations, name) for name in names])
    # The paths take turns over the figures that are in use.
    used = (jnp.isfinite(values) & (values > 0)).ravel()
    count = jnp.maximum(jnp.sum(used), 1).astype(jnp.uint32)
    turn = (path + job.choices.bits(jnp.uint32(0), jnp.uint32(2))[0][0] % count) % count
    own = (used[:, None] & (jnp.cumsum(used)[:, None] - 1 == turn)).reshape(*values.shape[:2], -1)

    def moved(step: Float[Array, ""]) -> Float[Array, " P"]:
        fields = dict(zip(names, values * (1 + step * own), strict=True))
        own_stations = dataclasses.replace(stations, **fields)
        return eqx.tree_at(lambda j: j.loop.line.workstations, job, own_stations).run(path)

    high, low = jax.lax.map(moved, jnp.array([_TIMING_STEP, -_TIMING_STEP]))
    rise = own @ (job.share(path) * (high - low)) * count / (2 * _TIMING_STEP)
    return ratio(rise[..., None], values)
