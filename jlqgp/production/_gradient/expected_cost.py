"""The expected cost, with a gradient that includes what the pathwise derivative misses.

The value is always the plain mean over exact paths. The gradient adds up the derivative of each
path, a boundary term where a policy's rates are discontinuous, and central differences for the
parameters that set when workstations stop.
"""

import dataclasses
import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jlqgp._backend.accelerator import Device
from jlqgp._backend.devices import as_devices
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import is_none, owned
from jlqgp.production._model.array_ops import exact_matmul, safe_divide
from jlqgp.production._model.open_orders import settle_orders
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.budgets import lanes, step_bound
from jlqgp.production._simulator.events import RandomEvents
from jlqgp.production._simulator.objective import Objective
from jlqgp.production._simulator.rng import Streams
from jlqgp.production._simulator.simulate import build_loop, check_request
from jlqgp.production.policies import Policy

from .adjoint import value_and_gradient
from .chunked_mean import ChunkedMean, PathNumbers
from .fields import BY_DIFFERENCES, refuse_other_derivatives

_TIMING_STEP = 0.05  # the relative step of the central differences


@in_plain_mode
def expected_cost(
    plant: Plant,
    policy: Policy,
    *,
    key: PRNGKeyArray,
    paths: int = 4096,
    objective: str = "cost",
    start: LineState | None = None,
    devices: Sequence[Device] | None = None,
) -> Float[Array, ""]:
    """The mean cost of a policy over random paths, as a scalar that `jax.grad` can differentiate.

    The value is the mean over the paths that `simulate` gives for the same key, with nothing
    smoothed. The gradient also allows for discontinuities in the policy and for shifts in the times
    of stops. It works under `jax.jit` and `jax.vmap`, and its memory does not grow with `paths`.

    There is a gradient for the policy's weights and `pm_interval`, and for these fields of the
    plant:

    - everything in `costs` and `weights`, and `stages.holding_cost`;
    - `demand.rates` and `demand.quantity`;
    - of `workstations`: `rate`, and by central differences `mtbf`, `max_life`, `weibull_shape`,
      `mttr`, `pm_interval` and `pm_duration`.

    Args:
        plant: the line, from `read_plant`.
        policy: the rule that sets the rates. It must be a `Policy`, not a name.
        key: a JAX random key. Use a new one at each step of a stochastic gradient descent.
        paths: how many paths to average over. A new number compiles again.
        objective: the metric to average: "cost" for money, or "tracking" for the paper's cost.
        start: the state to start from; by default `LineState.initial(plant)`.
        devices: the JAX devices to share the paths among; by default all those of this process.
            Under `jit`, `vmap` or a mesh, the default is to stay where the inputs are.

    Returns:
        The mean, as a scalar array. It is NaN if a path could not be finished.

    Raises:
        InputError: the policy or `start` does not fit the plant, `paths` is out of range, or there
            is no such `objective`.
        TypeError: it is differentiated with respect to `start` or any other field of the plant.

    Example:
        >>> import jax
        >>> from jlqgp import production
        >>> jax.config.update("jax_enable_x64", True)
        >>> plant = production.read_plant(production.init("tandem").plant)
        >>> def cost(policy):
        ...     return production.expected_cost(plant, policy, key=jax.random.key(0), paths=3000)
        >>> gradient = jax.grad(cost)(production.HedgingPolicy(stock=[30, 10]))
        >>> (gradient.stock < 0).tolist()  # more stock would lower the cost, at both stages
        [True, True]
    """
    check_request(plant, policy, paths, start)
    plant, start = settle_orders(plant, start)
    plant, policy, start = owned((plant, policy, start))  # the work may outlast this call
    devices = as_devices(devices, (plant, policy, start, key))
    size, solved = (int(paths), step_bound(plant, policy)), policy._solve(plant)
    return mean_score(plant, policy, solved, Objective(objective), key, *size, start, devices)


@eqx.filter_jit
def mean_score(
    plant: Plant,
    policy: Policy,
    solved: PyTree,
    objective: Objective,
    key: PRNGKeyArray,
    paths: int,
    steps: int,
    start: LineState | None,
    devices: Sequence[Device] | None = None,
) -> Float[Array, ""]:
    """`expected_cost` for any `Objective`, without the checks of its arguments.

    `solved` is what `policy._solve(plant)` gave, and `steps` sizes the tape. The plant and the
    start must be those of `settle_orders`.
    """
    plant, start = refuse_other_derivatives((plant, start))
    loop = build_loop(plant, policy, solved, RandomEvents.of(plant, key), start)
    devices = tuple(devices) if isinstance(devices, Sequence) else devices
    choices = Streams.named(key, "gradient", ("",))
    return _mean(ChunkedMean(loop, objective, choices, paths, steps, lanes(plant), devices))


@eqx.filter_custom_jvp
@in_plain_mode
def _mean(mean: ChunkedMean) -> Float[Array, ""]:
    return mean.sum_over_chunks(lambda path: exact_matmul(mean.share(path), mean.run(path)))


@_mean.def_jvp
@in_plain_mode
def _mean_jvp(primals: tuple[ChunkedMean], tangents: tuple[ChunkedMean]) -> tuple[Array, Array]:
    """The gradient's inner product with the tangent, which JAX can transpose for reverse mode."""
    (mean,), (tangent,) = primals, tangents
    # Equinox gives None as the tangent of an array that is held constant. The tangents of the
    # timing parameters are taken out, since central differences deal with those.
    stations = tangent.loop.line.workstations
    timing = {name: t for name in BY_DIFFERENCES if (t := getattr(stations, name)) is not None}
    stations = dataclasses.replace(stations, **dict.fromkeys(timing))
    tangent = eqx.tree_at(lambda m: m.loop.line.workstations, tangent, stations)
    moves = jax.tree.map(lambda t: t is not None, tangent, is_leaf=is_none)
    value, gradient = _in_one_call(*eqx.partition(mean, moves, is_leaf=is_none))
    pairs = list(zip(jax.tree.leaves(gradient), jax.tree.leaves(tangent), strict=True))
    if timing:
        slopes = mean.sum_over_chunks(functools.partial(_timing_slopes, mean, tuple(timing)))
        pairs += zip(slopes, timing.values(), strict=True)
    return value, sum((jnp.sum(g * t) for g, t in pairs), jnp.zeros_like(value))


@eqx.filter_custom_jvp
def _in_one_call(moving: ChunkedMean, fixed: ChunkedMean) -> tuple[Array, ChunkedMean]:
    """`value_and_gradient`, as a call that JAX does not look into when it transposes `_mean_jvp`.

    It would trace every loop again in search of tangents, of which there are none. A function with
    a derivative rule of its own is spared that, which saves a quarter of the time of tracing.
    """
    return value_and_gradient(moving, fixed)


_in_one_call.def_jvp(functools.partial(eqx.filter_jvp, value_and_gradient))


def _timing_slopes(
    mean: ChunkedMean, names: tuple[str, ...], path: PathNumbers
) -> Float[Array, "F W 1"]:
    """A chunk's part of the derivative with respect to each named parameter of each workstation.

    Each path is run twice more, on the same random numbers, with one parameter a little higher and
    a little lower.
    """
    stations = mean.loop.line.workstations
    values = jnp.stack([getattr(stations, name) for name in names])
    # The paths take turns over the parameters that are in use, from a random offset. So each
    # parameter gets one path in `count`, and its sum is scaled up by that.
    used = (jnp.isfinite(values) & (values > 0)).ravel()
    count = jnp.maximum(jnp.sum(used), 1).astype(jnp.uint32)
    turn = (path + mean.choices.bits(jnp.uint32(0), jnp.uint32(2))[0][0] % count) % count
    perturbs = (used[:, None] & (jnp.cumsum(used)[:, None] - 1 == turn)).reshape(
        *values.shape[:2], -1
    )

    def moved(step: Float[Array, ""]) -> Float[Array, " P"]:
        fields = dict(zip(names, values * (1 + step * perturbs), strict=True))
        perturbed = dataclasses.replace(stations, **fields)
        return eqx.tree_at(lambda m: m.loop.line.workstations, mean, perturbed).run(path)

    high, low = jax.lax.map(moved, jnp.array([_TIMING_STEP, -_TIMING_STEP]))
    rise = exact_matmul(perturbs, mean.share(path) * (high - low)) * count / (2 * _TIMING_STEP)
    return safe_divide(rise[..., None], values)
