"""`jlqgp.simulate` and its gradient, against the plain scan of `plain_scan.py` at the same step."""

from functools import partial

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.optimize import brentq

import jlqgp
from jlqgp import simulate, solve  # now, so that no import is counted as compiling

from . import plain_scan
from .plain_scan import DT, STEPS, TF, Vehicle, vehicle
from .timing import Job, Row, compiling, once, seconds

KEY = jax.random.key(0)
Weights = tuple[Array, Array]  # the Q2 and R2 that the policy is solved with


def simulated(
    v: Vehicle, policy: jlqgp.Solution, key: PRNGKeyArray, **options: object
) -> jlqgp.Paths:
    return simulate(v.problem(), policy, v.x0, key=key, bounds=(-v.limit, v.limit), **options)


def our_loss(paths: int, weights: Weights, v: Vehicle, key: PRNGKeyArray) -> Array:
    policy = solve(v._replace(Q2=weights[0], R2=weights[1]).problem(), throw=False)
    return simulated(v, policy, key, paths=paths, dt=DT, throw=False).expected_cost


def peers_loss(paths: int, weights: Weights, v: Vehicle, key: PRNGKeyArray) -> Array:
    K = plain_scan.gains(v._replace(Q2=weights[0], R2=weights[1]))
    return plain_scan.costs(v, K, key, paths, min(paths, 256)).mean()


def simulated_paths(states: int) -> Row:
    """Paths a second. The peer has the best of three sizes of chunk."""
    v, paths = vehicle(states), 8192
    policy, K = solve(v.problem()), plain_scan.gains(v)
    fixed, chosen = (
        partial(simulated, v, policy, KEY, paths=paths, **step)
        for step in ({"dt": DT}, {"steps": STEPS})
    )
    peers = [
        partial(jax.jit(partial(plain_scan.costs, paths=paths, chunk=chunk)), v, K, KEY)
        for chunk in (128, 256, 1024)
    ]
    ours, theirs = fixed(), np.asarray(peers[0]())
    gap, error = (
        ours.expected_cost - theirs.mean(),
        np.hypot(ours.standard_error, theirs.std() / paths**0.5),
    )
    assert abs(gap) < 4 * error, "The two must simulate the same system."
    own, watched, *others = seconds(fixed, chosen, *peers, rounds=7)
    return {
        "states": states,
        "paths a second": paths / own,
        "the scan's": paths / min(others),
        "ratio": min(others) / own,
        "ratio without `dt`": min(others) / watched,
    }


def simulated_gradient(case: list[int]) -> Row:
    """A gradient through the solve and the paths. Each case is cold, in a process of its own."""
    (states, paths), jobs = case, list[Job]()
    v = vehicle(states)
    for loss in (our_loss, peers_loss):
        jobs.append(partial(jax.jit(jax.grad(partial(loss, paths))), (v.Q2, v.R2), v, KEY))
    own_start, peers_start = map(compiling, jobs)
    own, peer = seconds(*jobs, rounds=5)
    return {
        "states": states,
        "paths": paths,
        "ms": 1e3 * own,
        "the scan's, ms": 1e3 * peer,
        "ratio": peer / own,
        "compiling, s": own_start,
        "the scan's, s": peers_start,
    }


def variate(states: int) -> Row:
    """What the control variate gains, with each control at its bound for 40% of the time."""
    policy, ts = solve(vehicle(states).problem()), (np.arange(50) + 0.5) * TF / 50

    def saturated(limit: float) -> float:
        u = simulated(vehicle(states, limit), policy, KEY, paths=2048, dt=DT, ts=ts).u
        return float(np.mean(np.abs(u) >= limit))

    limit = brentq(lambda limit: saturated(limit) - 0.4, 0.1, 3, xtol=1e-3)
    run = partial(simulated, vehicle(states, limit), policy, jax.random.key(1), paths=2**15, dt=DT)
    plain, steadied = run, partial(run, control_variate=policy)
    errors = [float(job().standard_error) for job in (plain, steadied)]
    without, using = seconds(plain, steadied, rounds=1)
    return {
        "states": states,
        "bound": limit,
        "saturated": f"{saturated(limit):.0%}",
        "variance, times smaller": (errors[0] / errors[1]) ** 2,
        "time, times longer": using / without,
    }


def million_paths(states: int) -> Row:
    """A million paths and then their gradient, each timed with its compilation."""
    v = vehicle(states)
    arguments = 10**6, (v.Q2, v.R2), v, KEY
    gradient = jax.jit(jax.grad(our_loss, 1), static_argnums=0)
    return {
        "states": states,
        "paths, s": once(lambda: our_loss(*arguments)),
        "gradient, s": once(lambda: gradient(*arguments)),
    }
