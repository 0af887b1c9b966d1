"""The kinds of work that are compiled for a GPU, checked on one, and timed there.

Only the line's rows import `jlqgp.production`, so the others need just the core's libraries.
"""

import re
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

import jlqgp

from . import batches, plain_scan, simulation_speed
from .plain_scan import DT, Vehicle, vehicle
from .problems import Data, additive, build, draw, joined, parts
from .simulation_speed import Weights

ROOT = Path(__file__).parents[2]
_PEERS_CHUNK = 2**18  # paths; the peer draws the noise of all their steps beforehand


class Work(NamedTuple):
    """A call as a script makes it, with its arguments on the default device."""

    function: Callable[..., Array]
    arguments: tuple[PyTree, ...]
    # How far two devices may differ, as a share of the largest entry. None is for a result with a
    # cost for each path, whose means may differ by four standard errors.
    tolerance: float | None
    peer: partial[Array] | None = None  # what a user would write in its place
    has_rtol: bool = False  # whether the peer still needs its tolerance, as a last argument

    def __call__(self) -> Array:
        return self.function(*self.arguments)


class Kind(NamedTuple):
    """A row of the tables."""

    title: str  # with a place for the size
    build: Callable[[int], Work]
    size: int = 1  # the members or paths that keep a GPU busy
    is_double: bool = False  # whether it runs in float64
    is_on_one_core: bool = False  # on a CPU, as work under `jit` is
    is_one_program: bool = True  # with no call to the host, so that it compiles without a card
    is_long: bool = False  # If so, it is run once, and timed with its compiling.


def _tolerance() -> float:
    """The solver's default rtol is for one step. A whole solve is held to ten times that."""
    return 1e-7 if jax.config.jax_enable_x64 else 1e-4  # pyright: ignore[reportAttributeAccessIssue]


def _data(count: int, states: int) -> Data:
    return jax.tree.map(jnp.asarray, draw(count, states))


def _solve_all(problems: jlqgp.Problem) -> Array:
    return joined(*parts(jlqgp.solve_batch(problems, ts=[0.0], throw=False)))


def _solves(states: int, count: int) -> Work:
    data = _data(count, states)
    peer = partial(partial(batches.plain_values, solver="Dopri8"), data)
    return Work(_solve_all, (jax.vmap(build)(data),), _tolerance(), peer, has_rtol=True)


def _flat(gradient: Data) -> Array:
    return jnp.hstack([x.reshape(len(x), -1) for x in gradient.values()])


@jax.jit
def _gradient_of_solves(data: Data) -> Array:
    return _flat(jax.grad(lambda data: _solve_all(jax.vmap(build)(data)).sum())(data))


@jax.jit
def _peers_gradient(data: Data, rtol: float) -> Array:
    return _flat(batches.plain_gradient(data, rtol, "Dopri8"))


def _gradients(states: int, count: int) -> Work:
    data = _data(count, states)
    peer = partial(_peers_gradient, data)
    return Work(_gradient_of_solves, (data,), 10 * _tolerance(), peer, has_rtol=True)


def _doubling(count: int) -> Work:
    def gains(problems: jlqgp.Problem) -> Array:
        return jlqgp.solve_batch(problems, ts=[0.0], solver="doubling", throw=False).gain(0.0)

    problems = jax.vmap(lambda data: additive(data, 50.0))(_data(count, 22))
    return Work(gains, (problems,), 10 * _tolerance())


def _failing_vehicle(rate: Array) -> jlqgp.Regimes:
    """A vehicle whose thrust falls in three stages, at this rate, and is then repaired."""
    v = vehicle(2)
    problems = [v._replace(B=share * v.B).problem() for share in (1.0, 0.7, 0.4, 0.1)]
    wear = rate * np.eye(4, k=1) + np.eye(4, k=-3)
    return jlqgp.Regimes(problems, wear - jnp.diag(wear.sum(axis=1)))


def _regime_solves(count: int) -> Work:
    def values(problems: jlqgp.Regimes) -> Array:
        return jlqgp.solve_batch(problems, ts=[0.0], throw=False).S(0.0)

    problems = jax.vmap(_failing_vehicle)(jnp.linspace(0.1, 2, count))
    return Work(values, (problems,), _tolerance())


def _regime_paths(paths: int) -> Work:
    def costs(problem: jlqgp.Regimes, policy: jlqgp.Solution, key: PRNGKeyArray) -> Array:
        return jlqgp.simulate(problem, policy, [1.0, 0.0], key=key, paths=paths, throw=False).cost

    problem = _failing_vehicle(jnp.array(0.5))
    return Work(costs, (problem, jlqgp.solve(problem), jax.random.key(0)), None)


def _paths(states: int, paths: int) -> Work:
    def costs(v: Vehicle, policy: jlqgp.Solution, key: PRNGKeyArray) -> Array:
        return simulation_speed.simulated(v, policy, key, paths=paths, dt=DT, throw=False).cost

    v = vehicle(states)
    key = jax.random.key(0)
    scan = jax.jit(partial(plain_scan.costs, paths=paths, chunk=min(paths, _PEERS_CHUNK)))
    peer = partial(scan, v, plain_scan.gains(v), key)
    return Work(costs, (v, jlqgp.solve(v.problem()), key), None, peer)


def _tuning_gradient(paths: int) -> Work:
    def peers_loss(weights: Weights, v: Vehicle, key: PRNGKeyArray) -> Array:
        K = plain_scan.gains(v._replace(Q2=weights[0], R2=weights[1]))
        return plain_scan.costs(v, K, key, paths, paths).mean()

    def for_Q2(loss: Callable[..., Array]) -> Callable[..., Array]:
        return jax.jit(lambda *arguments: jnp.diag(jax.grad(loss)(*arguments)[0]))

    v = vehicle(2)
    # Weights that are far from the best, so that the gradient stands out from its noise.
    arguments = (v.Q2 / 20, v.R2), v, jax.random.key(0)
    ours = for_Q2(partial(simulation_speed.our_loss, paths))
    return Work(ours, arguments, 1e-3, partial(for_Q2(peers_loss), *arguments))


def _tune(paths: int) -> Work:
    v = vehicle(2)
    optimizer = optax.adam(0.05)

    def loss(weights: Weights, key: PRNGKeyArray) -> Array:
        return simulation_speed.our_loss(paths, weights, v, key)

    def tuned(weights: Weights, key: PRNGKeyArray) -> Array:
        return jlqgp.tune(loss, weights, key=key, optimizer=optimizer, steps=10).weights[0]

    return Work(tuned, ((v.Q2, v.R2), jax.random.key(0)), 1e-2)


def _optimize(_: int) -> Work:
    """The search takes more paths on a GPU, so its policy is judged by the cost of fresh ones."""
    drift = jlqgp.state_dependent(lambda t, x: x - x**3)
    dynamics = jlqgp.Dynamics(A=0.0, B=1.0, C=drift, G=0.4)
    problem = jlqgp.Problem(dynamics, jlqgp.Cost.tracking(x_ref=1.0, Q2=1.0, R2=1.0), tf=3.0)

    def costs() -> Array:
        best = jlqgp.optimize(problem, -1.0, key=jax.random.key(0), bounds=(-1, 1), budget=0.25)
        return jlqgp.simulate(problem, best, -1.0, key=jax.random.key(1), paths=4096, dt=0.01).cost

    return Work(costs, (), None)


def _readme(_: int) -> Work:
    def costs() -> Array:
        code = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]
        # Two threads run this at once, so standard output cannot be redirected and put back.
        names: dict[str, PyTree] = {"print": lambda *_, **__: None}
        exec(code, names)
        return names["fresh"].cost

    return Work(costs, (), None)


def _line(paths: int, with_gradient: bool = False) -> Work:
    from jlqgp import production

    plant = production.read_plant(ROOT / "jlqgp/production/examples/paper.toml")
    policy = production.HedgingPolicy(stock=[100.0, 40.0])

    def costs(policy: production.Policy, key: PRNGKeyArray) -> Array:
        return production.simulate(plant, policy, key=key, paths=paths).cost

    @eqx.filter_jit
    def gradient(policy: production.Policy, key: PRNGKeyArray) -> Array:
        return jax.grad(partial(production.expected_cost, plant, key=key, paths=paths))(
            policy
        ).stock

    arguments = policy, jax.random.key(0)
    return Work(gradient, arguments, 1e-2) if with_gradient else Work(costs, arguments, None)


KINDS = {
    "solves-2": Kind("{:,} solves, 2 states", partial(_solves, 2), 100_000),
    "solves-6": Kind("{:,} solves, 6 states", partial(_solves, 6), 100_000),
    "solves-22": Kind("{:,} solves, 22 states", partial(_solves, 22), 4096),
    "paths-2": Kind("{:,} paths, 2 states", partial(_paths, 2), 2**20),
    "tuning-gradient": Kind(
        "a tuning gradient on {:,} paths", _tuning_gradient, 2**16, is_on_one_core=True
    ),
    "gradient-2": Kind(
        "the gradient of {:,} solves, 2 states", partial(_gradients, 2), 100_000, False, True
    ),
    "gradient-6": Kind(
        "the gradient of {:,} solves, 6 states", partial(_gradients, 6), 100_000, False, True
    ),
    "readme": Kind("the README's example", _readme, is_one_program=False, is_long=True),
    "optimize": Kind("`optimize`", _optimize, is_one_program=False, is_long=True),
    "tune": Kind("`tune`, 10 steps on {:,} paths", _tune, 2**14, is_one_program=False),
    "double": Kind("{:,} solves, 2 states", partial(_solves, 2), 100_000, is_double=True),
    "doubling": Kind("{:,} solves by doubling, 22 states", _doubling, 512, is_double=True),
    "regime-solves": Kind("{:,} solves, 4 regimes of 2 states", _regime_solves, 2**15),
    "regime-paths": Kind("{:,} paths, 4 regimes, steps chosen", _regime_paths, 2**20),
    "line": Kind("{:,} paths of the paper's line", _line, 2**22, is_double=True),
    "line-gradient": Kind(
        "the line's gradient on {:,} paths", partial(_line, with_gradient=True), 2**18, True, True
    ),
}


def check_parts(parts: Sequence[str] | None) -> list[str]:
    """The names of these kinds, or by default of all. Exit if one is unknown."""
    if unknown := set(parts or ()) - set(KINDS):
        sys.exit(f"There is no part {', '.join(unknown)}. Use: {', '.join(KINDS)}.")
    return list(parts or KINDS)
